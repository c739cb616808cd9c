//! The leader's work for events: it delivers each webhook's queue, and stops keeping events that nobody watches.
//!
//! Every webhook has a task of its own in `delivery`, so a receiver that is dead or slow holds up no other. `receiver`
//! speaks HTTP. What has been delivered is recorded in the catalogue, and the next leader goes on from there.

mod delivery;
mod receiver;

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{failure::Failure, v1::Webhook};
use capstan_rpc::cluster_file::Secret;
use metrics::{describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use self::delivery::{DELIVERIES, Delivery, Troubles};
pub(crate) use self::receiver::{Address, shown_secret};
use crate::{
    catalogue::events::{self, Subscription},
    maintenance::log_failure,
    plural::counted,
    replicated::ReplicatedCatalogue,
};

const INTERVAL: Duration = Duration::from_millis(500);
/// A bucket stops keeping events for watchers when none has asked for this long.
const WATCH_TIMEOUT: Duration = Duration::from_secs(600);
const QUEUED: &str = "capstan_coordinator_queued_events";
const DROPPED: &str = "capstan_coordinator_dropped_events";

/// What one leader knows of webhooks and watchers.
pub(crate) struct Webhooks {
    catalogue: ReplicatedCatalogue,
    secret: Secret,
    troubles: Arc<Troubles>,
    /// When each bucket was last asked for its events.
    watched: Mutex<HashMap<String, Instant>>,
}

/// The task of each webhook by its id, with the settings that it was started with.
type Tasks = HashMap<u64, (Subscription, AbortOnDropHandle<()>)>;

impl Webhooks {
    pub(crate) fn new(catalogue: ReplicatedCatalogue, secret: Secret) -> Self {
        describe_counter!(DELIVERIES, "Attempts to deliver an event to a webhook, by outcome.");
        describe_gauge!(QUEUED, "Events that wait for webhooks.");
        describe_gauge!(DROPPED, "Events that full queues have dropped since their webhooks were last set.");
        Self { catalogue, secret, troubles: Arc::default(), watched: Mutex::default() }
    }

    pub(crate) fn note_watcher(&self, bucket: String) {
        self.watched.lock().insert(bucket, Instant::now());
    }

    pub(crate) async fn list(&self) -> Result<Vec<Webhook>, Failure> {
        let webhooks = self.catalogue.read(|view| Ok(events::webhooks(view)?)).await?;
        let troubles = self.troubles.lock();
        let describe = |(id, webhook)| Webhook { trouble: troubles.get(&id).cloned().unwrap_or_default(), ..webhook };
        Ok(webhooks.into_iter().map(describe).collect())
    }

    /// The warnings for `capstan status`. They leave out the URLs, which may hold secrets.
    pub(crate) async fn warnings(&self) -> Result<Vec<String>, Failure> {
        let mut warnings = Vec::new();
        for Webhook { bucket, name, queued, capacity, dropped, trouble, .. } in self.list().await? {
            let webhook = format!("The webhook {name} of the bucket {bucket}");
            if !trouble.is_empty() {
                let waiting = format!("{queued} of at most {} waiting", counted(capacity, "event"));
                warnings.push(format!("{webhook} is failing, with {waiting}: {trouble}."));
            }
            if dropped > 0 {
                let advice = "let its receiver list the bucket, and set the webhook again to clear this";
                warnings.push(format!(
                    "{webhook} has dropped {} from its full queue; {advice}.",
                    counted(dropped, "event")
                ));
            }
        }
        Ok(warnings)
    }

    /// The future must be dropped as soon as the term ends.
    pub(crate) async fn run(&self) {
        let mut tasks = Tasks::new();
        loop {
            log_failure(self.step(&mut tasks).await);
            sleep(INTERVAL).await;
        }
    }

    async fn step(&self, tasks: &mut Tasks) -> Result<(), Failure> {
        let all = self.catalogue.read(|view| Ok(events::all_subscriptions(view)?)).await?;
        let (mut former, mut changes) = (std::mem::take(tasks), Vec::new());
        for (bucket, subscriptions) in &all {
            for webhook in subscriptions.webhooks() {
                let running = former.remove(&webhook.id).filter(|(old, task)| old == webhook && !task.is_finished());
                tasks.insert(webhook.id, running.unwrap_or_else(|| (webhook.clone(), self.start(bucket, webhook))));
                changes.extend(webhook.seal_again(bucket, &self.secret));
            }
            if subscriptions.named("").is_some() {
                self.watched.lock().entry(bucket.clone()).or_insert_with(Instant::now);
            }
        }
        drop(former);
        self.troubles.lock().retain(|id, _| tasks.contains_key(id));
        let idle: Vec<_> = self.watched.lock().extract_if(|_, asked| asked.elapsed() >= WATCH_TIMEOUT).collect();
        let is_kept = |bucket: &String| all.iter().any(|(name, found)| name == bucket && found.named("").is_some());
        changes.extend(idle.into_iter().map(|(bucket, _)| bucket).filter(is_kept).map(events::end_watch));
        set_gauges(&self.list().await?);
        for change in changes {
            self.catalogue.change(change).await?;
        }
        Ok(())
    }

    fn start(&self, bucket: &str, webhook: &Subscription) -> AbortOnDropHandle<()> {
        let delivery = Delivery {
            catalogue: self.catalogue.clone(),
            secret: self.secret.clone(),
            troubles: self.troubles.clone(),
            bucket: bucket.to_owned(),
            webhook: webhook.clone(),
        };
        AbortOnDropHandle::new(tokio::spawn(delivery.run()))
    }
}

/// Only the leader's gauges are above zero, so they can be summed over coordinators.
impl Drop for Webhooks {
    fn drop(&mut self) {
        set_gauges(&[]);
    }
}

fn set_gauges(webhooks: &[Webhook]) {
    gauge!(QUEUED).set(webhooks.iter().map(|webhook| webhook.queued).sum::<u64>() as f64);
    gauge!(DROPPED).set(webhooks.iter().map(|webhook| webhook.dropped).sum::<u64>() as f64);
}
