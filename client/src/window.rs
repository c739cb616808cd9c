//! Passes a recording's [`Window`] from its writer to the gateways, by way of the leader.

use std::{sync::Arc, time::Duration};

use capstan_media::live::Window;
use capstan_proto::{
    limits::{MAX_WINDOW_BYTES, MIB},
    v1::{self, windows_client::WindowsClient},
};
use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::{Object, ObjectInfo, Result, connection::Connection, leader::TIMEOUT};

/// How often a writer sends its window. A gateway reads what has been recorded since for itself.
pub const WINDOW_INTERVAL: Duration = Duration::from_secs(5);
/// A recording of up to this size is read from its beginning, if the leader has no window for it.
const SHORT_BYTES: u64 = 16 * MIB as u64;
/// The most that a writer keeps of its own bytes while it reads those of the writer before.
const MAX_BACKLOG_BYTES: usize = 32 * MIB as usize;

/// A window from which to read on, for a recording whose bytes end at the position `end`. It is the writer's last, or an empty
/// one if the recording is short.
pub async fn find_window(connection: &Connection, info: &ObjectInfo, end: u64) -> Result<Option<Window>> {
    let request = &v1::GetWindowRequest { bucket: info.bucket.clone(), recording_id: info.recording_id };
    let get = |channel| async move { WindowsClient::new(channel).get_window(request.clone()).await };
    let mut sent = Window::decode(connection.leader(TIMEOUT, get).await?.window);
    sent.iter_mut().for_each(|window| window.truncate(end));
    let sent = sent.filter(|window| !window.is_empty());
    Ok(sent.or_else(|| (end <= SHORT_BYTES).then(|| Window::new(0))).filter(|it| it.position() >= info.trimmed))
}

/// Keeps the window of a recording as it is written, and sends it to the leader until it is dropped.
pub(crate) struct WindowSender {
    state: Arc<Mutex<State>>,
    _task: AbortOnDropHandle<()>,
}

enum State {
    /// The writer appends, and the window has yet to reach its first byte, at `start`.
    Behind {
        start: u64,
        backlog: Vec<u8>,
    },
    Current(Box<Window>),
}

impl WindowSender {
    /// `info` describes what the recording held before this writer.
    pub(crate) fn start(connection: &Arc<Connection>, info: &ObjectInfo) -> Self {
        let state = Arc::new(Mutex::new(match info.trimmed + info.size {
            0 => State::Current(Box::new(Window::new(0))),
            start => State::Behind { start, backlog: Vec::new() },
        }));
        let task = tokio::spawn(keep_sending(connection.clone(), info.clone(), state.clone()));
        Self { state, _task: AbortOnDropHandle::new(task) }
    }

    /// Takes the next bytes of the recording, which end at the position `end`.
    pub(crate) fn push(&self, bytes: &[u8], end: u64) {
        let state = &mut *self.state.lock();
        match state {
            State::Current(window) if window.position() + bytes.len() as u64 == end => window.push(bytes),
            // Earlier bytes have been lost with their disks, so the positions in the window no longer hold.
            State::Current(window) => **window = Window::new(end),
            State::Behind { backlog, .. } => {
                backlog.extend_from_slice(bytes);
                if backlog.len() > MAX_BACKLOG_BYTES {
                    state.catch_up(None);
                }
            }
        }
    }
}

impl State {
    /// Goes on from a window that has reached this writer's first byte, or else begins to count segments afresh.
    fn catch_up(&mut self, earlier: Option<Window>) {
        if let Self::Behind { start, backlog } = self {
            let mut window = earlier.filter(|it| it.position() == *start).unwrap_or_else(|| Window::new(*start));
            window.push(backlog);
            *self = Self::Current(Box::new(window));
        }
    }
}

async fn keep_sending(connection: Arc<Connection>, info: ObjectInfo, state: Arc<Mutex<State>>) {
    if info.trimmed + info.size > 0 {
        let earlier = read_earlier(&connection, &info).await;
        state.lock().catch_up(earlier.ok().flatten());
    }
    loop {
        let window = match &*state.lock() {
            State::Current(window) if !window.is_empty() => Some(window.encode(MAX_WINDOW_BYTES)),
            _ => None,
        };
        if let Some(window) = window {
            let request =
                &v1::PutWindowRequest { bucket: info.bucket.clone(), recording_id: info.recording_id, window };
            let put = |channel| async move { WindowsClient::new(channel).put_window(request.clone()).await };
            if let Err(error) = connection.leader(TIMEOUT, put).await {
                tracing::debug!(%error, "cannot send a recording's window");
            }
        }
        sleep(WINDOW_INTERVAL).await;
    }
}

/// Brings the last writer's window up to the end of what it recorded.
async fn read_earlier(connection: &Arc<Connection>, info: &ObjectInfo) -> Result<Option<Window>> {
    let Some(mut window) = find_window(connection, info, info.trimmed + info.size).await? else { return Ok(None) };
    let mut reader = Object::hold(connection, info.clone())?.read(window.position() - info.trimmed..).await?;
    while let Some(bytes) = reader.chunk().await? {
        window.push(&bytes);
    }
    Ok(Some(window))
}
