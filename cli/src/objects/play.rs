//! `capstan play`.

use std::{
    io::{self, IsTerminal},
    time::Duration,
};

use anyhow::Result;
use capstan_client::{Bytes, Object, PlayOptions, PlayStats, Player};
use capstan_proto::units::{format_bytes, parse_duration};
use clap::Args;
use serde_json::json;

use super::{play_live, sink::Sink};
use crate::{
    cluster::Locator,
    exit::Stop,
    output::{self, Format},
    signals::interruptible,
    values::Place,
};

const EXAMPLES: &str = "\
Examples:
  capstan play media/film.mkv | ffplay -
  capstan play media/match.ts --from 45m --wait 30s | mpv -
  capstan play media/match.ts --from 45m --speed -4 | ffplay -
  capstan play cameras/door.ts --live | ffplay -

Start-up time and stalls are reported on stderr.";

/// Enough bytes to recognise a container, which for MPEG-TS takes the starts of three packets.
const HEAD_BYTES: u64 = 512;

/// Play an object to stdout, as a stream that is kept on time
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Play {
    /// The object
    #[arg(value_name = "BUCKET/KEY", value_parser = Place::object)]
    object: Place,
    /// Start on the key frame at or before this time, such as 90s or 1:30. Players can enter MPEG-TS, MP3 and AAC midway; for others, seek in the URL
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    from: Option<Duration>,
    /// Fast forward (2 to 64) or rewind (-1 to -64), by playing one piece in so many. Rewind starts at --from or the end
    #[arg(long, value_name = "N", default_value_t = 1, allow_negative_numbers = true)]
    speed: i32,
    /// Join a recording that is growing at its next key frame, and not at its beginning
    #[arg(long, conflicts_with_all = ["from", "speed"])]
    live: bool,
    /// If the cluster is full, wait in line for up to this long
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    wait: Option<Duration>,
    #[command(flatten)]
    format: Format,
}

impl Play {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        if io::stdout().is_terminal() {
            return Err(Stop::usage("media would garble the terminal; pipe it to a player, as in `| ffplay -`"));
        }
        let client = cluster.client().await?;
        let outcome = interruptible(async {
            let Place { bucket, key } = self.object.find_object(&client).await?;
            let object = client.open(&bucket, &key).await?;
            if object.info().is_recording && self.speed == 1 {
                let start = if self.live { None } else { Some(self.from.unwrap_or_default()) };
                return play_live::run(&client, &object, start, self.wait.unwrap_or_default(), self.format).await;
            } else if self.live {
                return Err(Stop::usage(format!("{} is not being recorded; leave out --live", self.object.quoted())));
            }
            let mut options = PlayOptions::new().speed(self.speed).wait(self.wait.unwrap_or_default());
            if let Some(offset) = self.offset(&object).await? {
                options = options.start_at(offset);
            }
            let player = object.play(options).await?;
            if self.speed != 1 && needs_header(&head(&object).await?) {
                output::note(
                    "warning: players cannot decode this container in pieces; --speed suits MPEG-TS, MP3 and AAC",
                );
            }
            if let worst @ 1.. = player.worst_slot_wait().as_millis() {
                self.note(format_args!("waiting at most {worst} ms for a time slot"));
            }
            if object.info().bit_rate.is_none() {
                self.note("note: it has no bit rate, so it plays with no promise; store it with --bitrate for one");
            }
            Playback { player, play: &self }.run().await
        })
        .await;
        client.close().await;
        outcome
    }

    async fn offset(&self, object: &Object) -> Result<Option<u64>> {
        let Some(time) = self.from.filter(|time| !time.is_zero()) else { return Ok(self.from.map(|_| 0)) };
        let (info, name) = (object.info(), self.object.quoted());
        let no_rate = || Stop::usage(format!("{name} has no bit rate, so no times; store it with --bitrate"));
        info.bit_rate.ok_or_else(no_rate)?;
        let offset = object.start_offset(time).await?;
        if offset >= info.size {
            let length = output::clock(info.duration.unwrap_or_default());
            return Err(Stop::usage(format!("{name} ends at {length}; give --from an earlier time")));
        }
        let head = head(object).await?;
        if self.speed == 1 && needs_header(&head) {
            output::note(format_args!(
                "warning: players cannot decode this container without its start, which --from leaves out; \
                 to watch it, give `ffplay -ss {}` the address from `capstan url`",
                time.as_secs_f64()
            ));
        }
        Ok(Some(offset - offset % packet_bytes(&head)))
    }

    fn note(&self, text: impl std::fmt::Display) {
        if !self.format.json {
            output::note(text);
        }
    }
}

/// A stream that is playing. Dropping it prints the summary, so that appears even after an error or a signal.
struct Playback<'a> {
    player: Player,
    play: &'a Play,
}

impl Playback<'_> {
    async fn run(mut self) -> Result<()> {
        let sink = Sink::stdout()?;
        let mut reported = PlayStats::default();
        while let Some(bytes) = self.player.chunk().await? {
            let stats = self.player.stats();
            if let (None, Some(startup)) = (reported.startup, stats.startup) {
                self.play.note(format_args!("started in {} ms", startup.as_millis()));
            }
            if stats.stalls > reported.stalls {
                self.play.note(format_args!(
                    "stalled for {} ms",
                    stats.stalled.saturating_sub(reported.stalled).as_millis()
                ));
            }
            reported = stats;
            sink.write(bytes).await?;
        }
        Ok(())
    }
}

impl Drop for Playback<'_> {
    fn drop(&mut self) {
        let PlayStats { startup, slot_wait, stalls, stalled, bytes, .. } = self.player.stats();
        if self.play.format.json {
            output::note(json!({
                "startup_seconds": startup.map(|time| time.as_secs_f64()),
                "slot_wait_seconds": slot_wait.as_secs_f64(),
                "worst_slot_wait_seconds": self.player.worst_slot_wait().as_secs_f64(),
                "stalls": stalls,
                "stalled_seconds": stalled.as_secs_f64(),
                "bytes": bytes,
            }));
        } else if startup.is_some() {
            output::note(format_args!("played {} with {}", format_bytes(bytes), output::counted(stalls, "stall")));
        }
    }
}

async fn head(object: &Object) -> Result<Bytes> {
    Ok(object.read(..HEAD_BYTES).await?.bytes().await?)
}

/// Whether this is a container that cannot be decoded without its start: MP4, MOV, Matroska, WebM, FLAC, Ogg, WAV or
/// AVI.
fn needs_header(head: &[u8]) -> bool {
    matches!(head.get(4..8), Some(b"ftyp" | b"moov" | b"mdat" | b"wide"))
        || matches!(head.get(..4), Some(b"\x1a\x45\xdf\xa3" | b"fLaC" | b"OggS" | b"RIFF"))
}

/// The length of an MPEG-TS packet, bare or with a time stamp before it; 1 for anything else.
fn packet_bytes(head: &[u8]) -> u64 {
    let is_in_sync = |&(first, length): &(usize, usize)| (0..3).all(|n| head.get(first + n * length) == Some(&0x47));
    [(0, 188), (4, 192)].into_iter().find(is_in_sync).map_or(1, |(_, length)| length as u64)
}
