//! Delivers one webhook's events in order, each until its receiver takes it.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::failure::Failure;
use capstan_rpc::{cluster_file::Secret, events::to_json};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::receiver::Receiver;
use crate::{
    catalogue::{
        command::Change,
        events::{self, AcknowledgeEvents, Subscription},
    },
    consensus::kv::View,
    maintenance::log_failure,
    replicated::ReplicatedCatalogue,
};

pub(super) const DELIVERIES: &str = "capstan_coordinator_event_deliveries_total";
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// The pause after a failure doubles from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// Deliveries are recorded after this long at the latest, which limits how many the next leader repeats.
const ACKNOWLEDGE_INTERVAL: Duration = Duration::from_secs(1);

/// Why each failing webhook's last attempt failed, by its id.
pub(super) type Troubles = Mutex<HashMap<u64, String>>;

pub(super) struct Delivery {
    pub(super) catalogue: ReplicatedCatalogue,
    pub(super) secret: Secret,
    pub(super) troubles: Arc<Troubles>,
    pub(super) bucket: String,
    pub(super) webhook: Subscription,
}

enum Round {
    Empty,
    Delivered,
    Failed,
}

impl Delivery {
    pub(super) async fn run(self) {
        let (mut receiver, mut pause) = (Receiver::default(), FIRST_PAUSE);
        loop {
            let applied = self.catalogue.consensus.applied_index();
            match self.deliver_batch(&mut receiver).await {
                Ok(Round::Delivered) => pause = FIRST_PAUSE,
                Ok(Round::Empty) => {
                    // A receiver may close an idle connection just as the next event is sent.
                    receiver.hang_up();
                    sleep(POLL_INTERVAL).await;
                    while self.catalogue.consensus.applied_index() == applied {
                        sleep(POLL_INTERVAL).await;
                    }
                }
                outcome => {
                    log_failure(outcome.map(drop));
                    sleep(pause).await;
                    pause = LONGEST_PAUSE.min(pause * 2);
                }
            }
        }
    }

    async fn deliver_batch(&self, receiver: &mut Receiver) -> Result<Round, Failure> {
        let (id, bucket) = (self.webhook.id, self.bucket.clone());
        let read = move |view: &dyn View| {
            let start = events::queue(view, id)?.start;
            Ok((start, events::read(view, id, start)?, events::subscriptions(view, &bucket)?))
        };
        let (start, batch, subscriptions) = self.catalogue.read(read).await?;
        let (began, mut index, mut round) = (Instant::now(), start, Round::Empty);
        for event in batch.iter().take_while(|_| began.elapsed() < ACKNOWLEDGE_INTERVAL) {
            // The rules may have changed since the event was queued.
            let rule_id = subscriptions.rule_for(&self.webhook.name, event).map_or(&self.webhook.name, |rule| &rule.id);
            let body = to_json(&self.bucket, rule_id, event).to_string();
            let outcome = match self.webhook.signing_key(&self.secret) {
                Ok(key) => receiver.post(&self.webhook.url, &key, &event.sequencer, body).await,
                Err(failure) => Err(failure),
            };
            if !self.note(outcome) {
                // A receiver that has taken part of the batch is alive, and the next round begins with this event.
                if index == start {
                    round = Round::Failed;
                }
                break;
            }
            (index, round) = (index + 1, Round::Delivered);
        }
        if index > start {
            self.catalogue.change(Change::AcknowledgeEvents(AcknowledgeEvents { queue_id: id, index })).await?;
        }
        Ok(round)
    }

    /// Records the outcome of an attempt, and returns whether it succeeded.
    fn note(&self, outcome: Result<(), Failure>) -> bool {
        metrics::counter!(DELIVERIES, "outcome" => if outcome.is_ok() { "done" } else { "failed" }).increment(1);
        let Err(Failure { message, .. }) = outcome else {
            self.troubles.lock().remove(&self.webhook.id);
            return true;
        };
        if self.troubles.lock().insert(self.webhook.id, message.clone()).is_none() {
            tracing::warn!(bucket = self.bucket, webhook = self.webhook.name, "cannot deliver an event: {message}");
        }
        false
    }
}
