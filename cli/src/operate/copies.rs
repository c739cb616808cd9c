//! `capstan copies`.

use anyhow::Result;
use clap::Args;
use serde_json::json;

use crate::{cluster::Locator, layout::copies_in_words, output::Format, values::Place};

/// Change an object's number of copies, in place and while it plays
#[derive(Args)]
#[command(after_help = "Example:\n  capstan copies media/film.mp4 3 && capstan wait")]
pub(crate) struct Copies {
    /// The object
    #[arg(value_name = "BUCKET/KEY", value_parser = Place::object)]
    place: Place,
    /// From 1 to 8, and at most the number of disks; with 1.25, a quarter of the blocks have two
    copies: f64,
    #[command(flatten)]
    format: Format,
}

impl Copies {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let Self { place, copies, format } = self;
        let client = cluster.client().await?;
        let place = place.find_object(&client).await?;
        client.admin().set_copies(&place.bucket, &place.key, copies).await?;
        let line = format!("{place} will have {}; `capstan wait` returns when it does", copies_in_words(copies));
        format.print(json!({ "bucket": place.bucket, "key": place.key, "copies": copies }), [line])
    }
}
