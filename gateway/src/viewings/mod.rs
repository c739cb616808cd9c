//! Viewings: one viewer watching one title, over any number of requests.
//!
//! Real players ask in ranges or segments, and hang up when they pause or their buffer is full. So a lease belongs to a
//! `viewing` and not to a response, and so does the `cursor` that reads ahead under it.
//!
//! A `request` shows something of its `viewer`, by which the `table` finds the viewing that it follows on from.
//! `admission` decides when a viewing needs one of the `leases`, and a `delivery` sends the bytes. `upkeep` ends the
//! viewings that stay away, `report` tells the leader of the rest, and `recall` stands in for the leader.
//! A web `page` has more say over its viewing than other players. A copy gets a lease only if its `pace` is a player's.
//! `docs/design/viewings.md` gives the reasons.
//!
//! A `packaged` title is sent as segments instead, which a `remuxer` makes in `staging` memory and keeps `ready`.
//! A recording that is still growing is `live`.

mod admission;
mod cursor;
mod delivery;
mod leases;
mod live;
mod pace;
mod packaged;
mod page;
mod ready;
mod recall;
mod remuxer;
mod report;
mod request;
mod staging;
mod table;
mod upkeep;
mod viewer;
mod viewing;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use capstan_client::{
    BitRate, Client, ObjectInfo,
    internal::{self, TIMEOUT, connection},
};
use capstan_media::playlist::{Format, MAX_PLAYLIST_BYTES};
use capstan_proto::{
    limits::SMALL_OBJECT_BYTES,
    v1::{self, viewings_client::ViewingsClient},
};
use futures::StreamExt;
use http::HeaderValue;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use self::{
    delivery::Delivery,
    leases::Leases,
    page::WaitingPages,
    report::Refusals,
    request::{Part, Request},
    staging::Staging,
    table::{Candidate, Table},
    viewing::{State, Turn, Viewing},
};
pub(crate) use self::{
    live::Excerpt,
    page::{Caller as PageCaller, Standing},
    recall::LookUp,
    remuxer::Source,
    request::Read,
    viewer::{Viewer, user_agent},
};
use crate::{
    body::Body,
    digest::title_id,
    followers::Followers,
    meters,
    presentations::{Presentation, Presentations},
    problem::Problem,
};

/// How long a request waits for the response before it to end, if a player has asked for both at once.
const TURN_TIMEOUT: Duration = Duration::from_secs(2);
const TURN_POLL: Duration = Duration::from_millis(2);
/// How long a player may take from its playlist to its first segment.
const FIRST_SEGMENT_TIME: Duration = Duration::from_secs(5);
/// A viewer who loses much by hanging up is sent its bytes no faster than this multiple of the title's rate. The buffers
/// on the way then stay empty, and the disks need not read what was in them twice.
const PACED_MULTIPLE: u64 = 32;

pub(crate) struct Viewings {
    client: Client,
    leases: Leases,
    own_url: String,
    hold: Duration,
    table: Mutex<Table>,
    presentations: Presentations,
    staging: Arc<Staging>,
    refusals: Refusals,
    /// Each newcomer who waits in line holds a clone, so the reference count gives the length of the line.
    line: Arc<()>,
    waiting_pages: WaitingPages,
    has_other_playlists: AtomicBool,
    is_stopping: AtomicBool,
}

/// The body for a request that belongs to a viewing.
pub(crate) struct Served {
    pub(crate) body: Body,
    /// The cookie to set, if the viewing has just been admitted and its viewer has no identity.
    pub(crate) cookie: Option<HeaderValue>,
}

impl Viewings {
    pub(crate) fn new(
        client: Client,
        followers: Option<Arc<Followers>>,
        own_url: String,
        hold: Duration,
        memory_bytes: u64,
    ) -> Self {
        let (table, refusals, line, waiting_pages, has_other_playlists, is_stopping) = Default::default();
        let leases = Leases { session: connection(&client).session.clone(), followers };
        let presentations = Presentations::new(client.clone());
        let staging = Staging::new(leases.session.clone(), memory_bytes);
        Self {
            client,
            leases,
            own_url,
            hold,
            table,
            presentations,
            staging,
            refusals,
            line,
            waiting_pages,
            has_other_playlists,
            is_stopping,
        }
    }

    /// From now on no viewing expires, so that the leader keeps them all for other gateways.
    pub(crate) fn stop(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    /// Serves a read as part of a viewing. Returns `None` if its object is no part of a title.
    pub(crate) async fn serve(&self, read: Read<'_>) -> Result<Option<Served>, Problem> {
        let info = read.object.info();
        if let Some(format) = Format::of(&info.key, &info.content_type) {
            return if read.is_copy { Ok(None) } else { Box::pin(self.serve_playlist(read, format)).await };
        }
        let Some(part) = self.part_of(&read).await else { return Ok(None) };
        let request = Request { read, part };
        internal::load_map(request.read.object).await?;
        let viewing = self.admit(self.recognise(&request).await, &request).await?;
        let (cookie, is_admitted, is_paced) = {
            let state = &mut *viewing.state.lock();
            (offer_cookie(&viewing, state, &request), state.lease().is_some(), state.loses_much)
        };
        metrics::counter!(meters::HANDOVERS)
            .increment((is_admitted && cookie.is_none() && !request.is_beginning()).into());
        let (chunks, rate) = (Delivery::begin(&viewing, &request).boxed(), viewing.rate);
        drop(viewing);
        if !is_admitted {
            return Ok(Some(Served { body: Body::best_effort(chunks).await?, cookie: None }));
        }
        let most =
            is_paced.then(|| BitRate::from_bits_per_second(rate.bits_per_second().saturating_mul(PACED_MULTIPLE)));
        Ok(Some(Served { body: Body::stream(chunks, rate, most).await?, cookie }))
    }

    async fn serve_playlist(&self, read: Read<'_>, format: Format) -> Result<Option<Served>, Problem> {
        // An older leader would price the playlist itself, as if it were a title of tiny blocks.
        if !self.leases.session.has_viewings() || read.object.info().size > MAX_PLAYLIST_BYTES as u64 {
            return Ok(None);
        }
        let (info, range) = (read.object.info(), read.range.start as usize..read.range.end as usize);
        let is_playing = |it: &Arc<Presentation>| it.root.info().key != info.key && self.is_watching(it, &read.viewer);
        let mut parent = self.presentations.naming(&info.bucket, &info.key).into_iter().find(is_playing);
        let mut is_refresh_from_elsewhere = false;
        if parent.is_none() {
            parent = self.find_elsewhere(&read).await;
            let itself = parent.take_if(|it| it.root.info().key == info.key);
            is_refresh_from_elsewhere = itself.is_some_and(|it| it.is_refreshed());
        }
        // A variant's playlist belongs to the viewing that began at its master, and needs no decision.
        if let Some(parent) = parent {
            let bytes = self.presentations.refresh(&parent, read.object, format).await?;
            return Ok(Some(Served { body: Body::text(bytes.slice(range)), cookie: None }));
        }
        let Some(presentation) = self.presentations.open(read.object, format).await? else { return Ok(None) };
        let bytes = self.presentations.refresh(&presentation, read.object, format).await?;
        let request = Request { read, part: Part::Playlist(presentation.clone()) };
        let mut cookie = None;
        if !self.note_refresh(&presentation, &request)? {
            let viewing = self.table.lock().begin(&request, Instant::now());
            viewing.state.lock().is_newcomer = !is_refresh_from_elsewhere;
            let viewing = self.admit(viewing, &request).await?;
            let mut state = viewing.state.lock();
            let first_segment_by = Instant::now() + FIRST_SEGMENT_TIME;
            state.tracks[0].played_until = state.tracks[0].played_until.max(Some(first_segment_by));
            (state.superseded_at, state.is_finished) = (None, false);
            cookie = offer_cookie(&viewing, &mut state, &request);
        }
        Ok(Some(Served { body: Body::text(bytes.slice(range)), cookie }))
    }

    /// Whether a request for a live playlist is a viewing's regular refresh. Viewers who look alike each account for one
    /// refresh in a while, and any more are newcomers'.
    fn note_refresh(&self, presentation: &Presentation, request: &Request<'_>) -> Result<bool, Problem> {
        let (now, interval) = (Instant::now(), presentation.least_refresh_interval());
        let waited = |it: &Candidate| {
            let state = it.viewing.state.lock();
            (state.is_in() && (it.is_own || now >= state.refreshed_at + interval)).then_some(state.refreshed_at)
        };
        let candidates = if presentation.is_refreshed() { self.candidates(request) } else { Vec::new() };
        let longest = candidates.iter().filter_map(|it| Some((waited(it)?, it))).min_by_key(|(at, _)| *at);
        Ok(longest.map(|(_, it)| it.viewing.state.lock().refreshed_at = now).is_some())
    }

    /// What the object is: a segment of a presentation, a title by itself, or neither.
    async fn part_of(&self, read: &Read<'_>) -> Option<Part> {
        let info = read.object.info();
        let segment_of = |presentation: Arc<Presentation>| {
            let location = presentation.locate(read.object)?;
            Some(Part::Segment(presentation, location))
        };
        let whole = info.peak_bit_rate.filter(|_| !is_like_segment(info)).map(Part::Whole);
        if read.is_copy {
            return whole;
        }
        let naming = self.presentations.naming(&info.bucket, &info.key);
        if let Some(playing) = naming.iter().find(|it| self.is_watching(it, &read.viewer)) {
            return segment_of(playing.clone()).or(whole);
        }
        let is_watched_whole =
            || !self.table.lock().of_viewer(title_id(&info.bucket, &info.key), &read.viewer).is_empty();
        if whole.is_some() && is_watched_whole() {
            return whole;
        }
        if let Some(segment) = Box::pin(self.find_elsewhere(read)).await.and_then(segment_of) {
            return Some(segment);
        }
        // A long file that a playlist names can be played by itself too.
        let is_long = whole.is_some() && info.size > SMALL_OBJECT_BYTES;
        naming.into_iter().filter(|_| !is_long).find_map(segment_of).or(whole)
    }

    fn is_watching(&self, presentation: &Presentation, viewer: &Viewer) -> bool {
        !self.table.lock().of_viewer(presentation.title_id, viewer).is_empty()
    }

    /// Finds the presentation that names the object, if the viewer has been playing it at another gateway.
    async fn find_elsewhere(&self, read: &Read<'_>) -> Option<Arc<Presentation>> {
        let ObjectInfo { bucket, key, .. } = read.object.info();
        if !self.has_other_playlists.load(Relaxed) || !self.leases.session.is_in_touch() {
            return None;
        }
        let request =
            &v1::FindPlaylistsRequest { viewer: Some(read.viewer.keys()), bucket: bucket.clone(), key: key.clone() };
        let find = |channel| async move { ViewingsClient::new(channel).find_playlists(request.clone()).await };
        let found = timeout(self.patience(), connection(&self.client).leader(TIMEOUT, find)).await.ok()?.ok()?;
        for root in found.keys {
            let Ok(root) = self.client.open(bucket, &root).await else { continue };
            let format = Format::of(&root.info().key, &root.info().content_type)?;
            if let Ok(Some(presentation)) = self.presentations.open(&root, format).await
                && presentation.names(key)
            {
                return Some(presentation);
            }
        }
        None
    }

    fn candidates(&self, request: &Request<'_>) -> Vec<Candidate> {
        self.table.lock().candidates(request)
    }

    /// The viewing that the request follows on from, or else a new one.
    async fn recognise(&self, request: &Request<'_>) -> Turn {
        let now = Instant::now();
        let (viewing, is_own) = {
            let mut table = self.table.lock();
            match table::best_fit(&table.candidates(request), request, now) {
                Some(Candidate { viewing, is_own }) => (Turn::new(viewing, request.track()), is_own),
                None => return table.begin(request, now),
            }
        };
        let is_next_in_turn = || {
            let track = &viewing.state.lock().tracks[request.track()];
            !track.responses.is_empty() && track.asked.end == request.read.range.start && !request.is_beginning()
        };
        while is_next_in_turn() && now.elapsed() < TURN_TIMEOUT {
            sleep(TURN_POLL).await;
        }
        viewing.state.lock().is_anonymous &= !is_own;
        viewing
    }
}

/// The cookie is offered once, by the first response under the lease, since a later request may be somebody else's.
fn offer_cookie(viewing: &Viewing, state: &mut State, request: &Request<'_>) -> Option<HeaderValue> {
    let can_offer =
        state.lease().is_some() && request.read.viewer.is_anonymous() && !viewing.is_copy && !request.is_segment();
    viewing.viewer.new_cookie().filter(|_| can_offer && !std::mem::replace(&mut state.has_offered_cookie, true))
}

/// Whether an object is a short transport stream. A lease on one such segment would hold no room for the next.
fn is_like_segment(info: &ObjectInfo) -> bool {
    // Uploading tools often take `.ts` for some other type.
    let is_transport_stream = info.content_type.eq_ignore_ascii_case("video/mp2t") || info.key.ends_with(".ts");
    is_transport_stream && info.size <= SMALL_OBJECT_BYTES
}
