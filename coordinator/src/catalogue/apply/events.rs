//! Puts events in the queues of those who subscribe to a bucket, and applies the commands that manage subscriptions.
//!
//! An event is queued by the command that causes it, so it is exactly as durable as the change itself. A write never
//! waits for a receiver: when a queue is full, its oldest event is dropped and counted.

use capstan_proto::{failure::Failure, names::excerpt, v1::ObjectEvent};
use capstan_rpc::events::{COPY, DELETE};

use super::{
    deferred::Task,
    machine::{Machine, Outcome},
};
use crate::{
    catalogue::{
        errors::require,
        events::{self, *},
        records::{Object, ObjectName},
        tables::{EVENT_QUEUES, EVENTS, SUBSCRIPTIONS, event_row},
        versions::{self, NULL_SERIAL},
    },
    consensus::kv::KvError,
};

/// What it costs to queue or to discard one event, in blocks of a command's budget.
const EVENT_WORK: u64 = 16;

fn creation(name: &str, key: &str, object: &Object) -> ObjectEvent {
    let version_id = version_id(object.serial());
    ObjectEvent { size: object.size, etag: object.shown_etag(), version_id, ..removal(name, key) }
}

/// The null version has no id in an event.
fn version_id(serial: u64) -> String {
    if serial == NULL_SERIAL { String::new() } else { format!("{serial:016x}") }
}

fn removal(name: &str, key: &str) -> ObjectEvent {
    ObjectEvent { name: name.to_owned(), key: key.to_owned(), ..ObjectEvent::default() }
}

impl Machine<'_> {
    pub(super) fn raise_created(&mut self, name: &str, bucket: &str, key: &str, new: &Object) -> Result<(), KvError> {
        self.raise(bucket, creation(name, key, new))
    }

    /// Tells that a key's object has just been deleted. The second name is for when a marker has taken its place.
    pub(super) fn raise_unlinked(&mut self, names: [&str; 2], bucket: &str, key: &str) -> Result<(), KvError> {
        let marker = versions::history(self.txn, bucket, key).next().transpose()?;
        let (name, serial) = marker.map_or((names[0], NULL_SERIAL), |marker| (names[1], marker.serial()));
        self.raise_version(name, bucket, key, serial)
    }

    /// Tells that a version has been removed or a delete marker has been added.
    pub(super) fn raise_version(&mut self, name: &str, bucket: &str, key: &str, serial: u64) -> Result<(), KvError> {
        self.raise(bucket, ObjectEvent { version_id: version_id(serial), ..removal(name, key) })
    }

    /// S3 has no event for a rename, so it appears as the copy and the delete by which S3's clients make one.
    pub(super) fn raise_renamed(&mut self, from: &ObjectName, to: &ObjectName, object: &Object) -> Result<(), KvError> {
        // Whoever hears of one bucket may have no right to learn the names in another.
        let other = |name: &ObjectName| if from.bucket == to.bucket { name.key.clone() } else { String::new() };
        self.raise(&to.bucket, ObjectEvent { other_key: other(from), ..creation(COPY, &to.key, object) })?;
        self.raise(&from.bucket, ObjectEvent { other_key: other(to), ..removal(DELETE, &from.key) })
    }

    fn raise(&mut self, bucket: &str, mut event: ObjectEvent) -> Result<(), KvError> {
        let Some(subscriptions) = SUBSCRIPTIONS.get(self.txn, bucket)? else { return Ok(()) };
        self.totals.events += 1;
        // A restored catalogue counts again from where its backup was, but in a later generation.
        event.sequencer = format!("{:012X}{:016X}", self.totals.generation, self.totals.events);
        event.unix_ms = self.unix_ms;
        for subscription in &subscriptions.list {
            if subscription.is_for_watchers() || subscriptions.rule_for(&subscription.name, &event).is_some() {
                self.enqueue(subscription, &event)?;
            }
        }
        Ok(())
    }

    fn enqueue(
        &mut self,
        &Subscription { id, capacity, .. }: &Subscription,
        event: &ObjectEvent,
    ) -> Result<(), KvError> {
        let mut queue = events::queue(self.txn, id)?;
        if queue.length() >= capacity {
            EVENTS.delete(self.txn, &event_row(id, queue.start));
            (queue.start, queue.dropped) = (queue.start + 1, queue.dropped + 1);
        }
        EVENTS.put(self.txn, &event_row(id, queue.end), event);
        EVENT_QUEUES.put(self.txn, id, &EventQueue { end: queue.end + 1, ..queue });
        self.budget = self.budget.saturating_sub(EVENT_WORK);
        Ok(())
    }

    pub(super) fn subscribe(&mut self, Subscribe { bucket, subscription, rules, .. }: Subscribe) -> Outcome<()> {
        self.require_bucket(&bucket)?;
        let mut all = events::subscriptions(self.txn, &bucket)?;
        all.rules.retain(|rule| rule.webhook != subscription.name);
        all.rules.extend(rules);
        require!(all.rules.len() <= MAX_RULES, "a bucket has at most {MAX_RULES} rules for events");
        if let Some(old) = all.list.iter_mut().find(|old| old.name == subscription.name) {
            (old.url, old.capacity) = (subscription.url, subscription.capacity);
            let queue = events::queue(self.txn, old.id)?;
            EVENT_QUEUES.put(self.txn, old.id, &EventQueue { dropped: 0, ..queue });
        } else {
            if !subscription.is_for_watchers() {
                let (in_bucket, in_cluster) = (all.webhooks().count(), events::webhooks(self.txn)?.len());
                require!(in_bucket < MAX_BUCKET_WEBHOOKS, "a bucket has at most {MAX_BUCKET_WEBHOOKS} webhooks");
                require!(in_cluster < MAX_WEBHOOKS, "a cluster has at most {MAX_WEBHOOKS} webhooks");
            }
            all.list.push(subscription);
        }
        SUBSCRIPTIONS.put(self.txn, bucket.as_str(), &all);
        Ok(())
    }

    pub(super) fn unsubscribe(&mut self, Unsubscribe { bucket, name, .. }: Unsubscribe) -> Outcome<()> {
        self.require_bucket(&bucket)?;
        let mut all = events::subscriptions(self.txn, &bucket)?;
        let id = all.named(&name).ok_or_else(|| no_such_webhook(&bucket, &name))?.id;
        all.list.retain(|subscription| subscription.id != id);
        all.rules.retain(|rule| rule.webhook != name);
        match all.list.is_empty() {
            true => SUBSCRIPTIONS.delete(self.txn, bucket.as_str()),
            false => SUBSCRIPTIONS.put(self.txn, bucket.as_str(), &all),
        }
        Ok(self.drop_queue(id)?)
    }

    /// Ends the subscriptions of a bucket that is being deleted.
    pub(super) fn unsubscribe_all(&mut self, bucket: &str) -> Result<(), KvError> {
        let all = SUBSCRIPTIONS.take(self.txn, bucket)?.unwrap_or_default();
        all.list.iter().try_for_each(|subscription| self.drop_queue(subscription.id))
    }

    /// Discards a queue, and defers the events that the budget does not cover.
    pub(super) fn drop_queue(&mut self, id: u64) -> Result<(), KvError> {
        EVENT_QUEUES.delete(self.txn, id);
        // The scan takes one row more than the budget can pay for, so the loop finishes only if no event is left.
        let most = (self.budget / EVENT_WORK) as usize + 1;
        for (row, _) in EVENTS.scan(self.txn, id, "").take(most).collect::<Result<Vec<_>, _>>()? {
            if !self.try_spend(EVENT_WORK) {
                self.defer(Task::DropEvents, id);
                break;
            }
            EVENTS.delete(self.txn, &row);
        }
        Ok(())
    }

    pub(super) fn set_event_rules(&mut self, SetEventRules { bucket, rules, .. }: SetEventRules) -> Outcome<()> {
        self.require_bucket(&bucket)?;
        let all = events::subscriptions(self.txn, &bucket)?;
        if let Some(rule) = rules.iter().find(|rule| all.webhooks().all(|webhook| webhook.name != rule.webhook)) {
            return Err(no_such_webhook(&bucket, &rule.webhook).into());
        }
        if !all.list.is_empty() {
            SUBSCRIPTIONS.put(self.txn, bucket.as_str(), &Subscriptions { rules, ..all });
        }
        Ok(())
    }

    pub(super) fn acknowledge_events(&mut self, command: AcknowledgeEvents) -> Result<(), KvError> {
        let id = command.queue_id;
        let Some(queue) = EVENT_QUEUES.get(self.txn, id)? else { return Ok(()) };
        let start = command.index.clamp(queue.start, queue.end.min(queue.start + BATCH_EVENTS as u64));
        (queue.start..start).for_each(|index| EVENTS.delete(self.txn, &event_row(id, index)));
        EVENT_QUEUES.put(self.txn, id, &EventQueue { start, ..queue });
        Ok(())
    }

    pub(super) fn seal_webhook(
        &mut self,
        SealWebhook { bucket, id, sealed_secret }: SealWebhook,
    ) -> Result<(), KvError> {
        let mut all = events::subscriptions(self.txn, &bucket)?;
        if let Some(webhook) = all.list.iter_mut().find(|webhook| webhook.id == id) {
            webhook.sealed_secret = sealed_secret;
            SUBSCRIPTIONS.put(self.txn, bucket.as_str(), &all);
        }
        Ok(())
    }
}

fn no_such_webhook(bucket: &str, name: &str) -> Failure {
    let advice = "an administrator makes one with `capstan webhook set`";
    Failure::invalid(format!("the bucket {bucket:?} has no webhook {}; {advice}", excerpt(name)))
}
