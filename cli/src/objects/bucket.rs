//! `capstan bucket`.

use anyhow::Result;
use capstan_client::{Access, BucketInfo, Client, Error, Trash};
use capstan_proto::units::format_bytes;
use clap::Subcommand;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use super::{bucket_limits, bucket_set::SetArgs};
use crate::{
    cluster::Locator,
    layout::{self, LayoutArgs},
    output::{self, Format},
    values,
};

const CALLS_AT_ONCE: usize = 32;

/// Make, change, list and remove buckets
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
    /// Change a bucket's settings
    #[command(
        after_help = "Examples:\n  capstan bucket set films --trash 7d --private\n  capstan bucket set cameras --keep 2TB"
    )]
    Set {
        #[command(flatten)]
        settings: SetArgs,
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
                let admin = cluster.admin().await?;
                let bucket = admin.create_bucket(&name, readers, options).await?;
                layout::warn_if_crowded(&admin, Some(bucket.layout)).await;
                format.print(to_json(&bucket), [format!("made the {} bucket {name}", access(&bucket))])
            }
            Self::Set { settings, format } if settings.limits.dry_run => {
                settings.limits.print_preview(&cluster.admin().await?, &settings.name, settings.trash, format).await
            }
            Self::Set { settings, format } => {
                let bucket = settings.apply(&cluster.client().await?).await?;
                let facts = [vec![access(&bucket).to_owned()], settings_of(&bucket)].concat();
                format.print(to_json(&bucket), [format!("{}: {}", bucket.name, facts.join(", "))])
            }
            Self::Ls(format) => list(&cluster.client().await?, format).await,
            Self::Rm { name } => Ok(cluster.client().await?.delete_bucket(&name).await?),
        }
    }
}

pub(super) async fn list(client: &Client, format: Format) -> Result<()> {
    // A listing leaves out the public prefixes, and without them a bucket would seem more private than it is.
    let describe = |listed: BucketInfo| async move {
        match client.bucket(&listed.name).await {
            Err(Error::NoSuchBucket(_)) => Ok(listed),
            described => described,
        }
    };
    let buckets: Vec<_> =
        stream::iter(client.buckets().await?).map(describe).buffered(CALLS_AT_ONCE).try_collect().await?;
    let row = |bucket: &BucketInfo| {
        [output::date(bucket.created), access(bucket).to_owned(), bucket.name.clone(), settings_of(bucket).join(", ")]
    };
    format.print(buckets.iter().map(to_json).collect(), output::table(buckets.iter().map(row)))
}

fn access(bucket: &BucketInfo) -> &'static str {
    if bucket.access == Access::Public { "public" } else { "private" }
}

/// Says in a few words each what a bucket does that a new one does not.
fn settings_of(bucket: &BucketInfo) -> Vec<String> {
    let trash = match bucket.trash {
        Trash::For(time) => Some(format!("trash for {}", humantime::format_duration(time))),
        Trash::Forever => Some("trash forever".to_owned()),
        _ => None,
    };
    let lock = bucket.versioning.lock_enabled.then(|| "object lock".to_owned());
    let old = (bucket.old_versions > 0).then(|| {
        format!("{} ({})", output::counted(bucket.old_versions, "old version"), format_bytes(bucket.old_bytes))
    });
    let prefixes: Vec<_> = bucket.public_prefixes.iter().map(|prefix| format!("{prefix:?}")).collect();
    let policy = (!prefixes.is_empty()).then(|| format!("public under {}", prefixes.join(" and ")));
    let parity = matches!(bucket.layout, capstan_client::Layout::Parity { .. }).then(|| bucket.layout.to_string());
    [parity, policy, trash, lock, old].into_iter().flatten().chain(bucket_limits::facts(bucket)).collect()
}

fn to_json(bucket: &BucketInfo) -> Value {
    json!({
        "name": bucket.name,
        "public": bucket.access == Access::Public,
        "public_prefixes": bucket.public_prefixes,
        "created": output::date(bucket.created),
        "layout": layout::to_json(bucket.layout),
        "copies": bucket.copies,
        "trash": bucket.trash != Trash::Off,
        "trash_seconds": if let Trash::For(time) = bucket.trash { Some(time.as_secs_f64()) } else { None },
        "object_lock": bucket.versioning.lock_enabled,
        "old_versions": bucket.old_versions,
        "old_bytes": bucket.old_bytes,
        "keep_bytes": bucket.keep,
        "parity_after": bucket.parity_after.map(|(it, age)| json!({ "layout": layout::to_json(it), "seconds": age.as_secs_f64() })),
        "keep_for_seconds": bucket.keep_for.map(|age| age.as_secs_f64()),
        "quota_bytes": bucket.quota,
        "used_bytes": bucket.used,
    })
}
