//! `capstan get`.

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
};

use anyhow::Result;
use clap::Args;
use futures::StreamExt;
use indicatif::ProgressBar;

use super::sink::Sink;
use crate::{cluster::Locator, exit::Stop, output, signals::interruptible, values::Place};

/// Chunks are written in batches, because a write goes to another thread and back, which costs more than receiving one
/// chunk does.
const CHUNKS_FOR_A_WRITE: usize = 32;

/// Download an object, on the disk time that viewers leave
#[derive(Args)]
#[command(after_help = "Examples:\n  capstan get media/film.mp4 .\n  capstan get media/film.mp4 - | sha256sum")]
pub(crate) struct Get {
    /// The object
    #[arg(value_name = "BUCKET/KEY", value_parser = Place::object)]
    object: Place,
    /// A file, which appears only once it is whole; a folder to put it in; or - for stdout
    #[arg(value_name = "FILE")]
    destination: PathBuf,
}

impl Get {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let path = self.path()?;
        let client = cluster.client().await?;
        let Place { bucket, key } = self.object.find_object(&client).await?;
        let reader = client.read(&bucket, &key, ..).await?;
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
        .await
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
            None | Some("" | "." | "..") => {
                Err(Stop::usage(format!("{} does not end in a file name; name the file", self.object.quoted())))
            }
            Some(name) => Ok(Some(self.destination.join(name))),
        }
    }
}
