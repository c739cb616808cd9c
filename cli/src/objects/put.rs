//! `capstan put`.

use std::path::PathBuf;

use anyhow::Result;
use capstan_client::{BitRate, Client, Error, ObjectInfo, PutOptions};
use capstan_proto::units::format_bytes;
use clap::Args;
use tokio::sync::Mutex;

use super::{
    object_json,
    sources::{Source, Sources, find_sources},
    transfers::Transfers,
};
use crate::{
    cluster::Locator,
    exit::Stop,
    layout::{self, LayoutArgs},
    output::{self, Format},
    signals::interruptible,
    values::{self, Place},
};

const EXAMPLES: &str = "\
Examples:
  capstan put film.mp4 media                  # as media/film.mp4
  capstan put season-1 media/show/            # as media/show/season-1/...
  capstan put *.flac music/album/ --copies 3
  capstan put master.mov media --layout striped --width 4
  ffmpeg -i film.mov -f mpegts - | capstan put - media/film.ts";

/// Store files, folders or stdin
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Put {
    /// Files, folders, or - for stdin
    #[arg(value_name = "FILE", required = true)]
    paths: Vec<PathBuf>,
    /// Where to store it. A bare bucket, or a key that ends in /, takes the file's name
    #[arg(value_name = "BUCKET/KEY", required = true)]
    target: Place,
    /// The rate at which it plays, such as 8Mbps or 8000k [default: read from the file]
    #[arg(long, value_name = "RATE")]
    bitrate: Option<BitRate>,
    #[command(flatten)]
    layout: LayoutArgs,
    /// The type that gateways send [default: by the key's extension]
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
    /// From 64KiB to 32MiB; if striped, of a whole stripe [default: 4MiB on each disk]
    #[arg(long, value_name = "SIZE", value_parser = values::block_bytes)]
    block_size: Option<u32>,
    #[command(flatten)]
    format: Format,
}

impl Put {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let target = self.tidy_target()?;
        let (options, mut sources) = (self.options()?, find_sources(&self.paths, &target)?);
        let client = cluster.client().await?;
        layout::warn_if_crowded(&client.admin(), self.layout.layout()?).await;
        if target != self.target && self.is_target_in_use(&client).await? {
            self.warn_of_literal_target("objects are stored under that name");
            sources = find_sources(&self.paths, &self.target)?;
        }
        let uploader = Uploader::new(&client, &target.bucket, options, &sources.found);
        let outcome = interruptible(async {
            let store = async |source: &Source| {
                let object = uploader.store(source).await?;
                uploader.print(if self.format.json {
                    object_json::to_json(&object).to_string()
                } else {
                    summary(&object)
                })
            };
            match uploader.each(&sources, store).await? {
                0 => Ok(()),
                skipped => {
                    let stored = sources.found.len() + sources.skipped.len() - skipped;
                    let stored = output::counted(stored as u64, "file");
                    Err(Stop::Skipped(format!("stored {stored}, but skipped {skipped}; each is named above")).into())
                }
            }
        })
        .await;
        client.close().await;
        outcome
    }

    /// Reads the target as a path, so that `media/.` is the bucket and not the key `.`.
    fn tidy_target(&self) -> Result<Place> {
        match self.target.tidied() {
            Some(tidied) => Ok(tidied),
            None if self.target.looks_like_folder() => {
                Err(Stop::usage(format!("{} leads out of the bucket; leave out the ..", self.target.quoted())))
            }
            None => {
                self.warn_of_literal_target("as a path it would lead out of the bucket");
                Ok(self.target.clone())
            }
        }
    }

    /// Whether objects are stored under the target exactly as it was typed. If so, the user means to replace those.
    async fn is_target_in_use(&self, client: &Client) -> Result<bool> {
        let Place { bucket, key } = &self.target;
        if self.target.looks_like_folder() {
            return Ok(self.target.is_folder() && self.target.is_used_as_prefix(client).await?);
        }
        match client.stat(bucket, key).await {
            Err(Error::NoSuchObject(_)) => self.target.with_key(self.target.folder()).is_used_as_prefix(client).await,
            found => Ok(found?.key == *key),
        }
    }

    fn warn_of_literal_target(&self, cause: &str) {
        output::note(format_args!("warning: {} is taken letter for letter, since {cause}", self.target.quoted()));
    }

    fn options(&self) -> Result<PutOptions> {
        let mut options = PutOptions::new();
        if let Some(layout) = self.layout.layout()? {
            options = options.layout(layout);
        }
        if let Some(rate) = self.bitrate {
            options = options.bit_rate(rate);
        }
        if let Some(copies) = self.layout.copies {
            options = options.copies(copies);
        }
        if let Some(content_type) = &self.content_type {
            options = options.content_type(content_type);
        }
        if let Some(bytes) = self.block_size {
            options = options.block_bytes(bytes);
        }
        Ok(options)
    }
}

fn summary(object: &ObjectInfo) -> String {
    let rate = object.bit_rate.map_or_else(|| "no bit rate".to_owned(), |rate| rate.to_string());
    let copies = layout::protection(object.layout, object.copies);
    format!("stored {}/{} ({}, {rate}, {copies})", object.bucket, object.key, format_bytes(object.size))
}

/// Stores sources in one bucket, under one progress bar.
pub(crate) struct Uploader {
    client: Client,
    bucket: String,
    options: PutOptions,
    transfers: Transfers,
}

impl Uploader {
    pub(crate) fn new(client: &Client, bucket: &str, options: PutOptions, sources: &[Source]) -> Self {
        let transfers = Transfers::new(sources.iter().map(|source| source.size).sum());
        Self { client: client.clone(), bucket: bucket.to_owned(), options, transfers }
    }

    /// Runs `work` on as many sources at once as suits their sizes, until the cluster fails one. A file that cannot be
    /// read is only skipped, unless it is the only one. Names all that were skipped, and returns their number.
    pub(crate) async fn each(&self, sources: &Sources, work: impl AsyncFn(&Source) -> Result<()>) -> Result<usize> {
        let (is_only, unread) = (sources.found.len() + sources.skipped.len() == 1, Mutex::new(Vec::new()));
        let work = async |source: &Source| match work(source).await {
            Err(error) if !is_only && matches!(error.downcast_ref(), Some(Error::Source(_))) => {
                unread.lock().await.push(error);
                Ok(())
            }
            outcome => outcome,
        };
        let outcome = self.transfers.each(&sources.found, |source| source.size, work).await;
        let unread = unread.into_inner();
        self.transfers.finish(sources.skipped.iter().chain(&unread));
        outcome.map(|()| sources.skipped.len() + unread.len())
    }

    pub(crate) async fn store(&self, source: &Source) -> Result<ObjectInfo> {
        let options = self.options.clone().on_progress(self.transfers.progress());
        Ok(match &source.path {
            Some(path) => self.client.put_file(&self.bucket, &source.key, path, options).await?,
            None => self.client.put(&self.bucket, &source.key, tokio::io::stdin(), options).await?,
        })
    }

    pub(crate) fn skip(&self, source: &Source) {
        self.transfers.progress()(source.size.unwrap_or(0));
    }

    pub(crate) fn print(&self, line: String) -> Result<()> {
        self.transfers.print(line)
    }
}
