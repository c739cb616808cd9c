//! Watching a bucket for objects that are created and removed.

use std::time::{Duration, SystemTime};

use capstan_proto::v1::{self, events_client::EventsClient};
use capstan_rpc::{events, transport::Channel};
use futures::{Stream, StreamExt, stream};
use tokio::time::sleep;

use crate::{
    Client, Error, Result,
    leader::{TIMEOUT, to_error, unless_too_old},
};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Chooses events, for a watcher or a webhook. By default it chooses all.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct EventFilter {
    rule: v1::EventRule,
}

impl EventFilter {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Chooses only this event, and those of further calls. It is named as in S3, such as `s3:ObjectCreated:*`.
    pub fn event(mut self, name: impl Into<String>) -> Self {
        self.rule.events.push(name.into());
        self
    }

    /// Chooses only the keys that begin so.
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self { rule: v1::EventRule { prefix: prefix.into(), ..self.rule } }
    }

    /// Chooses only the keys that end so.
    pub fn suffix(self, suffix: impl Into<String>) -> Self {
        Self { rule: v1::EventRule { suffix: suffix.into(), ..self.rule } }
    }

    pub(crate) fn into_rule(mut self) -> Result<v1::EventRule> {
        if self.rule.events.is_empty() {
            self.rule.events = events::EVERY_EVENT.map(String::from).into();
        }
        events::check_rule(&self.rule).map_err(to_error).map(|()| self.rule)
    }
}

/// The news that an object has been created or removed.
#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    bucket: String,
    event: v1::ObjectEvent,
}

impl Event {
    /// S3's name for what happened, such as `ObjectCreated:Put` or `ObjectRemoved:Delete`.
    pub fn name(&self) -> &str {
        &self.event.name
    }

    /// The object's key.
    pub fn key(&self) -> &str {
        &self.event.key
    }

    /// When it happened, by the leader's clock.
    pub fn time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(self.event.unix_ms)
    }

    /// The size of an object that was created, or `None` for a removal.
    pub fn size(&self) -> Option<u64> {
        events::is_creation(&self.event).then_some(self.event.size)
    }

    /// A rename is a creation and then a removal. If it stays within the bucket, each has the other's key here.
    pub fn other_key(&self) -> Option<&str> {
        Some(self.event.other_key.as_str()).filter(|key| !key.is_empty())
    }

    /// The event as a webhook gets it, in S3's format.
    pub fn to_json(&self) -> String {
        events::to_json(&self.bucket, "watch", &self.event).to_string()
    }
}

impl Client {
    /// The events of a bucket from the moment that this returns, in order and each once. The stream has no end.
    ///
    /// It goes on after an error, and loses nothing through a change of leader. [`Error::Unavailable`] says that there
    /// has been no leader for a while. [`Error::Conflict`] says that events were missed, because the stream fell 50,000
    /// events behind or was not polled for 10 minutes.
    pub async fn watch(
        &self,
        bucket: &str,
        filter: EventFilter,
    ) -> Result<impl Stream<Item = Result<Event>> + Send + Unpin + use<>> {
        let request = v1::ReadEventsRequest { bucket: bucket.to_owned(), position: None };
        let mut watcher = Watcher { client: self.clone(), rule: filter.into_rule()?, request, pause: Duration::ZERO };
        watcher.read().await?;
        let batches = stream::unfold(watcher, |mut watcher| async move {
            let batch = watcher.read().await.unwrap_or_else(|error| vec![Err(error)]);
            Some((stream::iter(batch), watcher))
        });
        Ok(Box::pin(batches.flatten()))
    }
}

struct Watcher {
    client: Client,
    rule: v1::EventRule,
    request: v1::ReadEventsRequest,
    /// How long to wait before the next call.
    pause: Duration,
}

impl Watcher {
    async fn read(&mut self) -> Result<Vec<Result<Event>>> {
        sleep(std::mem::replace(&mut self.pause, RETRY_PAUSE)).await;
        let request = &self.request;
        let read = |channel: Channel| async move {
            unless_too_old(EventsClient::new(channel).read_events(request.clone()).await)
        };
        let reply = self.client.connection.coordinators.call(TIMEOUT, read).await.map_err(to_error)?;
        self.request.position = reply.next;
        self.pause = if reply.events.is_empty() { POLL_INTERVAL } else { Duration::ZERO };
        let missed = || Err(Error::Conflict("some events were missed; list the bucket to catch up".to_owned()));
        let chosen = reply.events.into_iter().filter(|event| events::matches(&self.rule, event));
        let chosen = chosen.map(|event| Ok(Event { bucket: self.request.bucket.clone(), event }));
        Ok(reply.has_missed.then(missed).into_iter().chain(chosen).collect())
    }
}
