//! Tries hints in the background for as long as callers keep failing to find a leader.

use std::{sync::Arc, time::Duration};

use capstan_proto::ids::ClusterId;
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep_until, timeout_at},
};
use tokio_util::task::AbortOnDropHandle;

use super::Hints;

/// Long enough for a second query, which goes out after a second, to be answered.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(2500);
/// A search ends once nobody has asked for it for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// The search for one cluster, which may or may not be running. Clones share it.
#[derive(Clone, Debug)]
pub(crate) struct Search {
    cluster: ClusterId,
    running: Arc<Mutex<Option<Running>>>,
    /// When a coordinator last answered at an announced address.
    proven_at: watch::Sender<Option<Instant>>,
}

#[derive(Debug)]
struct Running {
    began: Instant,
    asked_at: Arc<Mutex<Instant>>,
    task: AbortOnDropHandle<()>,
}

impl Search {
    pub(crate) fn new(cluster: ClusterId) -> Self {
        Self { cluster, running: Arc::default(), proven_at: watch::Sender::new(None) }
    }

    /// Starts the search, or keeps it going. `prove` calls a hinted address, and says whether a coordinator answered.
    pub(crate) fn request<F>(&self, known: &[String], prove: impl Fn(String) -> F + Send + Sync + 'static)
    where
        F: Future<Output = bool> + Send,
    {
        let (mut running, now) = (self.running.lock(), Instant::now());
        if let Some(running) = running.as_ref().filter(|running| !running.task.is_finished()) {
            *running.asked_at.lock() = now;
            return;
        }
        let Some(hints) = Hints::browse(self.cluster, known) else { return };
        let asked_at = Arc::new(Mutex::new(now));
        let (last_request, proven_at) = (asked_at.clone(), self.proven_at.clone());
        let task = tokio::spawn(async move {
            // One answer does not end the search: it may take several coordinators to elect a leader.
            let attempt = |address| async {
                if prove(address).await {
                    proven_at.send_replace(Some(Instant::now()));
                }
                None::<()>
            };
            let idle = async {
                let end = || *last_request.lock() + IDLE_TIMEOUT;
                while Instant::now() < end() {
                    sleep_until(end()).await;
                }
            };
            tokio::select! {
                () = hints.find(attempt) => {}
                () = idle => {}
            }
        });
        *running = Some(Running { began: now, asked_at, task: AbortOnDropHandle::new(task) });
    }

    pub(crate) fn stop(&self) {
        self.running.lock().take();
    }

    /// Completes when a coordinator next answers at an announced address.
    pub(crate) async fn next_proof(&self) {
        self.proven_at.subscribe().changed().await.expect("this holds a sender");
    }

    /// Whether the running search has just found a coordinator. A new search is first given the time to do so.
    pub(crate) async fn has_found(&self) -> bool {
        let Some(began) = self.running.lock().as_ref().map(|running| running.began) else { return false };
        let is_fresh = |at: &Option<Instant>| at.is_some_and(|at| at >= began && at.elapsed() < ANSWER_TIMEOUT);
        timeout_at(began + ANSWER_TIMEOUT, self.proven_at.subscribe().wait_for(is_fresh)).await.is_ok()
    }
}
