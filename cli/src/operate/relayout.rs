//! `capstan relayout`.

use anyhow::Result;
use capstan_client::Layout;
use capstan_proto::v1::{self, RelayoutRequest};
use clap::Args;
use futures::TryStreamExt;
use serde_json::json;

use crate::{
    cluster::{Locator, Operator},
    exit::Stop,
    layout::{self, LayoutArgs},
    output::{self, Format},
    values::Place,
};

const EXAMPLES: &str = "\
What is not named stays as it is. The blocks keep their size, so a stripe is --width of them.

Examples:
  capstan relayout media/film.mp4 --layout striped --width 3 && capstan wait
  capstan relayout media/show/ --layout chunked --chunk 4 --overlap 2 --recursive
  capstan relayout media --copies 3       # only for what is stored from now on";

/// Move an object to another layout, in place and while it plays, or set a bucket's layout
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Relayout {
    /// The object; or a bucket, for objects that are stored in it with no layout of their own
    #[arg(value_name = "BUCKET[/KEY]")]
    place: Place,
    #[command(flatten)]
    layout: LayoutArgs,
    /// Move every object in the folder or bucket
    #[arg(long, short)]
    recursive: bool,
    #[command(flatten)]
    format: Format,
}

impl Relayout {
    pub(crate) async fn run(mut self, cluster: &Locator) -> Result<()> {
        let wanted = self.layout.to_wire()?;
        if wanted == (None, 0.0) {
            return Err(Stop::usage("nothing to change; give --layout, --copies or both"));
        }
        let (operator, client) = (cluster.operator()?, cluster.client().await?);
        self.place = match self.recursive {
            true => self.place.with_key(self.place.folder()).find_prefix(&client).await?,
            false => self.place.find_object(&client).await?,
        };
        if !self.recursive || self.place.key.is_empty() {
            self.change(&operator, &self.place.key, wanted).await?;
        }
        if self.recursive {
            let mut objects = client.list(&self.place.bucket, &self.place.folder());
            let mut is_empty = true;
            while let Some(object) = objects.try_next().await? {
                is_empty = false;
                match self.change(&operator, &object.key, wanted).await {
                    // It was deleted meanwhile.
                    Err(error) if matches!(error.downcast_ref(), Some(Stop::NotFound(_))) => {}
                    outcome => outcome?,
                }
            }
            if is_empty && !self.place.key.is_empty() {
                return Err(Stop::NotFound(format!("there is no object in the folder {}", self.place.quoted())).into());
            }
        }
        if !self.format.json && (self.recursive || !self.place.key.is_empty()) {
            output::line("`capstan wait` returns when the blocks have moved")?;
        }
        Ok(())
    }

    async fn change(&self, operator: &Operator, key: &str, (layout, copies): (Option<v1::Layout>, f64)) -> Result<()> {
        let bucket = &self.place.bucket;
        let request = &RelayoutRequest { bucket: bucket.clone(), key: key.to_owned(), layout, copies };
        let done = operator.maintain(|mut rpc| async move { rpc.relayout(request.clone()).await }).await?;
        let layout = Layout::from_wire(done.layout);
        let what = if key.is_empty() { format!("new objects in {bucket}") } else { format!("{bucket}/{key}") };
        let key = Some(key).filter(|key| !key.is_empty());
        self.format.print(
            json!({ "bucket": bucket, "key": key, "layout": layout::to_json(layout), "copies": done.copies }),
            [format!("{what} will be {layout}, with {}", layout::copies_in_words(done.copies))],
        )
    }
}
