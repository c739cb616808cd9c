//! `capstan watch`.

use anyhow::Result;
use capstan_client::{Error, Event};
use capstan_proto::units::format_bytes;
use clap::Args;
use futures::StreamExt;

use crate::{
    cluster::Locator,
    event_filter::EventArgs,
    output::{self, Format},
    values,
};

/// Print a bucket's events as objects are created, removed and renamed, until interrupted
#[derive(Args)]
#[command(after_help = "With --json, each line is the message that a webhook would get.\n\n\
                        Example:\n  capstan watch media --event created --suffix .mp4")]
pub(crate) struct Watch {
    /// The bucket
    #[arg(value_parser = values::bucket)]
    bucket: String,
    #[command(flatten)]
    events: EventArgs,
    #[command(flatten)]
    format: Format,
}

impl Watch {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let mut events = cluster.client().await?.watch(&self.bucket, self.events.filter()).await?;
        output::note(format_args!("watching {}", self.bucket));
        while let Some(event) = events.next().await {
            match event {
                Ok(event) if self.format.json => output::line(event.to_json())?,
                Ok(event) => output::line(to_text(&self.bucket, &event))?,
                Err(Error::Unavailable(cause)) => output::note(format_args!("warning: {cause}; still trying")),
                Err(Error::Conflict(cause)) => output::note(format_args!("warning: {cause}")),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

fn to_text(bucket: &str, event: &Event) -> String {
    let detail = match (event.size(), event.other_key()) {
        (Some(size), Some(old)) => format!("  {}, renamed from {old}", format_bytes(size)),
        (Some(size), None) => format!("  {}", format_bytes(size)),
        (None, Some(new)) => format!("  renamed to {new}"),
        (None, None) => String::new(),
    };
    format!("{}  {}  {bucket}/{}{detail}", output::date(event.time()), event.name(), event.key())
}
