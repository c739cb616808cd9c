//! Writes a feed to one recording, or with `--segment` to one after another.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, anyhow};
use capstan_client::{Client, Error, RecordOptions, Recorder};
use capstan_media::live::{Piece, Splitter};
use capstan_proto::units::format_bytes;
use tokio::{io::AsyncWriteExt, time::timeout};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::camera::Event;
use crate::{
    objects::object_json,
    output::{self, Format},
    values::Place,
};

/// If the next file cannot be begun, the present one goes on for this long before that is tried again.
const RETRY_AFTER: Duration = Duration::from_secs(30);
/// How long a live feed is held up at a cut, and the most that any other is held up longer.
const CUT_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_GAINED: Duration = Duration::from_secs(10);

pub(super) struct Files {
    client: Client,
    options: RecordOptions,
    format: Format,
    recorder: Recorder,
    cutting: Option<(Splitter, Names)>,
    file_length: Duration,
    file_began: Instant,
    /// The next file, if a cut has been put off while that is being begun.
    next: Option<AbortOnDropHandle<Result<Recorder>>>,
    /// The finishing of the file before, and how many could not be finished.
    finishing: TaskTracker,
    unfinished: Arc<AtomicU64>,
}

/// Names files by the time at which they begin.
struct Names {
    target: Place,
    last: SystemTime,
}

impl Files {
    pub(super) async fn begin(
        client: &Client,
        target: Place,
        options: RecordOptions,
        file_length: Option<Duration>,
        format: Format,
    ) -> Result<Self> {
        let names = Names { target: target.clone(), last: SystemTime::UNIX_EPOCH };
        let mut cutting = file_length.map(|length| (Splitter::new(length), names));
        let place = cutting.as_mut().map_or(target, |(_, names)| names.next(SystemTime::now()));
        let recorder = client.record(&place.bucket, &place.key, options.clone()).await.map_err(explain_refusal)?;
        if !format.json {
            let verb = if recorder.info().size > 0 { "appending to" } else { "recording" };
            output::note(format_args!("{verb} {place}"));
        }
        // Only a tracker that is closed can be waited for. It still takes tasks.
        let finishing = TaskTracker::new();
        finishing.close();
        Ok(Self {
            client: client.clone(),
            options,
            format,
            recorder,
            cutting,
            file_length: file_length.unwrap_or_default(),
            file_began: Instant::now(),
            next: None,
            finishing,
            unfinished: Arc::default(),
        })
    }

    pub(super) async fn take(&mut self, event: Event) -> Result<()> {
        let pieces = match (event, &mut self.cutting) {
            (Event::Bytes(bytes), Some((splitter, _))) => splitter.push(&bytes),
            (Event::Bytes(bytes), None) => vec![Piece::Bytes(bytes)],
            (Event::Gap(length), cutting) => {
                cutting.iter_mut().for_each(|(splitter, _)| splitter.note_gap(length));
                self.recorder.note_gap(length);
                return Ok(());
            }
        };
        for piece in pieces {
            match piece {
                Piece::Bytes(bytes) => write(&mut self.recorder, &bytes).await?,
                Piece::Cut => self.cut().await,
            }
        }
        Ok(())
    }

    /// Goes on in a new file, under the same reservation. No frame is worth losing for a cut, so if that file is not there
    /// soon, the cut is put off.
    async fn cut(&mut self) {
        let (splitter, names) = self.cutting.as_mut().expect("only a splitter cuts");
        // A feed that has come faster than it plays can wait for as long as it has gained.
        let gained = self.file_length.saturating_sub(self.file_began.elapsed()).min(MAX_GAINED);
        let time_limit = if self.next.is_some() { Duration::ZERO } else { CUT_TIMEOUT + gained };
        let next = self.next.get_or_insert_with(|| {
            let (client, earlier) = (self.client.clone(), self.finishing.clone());
            let (place, options) = (names.next(SystemTime::now()), self.options.clone().follows(&self.recorder));
            AbortOnDropHandle::new(tokio::spawn(async move {
                // A reservation is handed on only once the file that had it before is finished.
                earlier.wait().await;
                let begun = client.record(&place.bucket, &place.key, options).await;
                begun.with_context(|| format!("cannot begin {place}"))
            }))
        });
        let Ok(begun) = timeout(time_limit, next).await else { return splitter.cut_within(Duration::ZERO) };
        self.next = None;
        match begun.map_err(anyhow::Error::from).flatten() {
            Ok(next) => {
                let (last, format) = (std::mem::replace(&mut self.recorder, next), self.format);
                let (name, unfinished) =
                    (format!("{}/{}", last.info().bucket, last.info().key), self.unfinished.clone());
                self.file_began = Instant::now();
                self.finishing.spawn(async move {
                    if let Err(error) = finish(last, format).await {
                        output::note(format_args!("warning: cannot finish {name}: {error}"));
                        unfinished.fetch_add(1, Relaxed);
                    }
                });
            }
            Err(error) => {
                output::note(format_args!("warning: {error:#}; the present file goes on"));
                splitter.cut_within(RETRY_AFTER);
            }
        }
    }

    pub(super) async fn finish(mut self) -> Result<()> {
        self.next = None;
        let held = self.cutting.as_mut().map(|(splitter, _)| splitter.finish()).unwrap_or_default();
        let written = write(&mut self.recorder, &held).await;
        self.finishing.wait().await;
        written.and(finish(self.recorder, self.format).await)?;
        match self.unfinished.load(Relaxed) {
            0 => Ok(()),
            count => Err(anyhow!("could not finish {}; each is named above", output::counted(count, "earlier file"))),
        }
    }
}

async fn write(recorder: &mut Recorder, bytes: &[u8]) -> Result<()> {
    // The library's own error decides the exit code.
    recorder.write_all(bytes).await.map_err(|error| error.downcast::<Error>().map_or_else(Into::into, Into::into))
}

async fn finish(recorder: Recorder, format: Format) -> Result<()> {
    let object = recorder.finish().await?;
    let summary = format!("recorded {}/{} ({})", object.bucket, object.key, format_bytes(object.size));
    format.print(object_json::to_json(&object), [summary])
}

/// The usual advice for a full cluster is to wait in line, which a recording cannot do.
fn explain_refusal(error: Error) -> anyhow::Error {
    match error {
        Error::NoRoom { .. } => {
            let line = format!("{error}; try again later, or at a lower --bitrate");
            anyhow::Error::from(error).context(line)
        }
        error => error.into(),
    }
}

impl Names {
    /// Each name sorts after the last, even if the clock has gone back or the feed comes faster than it plays.
    fn next(&mut self, now: SystemTime) -> Place {
        self.last = now.max(self.last + Duration::from_secs(1));
        // Windows and macOS allow no colon in the name of a file.
        let (time, key) = (output::date(self.last).replace(':', "-"), &self.target.key);
        let dash = if self.target.is_folder() { "" } else { "-" };
        self.target.with_key(format!("{}{dash}{time}.ts", key.strip_suffix(".ts").unwrap_or(key)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_rise_even_if_the_clock_does_not() {
        let now = humantime::parse_rfc3339("2027-01-02T14:00:00Z").unwrap();
        for (target, start) in
            [("cams", ""), ("cams/door/", "door/"), ("cams/door.ts", "door-"), ("cams/door", "door-")]
        {
            let mut names = Names { target: target.parse().unwrap(), last: SystemTime::UNIX_EPOCH };
            assert_eq!(names.next(now).key, format!("{start}2027-01-02T14-00-00Z.ts"));
            assert_eq!(names.next(SystemTime::UNIX_EPOCH).key, format!("{start}2027-01-02T14-00-01Z.ts"));
        }
    }
}
