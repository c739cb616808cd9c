//! Writes a line of JSON for each response, once it has ended.
//!
//! A thread of its own does the writing, and lines are dropped if it falls behind, so a slow disk holds up no viewer.
//! Links' tokens and query strings are left out, since they grant access.

use std::{
    fs::{self, File},
    io::{self, Write},
    net::IpAddr,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::mpsc::{Receiver, SyncSender, sync_channel},
    time::{Instant, SystemTime},
};

use http::{StatusCode, header, request::Parts};
use serde::Serialize;

use crate::{meters, viewings::user_agent};

const MAX_QUEUED_LINES: usize = 4096;
const MAX_PATH_CHARS: usize = 4096;
const MAX_RANGE_CHARS: usize = 100;

pub(crate) struct AccessLog(SyncSender<Line>);

#[derive(Serialize)]
struct Line {
    time: String,
    address: IpAddr,
    method: String,
    path: String,
    range: Option<String>,
    status: u16,
    sent_bytes: u64,
    duration_ms: u64,
    user_agent: String,
    request_id: String,
}

/// A response that is under way. Dropping it writes its line.
pub(crate) struct Record {
    line: Option<Line>,
    began: Instant,
    log: SyncSender<Line>,
}

impl AccessLog {
    pub(crate) fn open(path: PathBuf) -> io::Result<Self> {
        let (file, (sender, lines)) = (open(&path)?, sync_channel(MAX_QUEUED_LINES));
        std::thread::Builder::new().name("access-log".into()).spawn(move || write_lines(&path, file, &lines))?;
        Ok(Self(sender))
    }

    /// The status stays 499, as in nginx, if the viewer hangs up before there is a response.
    pub(crate) fn begin(&self, request: &Parts, request_id: &str, path: &str, address: IpAddr) -> Record {
        let range = request.headers.get(header::RANGE).map(|range| String::from_utf8_lossy(range.as_bytes()));
        let line = Line {
            time: humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
            address,
            method: request.method.as_str().chars().take(MAX_RANGE_CHARS).collect(),
            path: path.chars().take(MAX_PATH_CHARS).collect(),
            range: range.map(|range| range.chars().take(MAX_RANGE_CHARS).collect()),
            status: 499,
            sent_bytes: 0,
            duration_ms: 0,
            user_agent: user_agent(&request.headers),
            request_id: request_id.to_owned(),
        };
        Record { line: Some(line), began: Instant::now(), log: self.0.clone() }
    }
}

impl Record {
    pub(crate) fn note_status(&mut self, status: StatusCode) {
        self.line.iter_mut().for_each(|line| line.status = status.as_u16());
    }

    pub(crate) fn note_sent(&mut self, bytes: usize) {
        self.line.iter_mut().for_each(|line| line.sent_bytes += bytes as u64);
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let line = self.line.take().map(|line| Line { duration_ms: self.began.elapsed().as_millis() as u64, ..line });
        if line.is_some_and(|line| self.log.try_send(line).is_err()) {
            metrics::counter!(meters::DROPPED_LOG_LINES).increment(1);
        }
    }
}

/// Viewers' addresses are not for every user of the machine to read.
fn open(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).mode(0o640).open(path)
}

fn write_lines(path: &Path, mut file: File, lines: &Receiver<Line>) {
    let mut is_failing = false;
    while let Ok(first) = lines.recv() {
        let (mut text, mut count) = (Vec::new(), 0);
        for line in [first].into_iter().chain(lines.try_iter().take(MAX_QUEUED_LINES)) {
            serde_json::to_writer(&mut text, &line).expect("a line has only text and numbers");
            text.push(b'\n');
            count += 1;
        }
        let written = reopen_if_moved(path, &mut file).and_then(|()| file.write_all(&text));
        if let Err(error) = &written {
            metrics::counter!(meters::DROPPED_LOG_LINES).increment(count);
            if !is_failing {
                tracing::warn!(%error, "cannot write the access log {}; its lines are being dropped", path.display());
            }
        }
        is_failing = written.is_err();
    }
}

/// Follows a rotation, in which the file is renamed or removed.
fn reopen_if_moved(path: &Path, file: &mut File) -> io::Result<()> {
    let identity = |metadata: fs::Metadata| (metadata.dev(), metadata.ino());
    if fs::metadata(path).map(identity).ok() != Some(identity(file.metadata()?)) {
        *file = open(path)?;
    }
    Ok(())
}
