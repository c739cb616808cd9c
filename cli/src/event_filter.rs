//! The options with which `watch` and `webhook set` choose events.

use capstan_client::EventFilter;
use capstan_rpc::events::EVERY_EVENT;
use clap::Args;

/// The short name of each of `EVERY_EVENT`.
const GROUPS: [&str; 3] = ["created", "removed", "expired"];

#[derive(Args)]
pub(crate) struct EventArgs {
    /// Only these events: created, removed, expired, or S3's name such as s3:ObjectCreated:Put [default: all]
    #[arg(long = "event", value_name = "EVENT", value_delimiter = ',')]
    events: Vec<String>,
    /// Only keys that begin so
    #[arg(long, value_name = "TEXT")]
    prefix: Option<String>,
    /// Only keys that end so
    #[arg(long, value_name = "TEXT")]
    suffix: Option<String>,
}

impl EventArgs {
    pub(crate) fn filter(self) -> EventFilter {
        let filter = EventFilter::new().prefix(self.prefix.unwrap_or_default()).suffix(self.suffix.unwrap_or_default());
        let in_full = |name: String| GROUPS.iter().position(|it| *it == name).map_or(name, |at| EVERY_EVENT[at].into());
        self.events.into_iter().map(in_full).fold(filter, EventFilter::event)
    }
}

/// An event's name as `--event` takes it.
pub(crate) fn short_name(name: &str) -> &str {
    EVERY_EVENT.iter().position(|it| *it == name).map_or(name, |at| GROUPS[at])
}
