//! Builds the commands and answers the queries for webhooks and watchers. `apply::events` fills their queues.

use std::collections::BTreeSet;

use capstan_proto::{
    failure::Failure,
    ids::random_id,
    names::{self, excerpt},
    v1,
};
use capstan_rpc::{cluster_file::Secret, events::check_rule};

use super::{
    command::Change,
    errors::{check_id, require},
    tables::{EVENT_QUEUES, EVENTS, SUBSCRIPTIONS, event_row, text},
};
use crate::consensus::kv::{KvError, View};
pub(crate) use crate::stored::events::*;

pub(super) const MAX_WEBHOOKS: usize = 256;
pub(super) const MAX_BUCKET_WEBHOOKS: usize = 8;
pub(super) const MAX_RULES: usize = 32;
const MAX_RULE_ID_BYTES: usize = 255;
const DEFAULT_CAPACITY: u64 = 100_000;
const MAX_CAPACITY: u64 = 1_000_000;
/// How many of a bucket's latest events are kept for its watchers.
const WATCH_CAPACITY: u64 = 50_000;
/// The most events that are read or acknowledged at once.
pub(crate) const BATCH_EVENTS: usize = 256;
const SEALING_CONTEXT: &str = "webhook";

impl Subscription {
    pub(crate) fn is_for_watchers(&self) -> bool {
        self.name.is_empty()
    }

    /// The key that signs the webhook's deliveries.
    pub(crate) fn signing_key(&self, secret: &Secret) -> Result<Vec<u8>, Failure> {
        let complaint =
            "the webhook's secret is sealed under another secret than the cluster's; remove it and set it anew";
        secret.unseal(SEALING_CONTEXT, &self.sealed_secret).ok_or_else(|| Failure::new(v1::Reason::Corrupt, complaint))
    }

    /// Builds the change that seals the signing key again, if an earlier secret of the cluster sealed it.
    pub(crate) fn seal_again(&self, bucket: &str, secret: &Secret) -> Option<Change> {
        let key = self.signing_key(secret).ok().filter(|_| !secret.has_sealed(SEALING_CONTEXT, &self.sealed_secret))?;
        let sealed_secret = secret.seal(SEALING_CONTEXT, &key)?;
        Some(Change::SealWebhook(SealWebhook { bucket: bucket.to_owned(), id: self.id, sealed_secret }))
    }
}

impl Subscriptions {
    pub(crate) fn named(&self, name: &str) -> Option<&Subscription> {
        self.list.iter().find(|subscription| subscription.name == name)
    }

    pub(crate) fn webhooks(&self) -> impl Iterator<Item = &Subscription> {
        self.list.iter().filter(|subscription| !subscription.is_for_watchers())
    }

    /// The first of a webhook's rules that chooses an event.
    pub(crate) fn rule_for(&self, webhook: &str, event: &v1::ObjectEvent) -> Option<&v1::EventRule> {
        self.rules.iter().find(|rule| rule.webhook == webhook && capstan_rpc::events::matches(rule, event))
    }
}

impl EventQueue {
    pub(crate) fn length(self) -> u64 {
        self.end - self.start
    }
}

/// Builds the change that sets a webhook, whose URL the caller has checked.
pub(crate) fn set_webhook(request: v1::SetWebhookRequest, secret: &Secret) -> Result<Change, Failure> {
    let v1::SetWebhookRequest { request_id, bucket, name, url, rule, capacity } = request;
    check_id("request", request_id)?;
    names::check_bucket(&bucket)?;
    names::check_label("a webhook", &name)?;
    require!(capacity <= MAX_CAPACITY, "a webhook's queue holds at most {MAX_CAPACITY} events");
    let rule = v1::EventRule { id: name.clone(), webhook: name.clone(), ..rule.unwrap_or_default() };
    check_rule(&rule)?;
    let sealed_secret = secret.seal(SEALING_CONTEXT, &rand::random::<[u8; 32]>());
    let sealed_secret = sealed_secret.expect("a coordinator has the cluster's secret");
    let capacity = if capacity == 0 { DEFAULT_CAPACITY } else { capacity };
    let subscription = Subscription { id: random_id(), name, url, sealed_secret, capacity };
    Ok(Change::Subscribe(Subscribe { request_id, bucket, subscription, rules: vec![rule] }))
}

pub(crate) fn delete_webhook(request: v1::DeleteWebhookRequest) -> Result<Change, Failure> {
    let v1::DeleteWebhookRequest { request_id, bucket, name } = request;
    check_id("request", request_id)?;
    names::check_bucket(&bucket)?;
    names::check_label("a webhook", &name)?;
    Ok(Change::Unsubscribe(Unsubscribe { request_id, bucket, name }))
}

pub(crate) fn set_rules(request: v1::SetEventRulesRequest) -> Result<Change, Failure> {
    let v1::SetEventRulesRequest { request_id, bucket, mut rules } = request;
    check_id("request", request_id)?;
    names::check_bucket(&bucket)?;
    require!(rules.len() <= MAX_RULES, "a bucket has at most {MAX_RULES} rules for events");
    let mut ids = BTreeSet::new();
    for rule in &mut rules {
        check_rule(rule)?;
        if rule.id.is_empty() {
            rule.id = format!("{:016x}", random_id());
        }
        require!(rule.id.len() <= MAX_RULE_ID_BYTES, "a rule's id has at most {MAX_RULE_ID_BYTES} bytes");
        require!(ids.insert(rule.id.clone()), "two rules have the id {}", excerpt(&rule.id));
    }
    Ok(Change::SetEventRules(SetEventRules { request_id, bucket, rules }))
}

/// Builds the change that makes a bucket keep its events for watchers.
pub(crate) fn begin_watch(bucket: String) -> Change {
    let subscription = Subscription { id: random_id(), capacity: WATCH_CAPACITY, ..Subscription::default() };
    Change::Subscribe(Subscribe { request_id: random_id(), bucket, subscription, rules: Vec::new() })
}

pub(crate) fn end_watch(bucket: String) -> Change {
    Change::Unsubscribe(Unsubscribe { request_id: random_id(), bucket, name: String::new() })
}

pub(crate) fn subscriptions(view: &dyn View, bucket: &str) -> Result<Subscriptions, KvError> {
    Ok(SUBSCRIPTIONS.get(view, bucket)?.unwrap_or_default())
}

/// The subscriptions of each bucket that has any.
pub(crate) fn all_subscriptions(view: &dyn View) -> Result<Vec<(String, Subscriptions)>, KvError> {
    SUBSCRIPTIONS.scan(view, "", "").map(|row| row.and_then(|(bucket, found)| Ok((text(&bucket)?, found)))).collect()
}

pub(crate) fn queue(view: &dyn View, id: u64) -> Result<EventQueue, KvError> {
    Ok(EVENT_QUEUES.get(view, id)?.unwrap_or_default())
}

/// Returns a batch of a queue's events, from the index `start` on.
pub(crate) fn read(view: &dyn View, id: u64, start: u64) -> Result<Vec<v1::ObjectEvent>, KvError> {
    EVENTS.scan(view, id, &event_row(id, start)).take(BATCH_EVENTS).map(|row| Ok(row?.1)).collect()
}

/// Answers a watcher, or returns `None` if the bucket keeps no events for watchers.
pub(crate) fn read_for_watcher(
    view: &dyn View,
    request: &v1::ReadEventsRequest,
) -> Result<Option<v1::ReadEventsResponse>, KvError> {
    let Some(queue_id) = subscriptions(view, &request.bucket)?.named("").map(|it| it.id) else { return Ok(None) };
    let EventQueue { start, end, .. } = queue(view, queue_id)?;
    let (first, has_missed) = match request.position {
        None => (end, false),
        Some(at) if at.queue_id == queue_id && (start..=end).contains(&at.index) => (at.index, false),
        Some(_) => (start, true),
    };
    let events = read(view, queue_id, first)?;
    let next = Some(v1::EventPosition { queue_id, index: first + events.len() as u64 });
    Ok(Some(v1::ReadEventsResponse { events, next, has_missed }))
}

/// Describes every webhook, and gives the id of its queue.
pub(crate) fn webhooks(view: &dyn View) -> Result<Vec<(u64, v1::Webhook)>, KvError> {
    let mut webhooks = Vec::new();
    for (bucket, subscriptions) in all_subscriptions(view)? {
        for Subscription { id, name, url, capacity, .. } in subscriptions.webhooks().cloned() {
            let rules = subscriptions.rules.iter().filter(|rule| rule.webhook == name).cloned().collect();
            let (queue, bucket, trouble) = (queue(view, id)?, bucket.clone(), String::new());
            let (queued, dropped) = (queue.length(), queue.dropped);
            webhooks.push((id, v1::Webhook { bucket, name, url, rules, capacity, queued, dropped, trouble }));
        }
    }
    Ok(webhooks)
}
