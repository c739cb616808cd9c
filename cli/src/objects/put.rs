//! `capstan put`.

use std::{
    path::PathBuf,
    sync::atomic::{AtomicU64, Ordering},
};

use anyhow::Result;
use capstan_client::{BitRate, Client, ObjectInfo, PutOptions};
use capstan_proto::{limits::MIB, units::format_bytes};
use clap::Args;
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use tokio::sync::Semaphore;

use super::{Source, describe, find_sources};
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

/// Small files go together, to share the disks' syncs. A large one keeps the disks busy by itself.
const FILES_AT_ONCE: usize = 64;
const BYTES_AT_ONCE: u32 = 32 * MIB;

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
    /// The rate at which it plays, such as 8Mbps [default: read from the file]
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
        let (options, sources) = (self.options()?, find_sources(&self.paths, &self.target)?);
        let client = cluster.client().await?;
        let uploader = Uploader::new(&client, &self.target.bucket, options, &sources);
        let outcome = interruptible(uploader.each(&sources, async |source| {
            let object = uploader.store(source).await?;
            uploader.print(if self.format.json { describe::to_json(&object).to_string() } else { summary(&object) })
        }))
        .await;
        client.close().await;
        outcome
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
    let copies = layout::copies_in_words(object.copies);
    format!("stored {}/{} ({}, {rate}, {copies})", object.bucket, object.key, format_bytes(object.size))
}

/// Stores sources in one bucket, under one progress bar.
pub(crate) struct Uploader {
    client: Client,
    bucket: String,
    options: PutOptions,
    bar: ProgressBar,
}

impl Uploader {
    pub(crate) fn new(client: &Client, bucket: &str, options: PutOptions, sources: &[Source]) -> Self {
        let bar = output::progress(sources.iter().map(|source| source.size).sum());
        Self { client: client.clone(), bucket: bucket.to_owned(), options, bar }
    }

    /// Runs `work` on as many sources at once as suits their sizes, until one fails.
    pub(crate) async fn each(&self, sources: &[Source], work: impl AsyncFn(&Source) -> Result<()>) -> Result<()> {
        let (budget, work) = (&Semaphore::new(BYTES_AT_ONCE as usize), &work);
        let all = stream::iter(sources).map(Ok).try_for_each_concurrent(FILES_AT_ONCE, |source| async move {
            let bytes = source.size.unwrap_or(u64::MAX).min(BYTES_AT_ONCE.into());
            let _share = budget.acquire_many(bytes as u32).await?;
            work(source).await
        });
        let outcome = all.await;
        self.bar.finish_and_clear();
        outcome
    }

    pub(crate) async fn store(&self, source: &Source) -> Result<ObjectInfo> {
        let (bar, shown) = (self.bar.clone(), AtomicU64::new(0));
        let advance = move |durable: u64| bar.inc(durable.saturating_sub(shown.fetch_max(durable, Ordering::Relaxed)));
        let options = self.options.clone().on_progress(advance);
        Ok(match &source.path {
            Some(path) => self.client.put_file(&self.bucket, &source.key, path, options).await?,
            None => self.client.put(&self.bucket, &source.key, tokio::io::stdin(), options).await?,
        })
    }

    pub(crate) fn skip(&self, source: &Source) {
        self.bar.inc(source.size.unwrap_or(0));
    }

    /// Prints above the bar. Files are stored whether or not anybody reads of it.
    pub(crate) fn print(&self, line: String) -> Result<()> {
        match self.bar.suspend(|| output::line(line)) {
            Err(error) if matches!(error.downcast_ref(), Some(Stop::OutputClosed)) => Ok(()),
            outcome => outcome,
        }
    }
}
