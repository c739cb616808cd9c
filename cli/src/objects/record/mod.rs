//! `capstan record`.
//!
//! A `feed` reads standard input or a `camera` in a task of its own, so that a pause in the cluster does not hold the source
//! up. `files` writes what it gives to one recording, or cuts it into several.

mod address;
mod camera;
mod clock;
mod feed;
mod files;

use std::{
    io::{self, IsTerminal},
    time::Duration,
};

use anyhow::{Result, ensure};
use capstan_client::{BitRate, Client, RecordOptions, internal::content_type_for};
use capstan_media::live::{SIGNATURE_BYTES, is_transport_stream};
use capstan_proto::units::parse_duration;
use clap::Args;

use self::{address::Address, camera::Camera, feed::Feed, files::Files};
use crate::{cluster::Locator, exit::Stop, output::Format, signals::Signals, values::Place};

const TRANSPORT_STREAM: &str = "video/mp2t";

const EXAMPLES: &str = "\
Examples:
  capstan record rtsp://admin@10.0.0.50/main cameras/door/ --bitrate 4Mbps --segment 1h
  ffmpeg -i srt://10.0.0.60:9000 -c copy -f mpegts - | capstan record - live/match.ts --bitrate 12Mbps

A camera's password is in its URL, or else in $CAPSTAN_RTSP_PASSWORD.
It runs until the input ends, or until Ctrl-C or SIGTERM. Recording to the same key again appends.";

/// Record a camera or a live feed, which can be played while it grows
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Record {
    /// An RTSP camera's URL, or - for stdin
    #[arg(value_name = "SOURCE")]
    source: String,
    /// Where to record it
    #[arg(value_name = "BUCKET/KEY")]
    target: Place,
    /// The highest rate at which it comes, such as 4Mbps. The disks' time for that is reserved
    #[arg(long, value_name = "RATE")]
    bitrate: BitRate,
    /// Begin a new file at the first key frame after each such time, such as 1h. The files' names end with the time in UTC
    #[arg(long, value_name = "TIME", value_parser = file_length)]
    segment: Option<Duration>,
    #[command(flatten)]
    format: Format,
}

impl Record {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let address = (self.source != "-").then(|| Address::parse(&self.source)).transpose()?;
        if address.is_none() && io::stdin().is_terminal() {
            return Err(Stop::usage("pipe a feed in, as in `ffmpeg ... -f mpegts - | capstan record - ...`"));
        }
        let (target, options) = (self.target()?, self.options(address.is_some())?);
        let client = cluster.client().await?;
        let outcome = self.record(&client, address, target, options).await;
        client.close().await;
        outcome
    }

    async fn record(
        &self,
        client: &Client,
        address: Option<Address>,
        target: Place,
        options: RecordOptions,
    ) -> Result<()> {
        let mut signals = Signals::catch()?;
        let begin = async {
            let feed = match address {
                Some(address) => Feed::of_camera(Camera::connect(address).await?),
                None => self.standard_input().await?,
            };
            anyhow::Ok((feed, Files::begin(client, target, options, self.segment, self.format).await?))
        };
        let (mut feed, mut files) = tokio::select! {
            begun = begin => begun?,
            stop = signals.next() => return Err(stop.into()),
        };
        let stopping = feed.stopping();
        let copy = async {
            let outcome = async {
                while let Some(event) = feed.next().await? {
                    files.take(event).await?;
                }
                Ok(())
            };
            // What has been recorded is finished even after a failure, whose error then comes first.
            let outcome: Result<()> = outcome.await;
            outcome.and(files.finish().await)
        };
        // The first signal ends the feed. A second one does not wait for the cluster.
        let interrupt = async {
            signals.next().await;
            stopping.cancel();
            signals.next().await
        };
        tokio::select! {
            outcome = copy => outcome,
            stop = interrupt => Err(stop.into()),
        }
    }

    async fn standard_input(&self) -> Result<Feed> {
        let mut feed = Feed::of_stdin();
        if self.segment.is_some() {
            let head = feed.peek(SIGNATURE_BYTES).await?;
            if !is_transport_stream(&head) {
                let advice = "pipe it through `ffmpeg -i - -c copy -f mpegts -`";
                return Err(Stop::usage(format!(
                    "--segment cuts only MPEG-TS, and this is {}; {advice}",
                    container(&head)
                )));
            }
        }
        Ok(feed)
    }

    fn target(&self) -> Result<Place> {
        let refuse = |why: &str| Stop::usage(format!("{} {why}", self.target.quoted()));
        let target = self.target.tidied().ok_or_else(|| refuse("leads out of the bucket; leave out the .."))?;
        if target.is_folder() && self.segment.is_none() {
            return Err(refuse("is a folder; add a file's name, or --segment"));
        }
        Ok(target)
    }

    fn options(&self, is_camera: bool) -> Result<RecordOptions> {
        let options = RecordOptions::new(self.bitrate);
        if !is_camera && self.segment.is_none() {
            return Ok(options);
        }
        let implied = content_type_for(&self.target.key);
        if implied != TRANSPORT_STREAM && (implied.starts_with("video/") || implied.starts_with("audio/")) {
            return Err(Stop::usage(format!("{} would hold MPEG-TS; end its name with .ts", self.target.quoted())));
        }
        Ok(options.content_type(TRANSPORT_STREAM))
    }
}

/// Names the container of a feed that is not a plain transport stream.
fn container(head: &[u8]) -> &'static str {
    match head {
        [] => "empty",
        [0x1A, 0x45, 0xDF, 0xA3, ..] => "Matroska or WebM",
        [_, _, _, _, b'f', b't', b'y', b'p', ..] => "MP4",
        [b'F', b'L', b'V', ..] => "FLV",
        [b'O', b'g', b'g', b'S', ..] => "Ogg",
        [b'R', b'I', b'F', b'F', ..] => "WAV or AVI",
        [_, _, _, _, 0x47, ..] => "M2TS",
        _ => "something else",
    }
}

fn file_length(text: &str) -> Result<Duration> {
    let time = parse_duration(text)?;
    ensure!(time >= Duration::from_secs(1), "a file must play for at least 1s");
    Ok(time)
}
