//! The bytes of one response of a viewing.
//!
//! They come from the viewing's cursor while it has a lease and this is its newest response, and as best effort
//! otherwise. That can change at any chunk, so a viewer who gets a lease has the promise from then on.

use std::{
    ops::Range,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use bytes::Bytes;
use capstan_client::{Error, Object, Reader, Result, internal};
use futures::{Stream, StreamExt};

use super::{
    cursor::Cursor,
    request::{Fit, Part, Request},
    viewing::{Position, State, Status, Track, Viewing},
};
use crate::{
    meters::{self, Counted},
    presentations::{Location, Presentation},
};

/// The least time that a disk is given for a segment which continues a stream, even if the viewer may have run dry.
const LEAST_NOTICE: Duration = Duration::from_secs(1);

pub(super) struct Delivery {
    viewing: Arc<Viewing>,
    track: usize,
    /// Names this response among the viewing's.
    serial: u64,
    object: Object,
    /// The bytes that are still to be sent.
    range: Range<u64>,
    bytes_per_second: f64,
    is_last: bool,
    /// When the object is needed, if it is a segment that follows on from the last.
    due: Option<Instant>,
    reader: Option<Reader>,
    waiting_since: Option<Instant>,
    _counted: Option<Counted>,
}

impl Delivery {
    /// Attaches a request to its viewing. The object's map must be loaded.
    pub(super) fn begin(viewing: &Arc<Viewing>, request: &Request<'_>) -> Self {
        let (now, state) = (Instant::now(), &mut *viewing.state.lock());
        let (object, range, position) = (request.read.object.clone(), request.read.range.clone(), request.position());
        let (fit, is_admitted) = (request.fit(state, now), state.lease().is_some());
        let track = &mut state.tracks[request.track()];

        let is_lost = is_admitted && !track.cursor.as_ref().is_some_and(|it| it.reaches(&object, range.start));
        state.loses_much |= is_lost && state.has_hung_up && matches!(fit, Some(Fit::Near(_)));
        if !matches!(fit, Some(Fit::Exact | Fit::Near(_) | Fit::Again)) {
            track.played_until = None;
        }
        // The bytes that were on their way when the player hung up never arrived, so they add nothing to its buffer.
        let sent = track.position.filter(|last| last.version == position.version).map_or(0, |last| last.offset);
        let lost = Duration::from_secs_f64(sent.saturating_sub(range.start) as f64 / request.bytes_per_second());
        track.played_until = track.played_until.and_then(|until| until.checked_sub(lost));
        let is_next_segment = track.position.is_some_and(|last| last.version != position.version);
        let due = track.played_until.filter(|_| is_next_segment).map(|until| until.max(now + LEAST_NOTICE));
        if let Some(next) = track.next.take_if(|_| is_next_segment).filter(|it| it.reaches(&object, range.start)) {
            track.cursor = Some(next);
        }
        if let Part::Segment(presentation, location) = &request.part
            && is_admitted
            && track.next.is_none()
            && range.end == object.info().size
        {
            let left = Duration::from_secs_f64(request.length() as f64 / request.bytes_per_second());
            let next_due = track.played_until.map_or(now, |until| until.max(now)) + left.max(LEAST_NOTICE);
            tokio::spawn(read_next_segment(viewing.clone(), presentation.clone(), location.clone(), next_due));
        }

        state.requests += 1;
        track.wake();
        track.responses.push((state.requests, None));
        (track.position, track.asked) = (Some(position), range.clone());
        state.active_at = now;
        // Sound follows the picture, and says nothing of whether the viewing is still in use.
        if request.track() == 0 {
            (state.superseded_at, state.is_finished) = (None, false);
            // A rendition that is one long file has no second segment.
            if matches!(&request.part, Part::Segment(_, location) if !location.is_last) {
                state.first_segment.get_or_insert(position.number);
            }
        }
        Self {
            viewing: viewing.clone(),
            track: request.track(),
            serial: state.requests,
            object,
            range,
            bytes_per_second: request.bytes_per_second(),
            is_last: request.is_last(),
            due,
            reader: None,
            waiting_since: None,
            _counted: is_admitted.then(|| Counted::new(meters::STREAMS)),
        }
    }

    fn is_newest(&self, track: &Track) -> bool {
        track.responses.last().is_some_and(|(serial, _)| *serial == self.serial)
    }

    fn poll_chunk(&mut self, state: &mut State, cx: &mut Context<'_>) -> Poll<Result<Bytes>> {
        let track = &mut state.tracks[self.track];
        match &state.status {
            Status::Ended => Poll::Ready(Err(Error::Other("an operator has ended the viewing".to_owned()))),
            Status::Admitted(lease) if self.is_newest(track) => {
                self.reader = None;
                // The old cursor goes first, so that its buffers are free before the new one's are filled.
                track.cursor.take_if(|cursor| !cursor.reaches(&self.object, self.range.start));
                let start = || Cursor::new(lease, &self.object, self.range.start, self.due.take());
                track.cursor.get_or_insert_with(start).poll(cx, &self.range)
            }
            _ => {
                let reader = self.reader.get_or_insert_with(|| internal::read(&self.object, self.range.clone(), false));
                Poll::Ready(ready!(reader.poll_next_unpin(cx)).expect("a reader gives all of its range, or an error"))
            }
        }
    }
}

impl Stream for Delivery {
    type Item = Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.range.is_empty() {
            return Poll::Ready(None);
        }
        let (viewing, now) = (self.viewing.clone(), Instant::now());
        let state = &mut *viewing.state.lock();
        let Poll::Ready(chunk) = self.poll_chunk(state, cx) else {
            let own = state.tracks[self.track].responses.iter_mut().find(|(serial, _)| *serial == self.serial);
            own.expect("a response is listed until it is dropped").1 = Some(cx.waker().clone());
            self.waiting_since.get_or_insert(now);
            return Poll::Pending;
        };
        let bytes = chunk.as_ref().map_or(0, Bytes::len) as u64;
        self.range.start += bytes;
        state.pace.note_sent(bytes, self.waiting_since.take().map_or(Duration::ZERO, |since| now - since), now);
        state.note_sent(self.track, bytes, Duration::from_secs_f64(bytes as f64 / self.bytes_per_second), now);
        let track = &mut state.tracks[self.track];
        if self.is_newest(track) {
            let version = self.object.info().version;
            track.position = track.position.map(|it| Position { offset: self.range.start, version, ..it });
        }
        Poll::Ready(Some(chunk))
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        let state = &mut *self.viewing.state.lock();
        let track = &mut state.tracks[self.track];
        if self.is_newest(track) && self.track == 0 {
            (state.has_hung_up, state.is_finished) = (!self.range.is_empty(), self.range.is_empty() && self.is_last);
        }
        track.responses.retain(|(serial, _)| *serial != self.serial);
        track.wake();
        state.active_at = Instant::now();
    }
}

/// Starts to read the segment after `location`, since a player may ask for it only just before it is needed.
async fn read_next_segment(viewing: Arc<Viewing>, presentation: Arc<Presentation>, location: Location, due: Instant) {
    let Some(object) = presentation.open_next(&location).await else { return };
    let state = &mut *viewing.state.lock();
    let track = &mut state.tracks[location.track];
    if let Status::Admitted(lease) = &state.status
        && track.position.is_some_and(|position| position.number == location.number)
    {
        track.next = Some(Cursor::new(lease, &object, 0, Some(due)));
    }
}
