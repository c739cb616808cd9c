//! Webhooks, to which the leader posts a bucket's events.

use capstan_proto::{
    ids::random_id,
    v1::{self, events_client::EventsClient},
};

use super::{
    connection::{Admin, TIMEOUT, call},
    reports::Webhook,
};
use crate::{EventFilter, Result, leader::unless_too_old};

/// Which events a webhook gets, and how many may wait for it.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct WebhookOptions {
    filter: EventFilter,
    capacity: u64,
}

impl WebhookOptions {
    /// The defaults: every event, and a queue of 100,000.
    pub fn new() -> Self {
        Self::default()
    }

    /// Chooses the events.
    pub fn filter(self, filter: EventFilter) -> Self {
        Self { filter, ..self }
    }

    /// The most events that may wait, up to a million. When the queue is full, each new event displaces the oldest.
    pub fn capacity(self, capacity: u64) -> Self {
        Self { capacity, ..self }
    }
}

impl Admin {
    /// Has a bucket's events posted to an HTTP or HTTPS URL, at least once each, and returns the secret that signs them.
    ///
    /// If the bucket has a webhook of this name, it keeps its secret and the events that wait for it.
    pub async fn set_webhook(&self, bucket: &str, name: &str, url: &str, options: WebhookOptions) -> Result<String> {
        let (bucket, name, url) = (bucket.to_owned(), name.to_owned(), url.to_owned());
        let (rule, capacity) = (Some(options.filter.into_rule()?), options.capacity);
        let request = v1::SetWebhookRequest { request_id: random_id(), bucket, name, url, rule, capacity };
        Ok(call!(self, EventsClient.set_webhook(request), TIMEOUT, unless_too_old).await?.secret)
    }

    /// The webhooks of all buckets, without their secrets.
    pub async fn webhooks(&self) -> Result<Vec<Webhook>> {
        Ok(call!(self, EventsClient.list_webhooks(v1::ListWebhooksRequest {}), TIMEOUT, unless_too_old).await?.webhooks)
    }

    /// Removes a webhook, and discards the events that wait for it.
    pub async fn delete_webhook(&self, bucket: &str, name: &str) -> Result<()> {
        let request =
            v1::DeleteWebhookRequest { request_id: random_id(), bucket: bucket.to_owned(), name: name.to_owned() };
        call!(self, EventsClient.delete_webhook(request), TIMEOUT, unless_too_old).await.map(drop)
    }
}
