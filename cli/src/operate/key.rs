//! `capstan key`.

use anyhow::Result;
use capstan_client::admin::{AccessKey, KeyOptions};
use clap::Subcommand;
use serde_json::{Value, json};

use crate::{
    cluster::Locator,
    output::{self, Format},
    values,
};

/// Make, list and remove the keys that S3 clients sign with
#[derive(Subcommand)]
pub(crate) enum Key {
    /// Make a key, and show its secret this once
    #[command(after_help = "Example:\n  capstan key create recorder --bucket films")]
    Create {
        /// What to call it: up to 64 letters, digits and any of -_.@
        name: String,
        /// A bucket that it may use; repeat for more [default: all, and it may make buckets]
        #[arg(long = "bucket", value_name = "BUCKET", value_parser = values::bucket)]
        buckets: Vec<String>,
        /// Let it read and list, and change nothing
        #[arg(long)]
        read_only: bool,
        /// Let it upload, but not read, list or delete
        #[arg(long, conflicts_with = "read_only")]
        write_only: bool,
        /// Limit it to the objects whose keys begin with this, such as camera-1/
        #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
        prefix: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// List the keys, without their secrets
    Ls(Format),
    /// Remove a key; gateways refuse it within 2 s
    Rm {
        /// Its name or its access key
        name: String,
    },
}

impl Key {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let admin = cluster.client().await?.admin();
        match self {
            Self::Create { name, buckets, read_only, write_only, prefix, format } => {
                let options = KeyOptions::new().buckets(buckets).read_only(read_only).write_only(write_only);
                let key = admin.create_key(&name, options.prefix(prefix.unwrap_or_default())).await?;
                let mut json = to_json(&key);
                json["secret_key"] = key.secret_key.as_str().into();
                let text = [
                    format!("made the key {name}, which may {}; its secret is not shown again", rights(&key)),
                    format!("AWS_ACCESS_KEY_ID={}", key.access_key),
                    format!("AWS_SECRET_ACCESS_KEY={}", key.secret_key),
                ];
                format.print(json, text)
            }
            Self::Ls(format) => {
                let keys = admin.keys().await?;
                let row = |key: &AccessKey| {
                    [output::date(key.created), key.access_key.clone(), key.name.clone(), rights(key)]
                };
                format.print(keys.iter().map(to_json).collect(), output::table(keys.iter().map(row)))
            }
            Self::Rm { name } => Ok(admin.delete_key(&name).await?),
        }
    }
}

fn rights(key: &AccessKey) -> String {
    let rights = match key.write_only {
        true => format!("only upload to {}", named(&key.buckets)),
        false => rights_over(&key.buckets, key.read_only),
    };
    if key.prefix.is_empty() { rights } else { format!("{rights}, under {:?}", key.prefix) }
}

pub(super) fn rights_over(buckets: &[String], read_only: bool) -> String {
    format!("{} {}", if read_only { "read" } else { "read and write" }, named(buckets))
}

fn named(buckets: &[String]) -> String {
    if buckets.is_empty() { "all buckets".to_owned() } else { buckets.join(", ") }
}

fn to_json(key: &AccessKey) -> Value {
    json!({
        "name": key.name,
        "access_key": key.access_key,
        "buckets": key.buckets,
        "read_only": key.read_only,
        "write_only": key.write_only,
        "prefix": key.prefix,
        "created": output::date(key.created),
    })
}
