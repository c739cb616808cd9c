//! `capstan copies`.

use anyhow::Result;
use capstan_proto::v1::SetCopiesRequest;
use clap::Args;
use serde_json::json;

use crate::{cluster::Locator, output::Format, values::Place};

/// Change an object's number of copies, in place and while it plays
#[derive(Args)]
#[command(after_help = "Example:\n  capstan copies media/film.mp4 3 && capstan wait")]
pub(crate) struct Copies {
    /// The object
    #[arg(value_name = "BUCKET/KEY", value_parser = Place::object)]
    place: Place,
    /// From 1 to 8, and at most the number of disks
    copies: f64,
    #[command(flatten)]
    format: Format,
}

impl Copies {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let Self { place, copies, format } = self;
        let request = &SetCopiesRequest { bucket: place.bucket.clone(), key: place.key.clone(), copies };
        cluster.operator()?.maintain(|mut rpc| async move { rpc.set_copies(request.clone()).await }).await?;
        let noun = if copies == 1.0 { "copy" } else { "copies" };
        let line = format!("{place} will have {copies} {noun}; `capstan wait` returns when it does");
        format.print(json!({ "bucket": place.bucket, "key": place.key, "copies": copies }), [line])
    }
}
