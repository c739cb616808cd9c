//! Keeps the window of each recording that is being watched as live HLS.
//!
//! It begins as the writer's, which the leader passes on. From then on one task reads the recording for all its viewers, so a
//! segment is listed as soon as it is whole, and with no leader too.

use std::{
    collections::HashMap,
    ops::Range,
    sync::{Arc, Weak},
    time::Duration,
};

use capstan_client::{
    Client, Error, ObjectInfo, RecordingInfo,
    internal::{LiveCursor, RecordingName, WINDOW_INTERVAL, blocking, connection, find_window},
};
use capstan_media::{
    Indexer,
    live::{SIGNATURE_BYTES, Segment, Sequence, Window, is_transport_stream},
};
use parking_lot::Mutex;
use tokio::{
    sync::{OnceCell, watch},
    time::{Instant, sleep, timeout},
};

use crate::{packages::Plan, problem::Problem};

/// A window is kept up for this long after the last request for it.
const IDLE_LIFE: Duration = Duration::from_secs(60);
/// How long a request waits for a recording's first segment.
const FIRST_SEGMENT_TIMEOUT: Duration = Duration::from_secs(20);
/// A player may refuse a live playlist with fewer segments, as Chromium does. A young recording has this long to get them.
const LEAST_SEGMENTS: usize = 3;
const LEAST_SEGMENTS_TIMEOUT: Duration = Duration::from_secs(8);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const MAX_WINDOWS: usize = 4096;
/// This much of a segment is read to find the codecs.
const SAMPLE_BYTES: u64 = 2 << 20;
const NOT_A_TRANSPORT_STREAM: &str = "it is still being recorded, and until that ends only MPEG-TS is read";

pub(crate) struct Windows {
    client: Client,
    /// By the recording's id. Each is kept alive by its task.
    windows: Mutex<HashMap<u64, Weak<LiveWindow>>>,
}

/// The latest segments of one recording.
pub(crate) struct LiveWindow {
    pub(crate) name: RecordingName,
    state: watch::Sender<State>,
    used_at: Mutex<Instant>,
    plan: OnceCell<Plan>,
}

enum State {
    /// The window has yet to reach the newest bytes, or has no segment.
    Starting,
    Growing(Window),
    Ended(Window),
    Failed(Problem),
}

/// What a playlist lists.
pub(crate) struct Listing {
    /// See [`Window::origin`].
    pub(crate) origin: u64,
    pub(crate) first: Sequence,
    pub(crate) segments: Vec<Segment>,
    pub(crate) has_ended: bool,
}

impl Windows {
    pub(crate) fn new(client: Client) -> Self {
        Self { client, windows: Mutex::default() }
    }

    /// The window of a recording. The leader is not asked if it is here already.
    pub(crate) async fn of(&self, info: &ObjectInfo) -> Result<Arc<LiveWindow>, Problem> {
        let find = |windows: &HashMap<u64, Weak<LiveWindow>>| {
            let found = windows.get(&info.recording_id)?.upgrade().filter(|window| window.is_of(info));
            found.inspect(|window| *window.used_at.lock() = Instant::now())
        };
        if let Some(window) = find(&self.windows.lock()) {
            return Ok(window);
        }
        let recording = match self.client.recording(&info.bucket, &info.key).await {
            Ok(recording) if recording.id == info.recording_id => recording,
            Ok(_) | Err(Error::Invalid(_)) => return Err(Problem::NoSuchPart),
            Err(error) => return Err(error.into()),
        };
        let mut windows = self.windows.lock();
        if let Some(window) = find(&windows) {
            return Ok(window);
        }
        windows.retain(|_, window| window.strong_count() > 0);
        if windows.len() >= MAX_WINDOWS {
            return Err(Problem::NoRoom { retry_after: IDLE_LIFE });
        }
        let window = Arc::new(LiveWindow {
            name: RecordingName::of(&recording),
            state: watch::Sender::new(State::Starting),
            used_at: Mutex::new(Instant::now()),
            plan: OnceCell::new(),
        });
        windows.insert(recording.id, Arc::downgrade(&window));
        tokio::spawn(window.clone().run(self.client.clone(), recording));
        Ok(window)
    }
}

impl LiveWindow {
    /// Whether it still serves for its recording, which may have been renamed or appended to.
    fn is_of(&self, info: &ObjectInfo) -> bool {
        let is_current = match &*self.state.borrow() {
            State::Starting | State::Growing(_) => true,
            State::Ended(window) => !info.is_recording && window.position() == info.trimmed + info.size,
            State::Failed(_) => false,
        };
        is_current && (&self.name.bucket, &self.name.key) == (&info.bucket, &info.key)
    }

    /// The segments that are still stored, of a recording whose first `trimmed` bytes have been deleted.
    pub(crate) async fn listing(&self, trimmed: u64) -> Result<Listing, Problem> {
        let mut states = self.state.subscribe();
        let started = timeout(FIRST_SEGMENT_TIMEOUT, states.wait_for(|state| !matches!(state, State::Starting))).await;
        let state = started.map_err(|_| Problem::NoSegmentYet)?.expect("this has the sender");
        let (window, has_ended) = match &*state {
            State::Growing(window) => (window, false),
            State::Ended(window) => (window, true),
            State::Failed(problem) => return Err(problem.clone()),
            State::Starting => unreachable!("it has been waited for"),
        };
        let (first, segments) = window.segments_from(trimmed, has_ended);
        Ok(Listing { origin: window.origin(), first, segments, has_ended })
    }

    /// Waits a while for a young recording to have enough segments for any player.
    pub(crate) async fn await_enough_segments(&self) {
        let has_enough = |state: &State| match state {
            State::Starting => false,
            State::Growing(window) => window.len() >= LEAST_SEGMENTS,
            State::Ended(_) | State::Failed(_) => true,
        };
        let _ = timeout(LEAST_SEGMENTS_TIMEOUT, self.state.subscribe().wait_for(has_enough)).await;
    }

    /// The segment that has these bytes. A player may ask for it a moment before this gateway has read its end.
    pub(crate) async fn segment(&self, range: Range<u64>) -> Result<Segment, Problem> {
        let is_decided = |state: &State| match state {
            State::Starting => false,
            State::Growing(window) => {
                window.position() >= range.end.saturating_add(SAMPLE_BYTES) || window.segment(&range).is_some()
            }
            State::Ended(_) | State::Failed(_) => true,
        };
        let mut states = self.state.subscribe();
        let decided = timeout(FIRST_SEGMENT_TIMEOUT, states.wait_for(is_decided)).await;
        match &*decided.map_err(|_| Problem::NoSuchPart)?.expect("this has the sender") {
            State::Growing(window) | State::Ended(window) => window.segment(&range).ok_or(Problem::NoSuchPart),
            State::Failed(problem) => Err(problem.clone()),
            State::Starting => unreachable!("it has been waited for"),
        }
    }

    /// Describes the tracks, by the segment that was the newest when this was first called.
    pub(crate) async fn plan(&self, client: &Client, info: &ObjectInfo) -> Result<&Plan, Problem> {
        let describe = || async {
            let Segment { range, tables, .. } =
                self.listing(info.trimmed).await?.segments.pop().ok_or(Problem::NoSegmentYet)?;
            let sample = self.read(client, range.start, (range.end - range.start).min(SAMPLE_BYTES)).await?;
            let mut info = info.clone();
            info.size = (tables.len() + sample.len()) as u64;
            let plan = blocking(move || {
                let mut indexer = Indexer::new();
                indexer.push([&tables[..], &sample].concat().into());
                Plan::new(indexer.finish().as_ref(), &info)
            });
            plan.await.ok_or(Problem::Unreadable)
        };
        self.plan.get_or_try_init(describe).await
    }

    async fn read(&self, client: &Client, position: u64, bytes: u64) -> Result<Vec<u8>, Problem> {
        let (mut cursor, mut all) = (LiveCursor::new(client, self.name.clone(), position, None), Vec::new());
        while let Some(chunk) = cursor.chunk(position + bytes).await? {
            all.extend_from_slice(&chunk);
        }
        Ok(all)
    }

    async fn run(self: Arc<Self>, client: Client, recording: RecordingInfo) {
        tokio::select! {
            Err(problem) = self.keep_up(&client, recording) => drop(self.state.send_replace(State::Failed(problem))),
            () = self.until_idle() => {}
        }
    }

    async fn until_idle(&self) {
        while self.used_at.lock().elapsed() < IDLE_LIFE {
            sleep(IDLE_LIFE / 10).await;
        }
    }

    /// Reads the recording until it ends.
    async fn keep_up(&self, client: &Client, recording: RecordingInfo) -> Result<(), Problem> {
        let mut window = self.first_window(client, &recording).await?;
        let mut cursor = LiveCursor::new(client, self.name.clone(), window.position(), None);
        // A playlist must not be older than one that another gateway has given.
        while window.is_empty() || window.position() < recording.end {
            let Some(bytes) = next(&mut cursor).await? else {
                self.state.send_replace(State::Ended(window));
                return Ok(());
            };
            window.push(&bytes);
        }
        self.state.send_replace(State::Growing(window));
        while let Some(bytes) = next(&mut cursor).await? {
            self.state.send_modify(|state| {
                if let State::Growing(window) = state {
                    window.push(&bytes);
                }
            });
        }
        self.state.send_modify(|state| {
            if let State::Growing(window) = std::mem::replace(state, State::Starting) {
                *state = State::Ended(window);
            }
        });
        Ok(())
    }

    async fn first_window(&self, client: &Client, recording: &RecordingInfo) -> Result<Window, Problem> {
        let find = || find_window(connection(client), &recording.object, recording.end);
        let (mut found, deadline) = (find().await?, Instant::now() + 2 * WINDOW_INTERVAL);
        if found.as_ref().is_none_or(Window::is_empty)
            && !is_transport_stream(&self.read(client, recording.object.trimmed, SIGNATURE_BYTES as u64).await?)
        {
            return Err(Problem::Unpackaged(NOT_A_TRANSPORT_STREAM.to_owned()));
        }
        // A new leader has the writer's window within one interval.
        while found.is_none() && recording.object.is_recording && Instant::now() < deadline {
            sleep(RETRY_PAUSE).await;
            found = find().await?;
        }
        Ok(found.unwrap_or_else(|| Window::new(recording.end)))
    }
}

/// The next bytes. An outage is waited out, since the viewers still have the segments before it to play.
async fn next(cursor: &mut LiveCursor) -> Result<Option<bytes::Bytes>, Problem> {
    loop {
        match cursor.chunk(u64::MAX).await {
            Err(Error::Unavailable(_)) => sleep(RETRY_PAUSE).await,
            outcome => return Ok(outcome?),
        }
    }
}
