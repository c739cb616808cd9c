//! `capstan bucket`.

use anyhow::Result;
use capstan_client::{Access, BucketInfo, Client};
use clap::Subcommand;
use serde_json::{Value, json};

use crate::{
    cluster::Locator,
    layout::{self, LayoutArgs},
    output::{self, Format},
    values,
};

/// Make, list and remove buckets
#[derive(Subcommand)]
pub(crate) enum Bucket {
    /// Make a bucket
    #[command(after_help = "The layout and the copies are for objects that are stored with none of their own.\n\n\
                            Example:\n  capstan bucket create films --public")]
    Create {
        /// Up to 63 lowercase letters, digits, hyphens and dots
        #[arg(value_parser = values::bucket)]
        name: String,
        /// Let anyone who can reach a gateway read it
        #[arg(long)]
        public: bool,
        #[command(flatten)]
        layout: LayoutArgs,
        #[command(flatten)]
        format: Format,
    },
    /// List the buckets
    Ls(Format),
    /// Remove an empty bucket
    Rm {
        /// The bucket
        #[arg(value_parser = values::bucket)]
        name: String,
    },
}

impl Bucket {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        match self {
            Self::Create { name, public, layout, format } => {
                let (options, readers) = (layout.options()?, if public { Access::Public } else { Access::Private });
                let bucket = cluster.admin().await?.create_bucket(&name, readers, options).await?;
                format.print(to_json(&bucket), [format!("made the {} bucket {name}", access(&bucket))])
            }
            Self::Ls(format) => list(&cluster.client().await?, format).await,
            Self::Rm { name } => Ok(cluster.client().await?.delete_bucket(&name).await?),
        }
    }
}

pub(super) async fn list(client: &Client, format: Format) -> Result<()> {
    let buckets = client.buckets().await?;
    let row = |bucket: &BucketInfo| [output::date(bucket.created), access(bucket).to_owned(), bucket.name.clone()];
    format.print(buckets.iter().map(to_json).collect(), output::table(buckets.iter().map(row)))
}

fn access(bucket: &BucketInfo) -> &'static str {
    if bucket.access == Access::Public { "public" } else { "private" }
}

fn to_json(bucket: &BucketInfo) -> Value {
    json!({
        "name": bucket.name,
        "public": bucket.access == Access::Public,
        "created": output::date(bucket.created),
        "layout": layout::to_json(bucket.layout),
        "copies": bucket.copies,
    })
}
