//! Hands a stopping gateway's viewers over to other gateways.
//!
//! A response cannot be moved, but a player whose response ends early asks the same URL for the rest. So the gateway
//! cuts its streams, and stays up to redirect those requests. The leader moves each viewer's lease when it arrives.

use std::{
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use capstan_client::internal::Session;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::{port::Port, redirect::can_redirect_to, viewings::Viewings};

/// How long uploads and short responses may go on once streams have been cut.
pub(crate) const FINISH_TIME: Duration = Duration::from_secs(15);
/// How much of [`FINISH_TIME`] is spent waiting for the players to come back. A player notices the cut only when it has
/// read the bytes that were already on their way.
const RETURN_TIME: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Phase {
    Serving,
    /// No new stream is admitted, but those that are playing go on.
    Grace,
    /// The streams are being cut.
    Leaving,
}

pub(crate) struct Shutdown {
    session: Arc<Session>,
    own_url: String,
    stop: CancellationToken,
    /// Cancelled once the leader has named the other gateways, or has failed to in time.
    announced: CancellationToken,
    pub(crate) grace_ended: CancellationToken,
    /// The number of players whose responses were cut, and who have yet to be redirected.
    awaited: AtomicUsize,
}

impl Shutdown {
    pub(crate) fn new(session: Arc<Session>, own_url: String, stop: CancellationToken) -> Self {
        let (announced, grace_ended, awaited) = Default::default();
        Self { session, own_url, stop, announced, grace_ended, awaited }
    }

    pub(crate) async fn phase(&self) -> Phase {
        if !self.stop.is_cancelled() {
            return Phase::Serving;
        }
        self.announced.cancelled().await;
        if self.grace_ended.is_cancelled() { Phase::Leaving } else { Phase::Grace }
    }

    /// The base URL of the gateway to send a viewer to. Rendezvous hashing gives the same answer each time, so that the
    /// viewer's seeks find their lease there.
    pub(crate) fn next_gateway(&self, viewer: IpAddr, path: &str) -> Option<String> {
        let hasher = BuildHasherDefault::<DefaultHasher>::new();
        self.usable_gateways().max_by_key(|url| hasher.hash_one((url, viewer, path)))
    }

    fn usable_gateways(&self) -> impl Iterator<Item = String> {
        self.session.gateway_urls().into_iter().filter(|url| can_redirect_to(url, &self.own_url))
    }

    /// Notes that a player has come back for the rest of a response, and has been redirected.
    pub(crate) fn note_return(&self) {
        let _ = self.awaited.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |awaited| awaited.checked_sub(1));
    }

    /// Waits for the order to stop, goes through the phases, and closes the port. It returns only if requests are still
    /// unfinished at the time limit. Normally the port's last connection ends first, and the caller drops this future.
    pub(crate) async fn run(&self, port: &Port, viewings: &Viewings, grace: Duration) {
        self.stop.cancelled().await;
        viewings.stop();
        let is_needed = port.table.is_busy();
        if is_needed {
            tracing::info!(?grace, "handing over to other gateways before stopping");
            self.session.withdraw().await;
        }
        self.announced.cancel();
        let _ = timeout(grace, until(|| !port.table.is_busy())).await;
        self.grace_ended.cancel();
        if port.table.is_busy() && !self.session.has_viewings() {
            // An older leader cannot move leases. They go back before the cut, so that a player finds the room free.
            self.session.release_leases().await;
        }
        // The cut is repeated at every poll, since another response may have been about to begin.
        let cut = || self.awaited.fetch_add(port.table.cut_long_responses(), Ordering::Relaxed);
        let is_over = || {
            cut();
            self.awaited.load(Ordering::Relaxed) == 0 || self.usable_gateways().next().is_none()
        };
        let finish = async {
            let _ = timeout(RETURN_TIME, until(is_over)).await;
            port.closing.cancel();
            loop {
                sleep(POLL).await;
                cut();
            }
        };
        let _: Result<(), _> = timeout(FINISH_TIME, finish).await;
        tracing::warn!("stopping with requests unfinished");
    }
}

async fn until(holds: impl Fn() -> bool) {
    while !holds() {
        sleep(POLL).await;
    }
}
