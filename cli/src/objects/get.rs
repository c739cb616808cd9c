//! `capstan get`.

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
};

use anyhow::Result;
use clap::Args;
use futures::StreamExt;
use indicatif::ProgressBar;

use super::{
    object_json,
    sink::{CHUNKS_FOR_A_WRITE, Sink},
    sync::download_folder,
};
use crate::{
    cluster::Locator,
    exit::Stop,
    output::{self, Format},
    signals::interruptible,
    values::Place,
};

const EXAMPLES: &str = "\
Examples:
  capstan get media/film.mp4 .
  capstan get media/film.mp4 - | sha256sum
  capstan get --recursive media/show/ show";

/// Download an object or a folder, on the disk time that viewers leave
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Get {
    /// The object, or with --recursive the folder or bucket
    #[arg(value_name = "BUCKET/KEY")]
    object: Place,
    /// A file, which appears only once it is whole; a folder to put it in; or - for stdout
    #[arg(value_name = "FILE")]
    destination: PathBuf,
    /// Download what is in a folder into the folder FILE, and skip what is there already
    #[arg(short, long)]
    recursive: bool,
    #[command(flatten)]
    format: Format,
}

impl Get {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        if self.destination.as_os_str() == "-" && (self.recursive || self.format.json) {
            return Err(Stop::usage("with --recursive or --json, stdout is for the report; name a file or a folder"));
        }
        if self.recursive {
            return download_folder(cluster, self.object, self.destination, self.format).await;
        }
        if self.object.key.is_empty() {
            let bucket = &self.object.bucket;
            return Err(Stop::usage(format!(
                "{bucket:?} names no object: use BUCKET/KEY, or --recursive for all of it"
            )));
        }
        let path = self.path()?;
        let client = cluster.client().await?;
        let Place { bucket, key } = self.object.find_object(&client).await?;
        let reader = client.read(&bucket, &key, ..).await?;
        let description = object_json::to_json(reader.info());
        let shares_terminal = path.is_none() && io::stdout().is_terminal();
        let bar = if shares_terminal { ProgressBar::hidden() } else { output::progress(Some(reader.remaining())) };
        interruptible(async {
            let sink = match path {
                Some(path) => Sink::create(path).await?,
                None => Sink::stdout()?,
            };
            let mut batches = reader.ready_chunks(CHUNKS_FOR_A_WRITE);
            while let Some(batch) = batches.next().await {
                // The chunks before a failure are written first, so that a pipe gets all the bytes that could be read.
                let sound: Vec<_> = batch.iter().map_while(|chunk| chunk.as_ref().ok().cloned()).collect();
                bar.inc(sound.iter().map(|chunk| chunk.len() as u64).sum());
                sink.write_all(sound).await?;
                batch.into_iter().try_for_each(|chunk| chunk.map(drop))?;
            }
            sink.finish().await
        })
        .await?;
        self.format.print(description, [])
    }

    /// The file to write, or `None` for stdout.
    fn path(&self) -> Result<Option<PathBuf>> {
        let text = self.destination.as_os_str();
        if text == "-" {
            return Ok(None);
        }
        if !self.destination.is_dir() && !text.as_encoded_bytes().ends_with(b"/") {
            return Ok(Some(self.destination.clone()));
        }
        // Only the key's last part is used, so that no key can lead out of the folder.
        match self.object.key.rsplit('/').next() {
            None | Some("" | "." | "..") => Err(Stop::usage(format!(
                "{} does not end in a file name; name the file, or use --recursive",
                self.object.quoted()
            ))),
            Some(name) => Ok(Some(self.destination.join(name))),
        }
    }
}
