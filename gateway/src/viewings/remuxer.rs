//! Makes the segments of one packaged viewing, under its lease.
//!
//! The picture and the sound are asked for separately, but lie in the same bytes. So whichever request comes first has
//! the whole span read, and the other tracks' segments wait in `ready`. Spans are read in order by one long-lived cursor,
//! in the same large reads as an open response, and the next is made before it is asked for.

use std::{
    ops::Range,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use bytes::Bytes;
use capstan_client::{
    Lease, Object,
    internal::{self, blocking},
};
use capstan_media::package::{Excerpt, Package, Tables};
use futures::{Stream, TryStreamExt, future::poll_fn};
use parking_lot::Mutex;
use tokio::{sync::Notify, time::timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::{
    cursor::Cursor,
    ready::{MAX_PICTURES, Made, Name, Ready, Way},
    staging::{Reservation, Room, Staging},
};
use crate::{packages::Plan, problem::Problem};

/// How much of the densest sound is kept, and the most memory that this may take.
const SOUND_SECONDS: u64 = 40;
const MAX_SOUND_BYTES: u64 = 16 << 20;
/// How long sound that has run ahead waits for the picture, before it is read by itself as best effort.
const SOUND_PATIENCE: Duration = Duration::from_millis(1500);
/// The most by which reads are made earlier, because a player uses a segment only once it is whole.
const MAX_LEAD: Duration = Duration::from_secs(12);

/// All that a title's segments are made from.
#[derive(Clone)]
pub(crate) struct Source {
    pub(crate) object: Object,
    /// Its package has segments.
    pub(crate) plan: Arc<Plan>,
    pub(crate) tables: Option<Arc<Tables>>,
}

/// A viewing's hold on its remuxer. Dropping it ends the reading ahead.
pub(super) struct Remuxing(pub(super) Arc<Remuxer>);

pub(super) struct Remuxer {
    lease: Lease,
    pub(super) plan: Arc<Plan>,
    /// They are held so that they stay in the cache.
    tables: OnceLock<Option<Arc<Tables>>>,
    reservation: Reservation,
    lead: Duration,
    ready: Mutex<Ready>,
    /// Signalled when a span has been made, or a picture has been taken.
    changed: Notify,
    /// Locked while a span is read and made.
    reading: tokio::sync::Mutex<Reading>,
    prefetch: Mutex<Prefetch>,
}

/// It keeps what has been read if a request is given up half way.
#[derive(Default)]
struct Reading {
    /// The cursor, and the offset that it has reached.
    cursor: Option<(Cursor, u64)>,
    /// The start of the next span. Spans overlap a little, where their tracks are cut at different places.
    excerpt: Excerpt,
}

#[derive(Default)]
struct Prefetch {
    /// The span that is being read ahead, and the task that does it.
    task: Option<(usize, AbortOnDropHandle<()>)>,
    is_over: bool,
}

impl Drop for Remuxing {
    fn drop(&mut self) {
        *self.0.prefetch.lock() = Prefetch { task: None, is_over: true };
    }
}

impl Source {
    pub(super) fn package(&self) -> &Package {
        self.plan.description().expect("a source has a package")
    }

    /// Makes one segment from its own bytes alone, which are read under the lease if there is one.
    pub(super) async fn make_alone(&self, name: Name, lease: Option<&Lease>, room: Room) -> Result<Made, Problem> {
        let range = self.package().tracks()[name.0].segments[name.1].source();
        let excerpt = match lease {
            _ if range.is_empty() => Excerpt::default(),
            Some(lease) => collect(range.start, lease.play(range)?).await?,
            None => collect(range.start, self.object.read(range).await?).await?,
        };
        let source = self.clone();
        Ok(Made { pieces: blocking(move || source.make(name, &excerpt)).await?, _room: Some(room) })
    }

    pub(super) fn source_bytes(&self, (track, number): Name) -> u64 {
        length(&self.package().tracks()[track].segments[number].source())
    }

    fn make(&self, (track, number): Name, excerpt: &Excerpt) -> Result<Vec<Bytes>, Problem> {
        Ok(self.package().segment(track, number, excerpt, self.tables.as_deref())?)
    }
}

impl Remuxer {
    /// Sets aside memory for a span that is being sent, for the next, and for the sound.
    pub(super) fn start(lease: Lease, plan: Arc<Plan>, staging: &Arc<Staging>) -> Result<Remuxing, Problem> {
        let package = plan.package()?;
        let (first, sounds) = package.tracks().split_first().expect("a package with no error has a track");
        let pairs = package.spans().windows(2).map(|pair| length(&pair[0]) + length(&pair[1]));
        let span_bytes = pairs.max().unwrap_or(length(&package.spans()[0]));
        let sound_bytes = sounds.iter().map(|track| track.bit_rates().0 / 8).max().unwrap_or(0);
        let sound_bytes = sound_bytes.saturating_mul(SOUND_SECONDS).min(MAX_SOUND_BYTES);
        let lead =
            first.listed(false).1.iter().map(|segment| first.duration(segment)).max().unwrap_or_default().min(MAX_LEAD);
        let ready = Mutex::new(Ready::new(package.tracks().len(), sound_bytes as usize));
        let (reservation, (tables, changed, reading, prefetch)) =
            (staging.reserve(span_bytes, sound_bytes), Default::default());
        Ok(Remuxing(Arc::new(Self { lease, plan, tables, reservation, lead, ready, changed, reading, prefetch })))
    }

    /// Gets a segment, and says whether it follows on from its track's last.
    pub(super) async fn segment(self: &Arc<Self>, source: &Source, name: Name) -> Result<(Made, bool), Problem> {
        self.tables.get_or_init(|| source.tables.clone());
        let span = source.package().tracks()[name.0].segments[name.1].span;
        let follows = self.ready.lock().note_request(name, span, Instant::now());
        let made = match span {
            Some(span) => self.get_from_span(source, name, span, follows).await,
            None => self.make_alone(source, name).await,
        };
        self.changed.notify_waiters();
        self.start_prefetch(source);
        Ok((made?, follows))
    }

    async fn get_from_span(&self, source: &Source, name: Name, span: usize, follows: bool) -> Result<Made, Problem> {
        let (package, patience_ends) = (source.package(), Instant::now() + SOUND_PATIENCE);
        // Returns the segment, or else the way to get it.
        let find = || {
            let mut ready = self.ready.lock();
            let may_borrow = ready.pictures() < MAX_PICTURES;
            let has_room =
                |span: usize| self.reservation.free_room(length(&package.spans()[span]), may_borrow).is_some();
            ready.take(name).ok_or_else(|| ready.choose(package, (name, span, follows), Instant::now(), has_room))
        };
        let mut best_effort = std::pin::pin!(async {
            source.make_alone(name, None, self.reservation.staging().spare_room(source.source_bytes(name)).await?).await
        });
        loop {
            let changed = self.changed.notified();
            match find() {
                Ok(made) => return Ok(made),
                Err(Way::Alone) => return self.make_alone(source, name).await,
                Err(Way::Wait) if Instant::now() < patience_ends => {
                    drop(timeout_at(patience_ends.into(), changed).await)
                }
                // The lease pays for reading each byte once. If the disks are too busy for this, the picture catches up.
                Err(Way::Wait) => tokio::select! {
                    made = &mut best_effort => return made,
                    () = changed => {}
                },
                Err(way @ (Way::InOrder(read) | Way::Aside(read))) => {
                    self.prefetch.lock().task.take_if(|(prefetched, _)| *prefetched != read);
                    let mut reading = self.reading.lock().await;
                    match find() {
                        Ok(made) => return Ok(made),
                        Err(now) if now == way => {
                            let room = self.room_for(length(&package.spans()[read])).await?;
                            let wanted = self.read_span(source, &mut reading, way, room, Some(name)).await?;
                            if let Some(made) = wanted {
                                return Ok(made);
                            }
                        }
                        Err(_) => {}
                    }
                }
            }
        }
    }

    async fn make_alone(&self, source: &Source, name: Name) -> Result<Made, Problem> {
        source.make_alone(name, Some(&self.lease), self.reservation.any_room(source.source_bytes(name)).await?).await
    }

    /// Finds room for a span that is needed now, if need be by dropping pictures that have not been asked for.
    async fn room_for(&self, bytes: u64) -> Result<Room, Problem> {
        let free = {
            let mut ready = self.ready.lock();
            loop {
                let free = self
                    .reservation
                    .free_room(bytes, ready.pictures() < MAX_PICTURES && ready.expects_pictures(Instant::now()));
                if free.is_some() || !ready.drop_picture() {
                    break free;
                }
            }
        };
        match free {
            Some(room) => Ok(room),
            None => self.reservation.any_room(bytes).await,
        }
    }

    /// Reads a span and makes all its segments. Returns the `wanted` one if it is among them, and keeps the rest.
    async fn read_span(
        &self,
        source: &Source,
        reading: &mut Reading,
        way: Way,
        room: Room,
        wanted: Option<Name>,
    ) -> Result<Option<Made>, Problem> {
        let (Way::InOrder(span) | Way::Aside(span)) = way else { unreachable!("the other ways read no span") };
        let (spans, is_in_order) = (source.package().spans(), way == Way::InOrder(span));
        let excerpt = match is_in_order {
            true => self.advance(reading, &source.object, spans[span].clone()).await?,
            false => collect(spans[span].start, self.lease.play(spans[span].clone())?).await?,
        };
        let names: Vec<_> = [(0, span)].into_iter().chain(source.package().riders(span)).collect();
        let maker = source.clone();
        let all =
            blocking(move || names.into_iter().map(|name| (name, maker.make(name, &excerpt))).collect::<Vec<_>>())
                .await;

        let (mut ready, mut room, mut found) = (self.ready.lock(), Some(room), None);
        if is_in_order {
            ready.next_span = Some(span + 1);
            reading.excerpt = reading.excerpt.rest_from(spans.get(span + 1).map_or(u64::MAX, |next| next.start));
        }
        // A track that is damaged here fails only its own request.
        for (name, pieces) in all {
            let made = pieces.map(|pieces| Made { pieces, _room: room.take_if(|_| name.0 == 0) });
            match made {
                made if Some(name) == wanted => found = Some(made),
                Ok(made) if name.0 == 0 => ready.add_picture(span, made),
                Ok(made) => ready.add_sound(name, made.pieces),
                Err(_) => {}
            }
        }
        self.changed.notify_waiters();
        found.transpose()
    }

    /// Reads a range with the cursor, which starts afresh unless it is at the range or a little before it.
    async fn advance(&self, reading: &mut Reading, object: &Object, range: Range<u64>) -> Result<Excerpt, Problem> {
        let read_ahead_bytes = 2 * u64::from(internal::read_bytes(&self.lease));
        reading.excerpt = reading.excerpt.rest_from(range.start);
        while let rest = (reading.excerpt.range().end..range.end)
            && !rest.is_empty()
        {
            let reaches = |(cursor, at): &(Cursor, u64)| {
                (*at..at + read_ahead_bytes).contains(&rest.start) || cursor.reaches(object, rest.start)
            };
            reading.cursor.take_if(|cursor| !reaches(cursor));
            let start =
                || (Cursor::new(&self.lease, object, rest.start, None).with_segments(self.segments()), rest.start);
            let (cursor, at) = reading.cursor.get_or_insert_with(start);
            let chunk = poll_fn(|cx| cursor.poll(cx, &rest)).await?;
            *at = (*at).max(rest.start + chunk.len() as u64);
            reading.excerpt.push(chunk);
        }
        Ok(reading.excerpt.clone())
    }

    fn segments(&self) -> internal::Segments {
        let plan = self.plan.clone();
        let start_of = move |offset| {
            let spans = plan.description().map_or(&[][..], Package::spans);
            spans.get(spans.partition_point(|span| span.end <= offset)).map_or(offset, |span| span.start)
        };
        internal::Segments { start_of: Box::new(start_of), longest: self.lead }
    }

    fn start_prefetch(self: &Arc<Self>, source: &Source) {
        let Some(span) = self.ready.lock().span_to_prefetch(source.package()) else { return };
        let mut prefetch = self.prefetch.lock();
        if prefetch.is_over
            || prefetch.task.as_ref().is_some_and(|(running, task)| *running == span && !task.is_finished())
        {
            return;
        }
        let (this, source) = (self.clone(), source.clone());
        let task = tokio::spawn(async move {
            {
                let mut ready = this.ready.lock();
                while !ready.expects_pictures(Instant::now()) && ready.pictures() > 1 && ready.drop_picture() {}
            }
            let room = this.reservation.own_room(length(&source.package().spans()[span])).await;
            let mut reading = this.reading.lock().await;
            // A failure is left for the request, which tries again and can report it.
            if this.ready.lock().span_to_prefetch(source.package()) == Some(span) {
                drop(this.read_span(&source, &mut reading, Way::InOrder(span), room, None).await);
            }
        });
        prefetch.task = Some((span, AbortOnDropHandle::new(task)));
    }
}

async fn collect(
    offset: u64,
    mut chunks: impl Stream<Item = capstan_client::Result<Bytes>> + Unpin,
) -> Result<Excerpt, Problem> {
    let mut excerpt = Excerpt::at(offset);
    while let Some(chunk) = chunks.try_next().await? {
        excerpt.push(chunk);
    }
    Ok(excerpt)
}

fn length(range: &Range<u64>) -> u64 {
    range.end - range.start
}
