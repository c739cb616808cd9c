//! Viewings of recordings that are still growing.
//!
//! A recording has a new version whenever it is trimmed or appended to, so its viewing is of the key and goes by positions.
//! It is either one response that follows the recording, or the playlists and segments of live HLS under one token.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use bytes::Bytes;
use capstan_client::{
    Error,
    internal::{LiveCursor, RecordingName},
};
use futures::{StreamExt, stream};

use super::{
    FIRST_SEGMENT_TIME, Viewings,
    request::{Part, Read, Request},
    viewing::{Position, Status, Turn},
};
use crate::{
    body::Body,
    meters::{self, Counted},
    problem::Problem,
};

/// Some of a recording's bytes, which may be yet to come.
pub(crate) struct Excerpt {
    pub(crate) name: RecordingName,
    pub(crate) positions: Range<u64>,
}

/// The bytes of one response. Its viewing counts as open for as long as it lives.
struct Sending {
    viewing: Turn,
    /// It is `None` only while this is dropped.
    cursor: Option<LiveCursor>,
    /// The bytes that are still to be sent.
    positions: Range<u64>,
    _counted: Option<Counted>,
}

impl Viewings {
    /// Admits a viewer who asks for a live master playlist, or notes that one who is in has asked for the media playlist.
    pub(crate) async fn admit_to_recording(&self, read: Read<'_>, is_beginning: bool) -> Result<(), Problem> {
        let viewing = self.enter(&Request::for_recording(read, is_beginning)?).await?;
        let (now, state) = (Instant::now(), &mut *viewing.state.lock());
        // A player that waits for a camera to come back fetches nothing else, and must keep its place.
        state.tracks[0].played_until = state.tracks[0].played_until.max(Some(now + FIRST_SEGMENT_TIME));
        (state.active_at, state.superseded_at, state.is_finished) = (now, None, false);
        Ok(())
    }

    /// Sends `tables` and then a segment. It is never refused for lack of room.
    pub(crate) async fn live_segment(&self, read: Read<'_>, tables: Bytes, segment: Excerpt) -> Result<Body, Problem> {
        let viewing = self.enter(&Request::for_recording(read, false)?).await?;
        let kept = viewing.state.lock().live.take().filter(|it| it.is_at(&segment.name, segment.positions.start));
        let cursor = kept.unwrap_or_else(|| LiveCursor::new(&self.client, segment.name, segment.positions.start, None));
        send(viewing, cursor, segment.positions, Some(tables).filter(|tables| !tables.is_empty())).await
    }

    /// Admits a viewer, and sends it the recording as that grows. With `is_from_now` it begins at a key frame.
    pub(crate) async fn follow(&self, read: Read<'_>, excerpt: Excerpt, is_from_now: bool) -> Result<Body, Problem> {
        let request = Request::for_recording(read, true)?;
        let viewing = self.table.lock().begin(&request, Instant::now());
        let viewing = self.admit(viewing, &request).await?;
        let cursor = LiveCursor::new(&self.client, excerpt.name, excerpt.positions.start, None);
        let cursor = if is_from_now { cursor.at_next_key_frame() } else { cursor };
        // The headers must not wait for the first bytes, since the camera may be away.
        send(viewing, cursor, excerpt.positions, Some(Bytes::new())).await
    }
}

impl<'a> Request<'a> {
    fn for_recording(read: Read<'a>, is_beginning: bool) -> Result<Self, Problem> {
        let rate = read.object.info().peak_bit_rate.ok_or(Problem::NoSuchPart)?;
        Ok(Self { read, part: Part::Recording { rate, is_beginning } })
    }
}

async fn send(viewing: Turn, cursor: LiveCursor, positions: Range<u64>, first: Option<Bytes>) -> Result<Body, Problem> {
    let (rate, is_admitted) = {
        let state = &mut *viewing.state.lock();
        (state.requests, state.has_hung_up, state.is_finished) = (state.requests + 1, false, false);
        (viewing.rate, state.lease().is_some())
    };
    let _counted = is_admitted.then(|| Counted::new(meters::STREAMS));
    let sending = Sending { viewing, cursor: Some(cursor), positions, _counted };
    let rest = stream::try_unfold(sending, |mut it| async { Ok(it.next().await?.map(|bytes| (bytes, it))) });
    let chunks = stream::iter(first.map(Ok)).chain(rest).boxed();
    Ok(if is_admitted { Body::stream(chunks, rate, None).await? } else { Body::best_effort(chunks).await? })
}

impl Sending {
    async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        let cursor = self.cursor.as_mut().expect("it has not been dropped");
        match &*self.viewing.state.lock() {
            state if matches!(state.status, Status::Ended) => {
                return Err(Error::Other("an operator has ended the viewing".to_owned()));
            }
            state => cursor.set_lease(state.lease()),
        }
        let Some(bytes) = cursor.chunk(self.positions.end).await? else { return Ok(None) };
        let (length, state) = (bytes.len() as u64, &mut *self.viewing.state.lock());
        self.positions.start += length;
        let time = Duration::from_secs_f64(length as f64 / self.viewing.rate.bytes_per_second());
        state.tracks[0].position = Some(Position { number: 0, version: 0, offset: self.positions.start });
        state.note_sent(0, length, time, Instant::now());
        Ok(Some(bytes))
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        let state = &mut *self.viewing.state.lock();
        state.active_at = Instant::now();
        if self.positions.end == u64::MAX {
            // A player cannot resume a response that has no length, so there is no place to hold.
            state.is_finished = true;
        } else if self.positions.is_empty() && state.lease().is_some() {
            // The next segment goes on from the same reads.
            state.live = self.cursor.take();
        }
    }
}
