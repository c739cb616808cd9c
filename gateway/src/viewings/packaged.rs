//! Viewings of titles that are packaged as HLS or DASH.
//!
//! Every such request has a token, so nothing need be guessed: it belongs to the viewing of that version under that token,
//! wherever in the title it is. That may have begun with a page, or with the title's own bytes.

use std::{ops::Range, sync::Arc, time::Instant};

use bytes::Bytes;
use capstan_client::{BitRate, Object, internal};
use futures::{StreamExt, stream};

use super::{
    FIRST_SEGMENT_TIME, Viewings,
    ready::{Made, Name},
    remuxer::{Remuxer, Source},
    request::{Part, Read, Request},
    viewer::Viewer,
    viewing::{Status, Turn, Viewing},
};
use crate::{
    body::Body,
    digest::title_id,
    meters::{self, Counted},
    packages::Plan,
    problem::Problem,
    redirect::can_redirect_to,
};

/// A segment that is ready to be sent. Its viewing counts as open for as long as it lives.
pub(crate) struct Segment {
    made: Made,
    viewing: Turn,
    /// The rate of the lease that it was read under, if there was one.
    rate: Option<BitRate>,
    _counted: Option<Counted>,
}

impl Viewings {
    /// Admits a viewer who asks for a master playlist or a manifest.
    pub(crate) async fn admit_to_package(&self, read: Read<'_>, plan: &Arc<Plan>) -> Result<(), Problem> {
        let viewing =
            self.enter(&Request { read, part: Part::Packaged { rate: plan.rate, is_playlist: true } }).await?;
        self.remuxer_of(&viewing, plan)?;
        let (now, state) = (Instant::now(), &mut *viewing.state.lock());
        state.tracks[0].played_until = state.tracks[0].played_until.max(Some(now + FIRST_SEGMENT_TIME));
        (state.active_at, state.superseded_at, state.is_finished) = (now, None, false);
        Ok(())
    }

    /// Makes a segment that exists. It is never refused for lack of room on the disks.
    pub(crate) async fn segment(&self, read: Read<'_>, source: &Source, name: Name) -> Result<Segment, Problem> {
        let request = Request { read, part: Part::Packaged { rate: source.plan.rate, is_playlist: false } };
        internal::load_map(request.read.object).await?;
        let viewing = self.enter(&request).await?;
        let remuxer = self.remuxer_of(&viewing, &source.plan)?;
        let (made, follows) = match &remuxer {
            Some(remuxer) => remuxer.segment(source, name).await?,
            None => {
                (source.make_alone(name, None, self.staging.spare_room(source.source_bytes(name)).await?).await?, true)
            }
        };
        {
            let (track, slot) = (&source.package().tracks()[name.0], name.0.min(1));
            let (bytes, state) = (made.pieces.iter().map(Bytes::len).sum::<usize>(), &mut *viewing.state.lock());
            state.tracks[slot].played_until.take_if(|_| !follows);
            state.note_sent(slot, bytes as u64, track.duration(&track.segments[name.1]), Instant::now());
            (state.requests, state.superseded_at) = (state.requests + 1, None);
            if slot == 0 {
                (state.tracks[0].position, state.has_hung_up) = (Some(request.position()), false);
                state.is_finished = track.segments[name.1 + 1..].iter().all(|later| later.is_padding);
            }
        }
        let rate = remuxer.map(|_| viewing.rate);
        Ok(Segment { made, viewing, rate, _counted: rate.map(|_| Counted::new(meters::STREAMS)) })
    }

    /// The version of a title that a viewer is in the middle of, which a replaced key no longer names.
    pub(crate) fn watched(&self, bucket: &str, key: &str, viewer: &Viewer, version: u64) -> Option<Object> {
        let candidates = self.table.lock().of_viewer(title_id(bucket, key), viewer);
        let mut objects =
            candidates.iter().filter_map(|it| Some(it.viewing.state.lock().title.as_ref()?.object.clone()));
        objects.find(|object| object.info().version == version)
    }

    /// The base URLs of the other gateways that this one's viewers could use.
    pub(crate) fn other_gateways(&self) -> Vec<String> {
        let mut urls = self.leases.session.gateway_urls();
        urls.retain(|url| can_redirect_to(url, &self.own_url));
        urls.sort_unstable();
        urls.dedup();
        urls
    }

    /// The viewing under the request's token, which is admitted if it is new.
    pub(super) async fn enter(&self, request: &Request<'_>) -> Result<Turn, Problem> {
        let viewing = {
            let mut table = self.table.lock();
            let rank = |it: &Arc<Viewing>| {
                let state = it.state.lock();
                (matches!(state.status, Status::Ended), state.is_in(), !state.is_probing(), state.active_at)
            };
            match table.candidates(request).into_iter().map(|it| it.viewing).max_by_key(rank) {
                Some(viewing) => Turn::new(viewing, 0),
                None => table.begin(request, Instant::now()),
            }
        };
        viewing.state.lock().is_newcomer &= request.is_beginning();
        self.admit(viewing, request).await
    }

    /// The viewing's remuxer, if it has a lease.
    fn remuxer_of(&self, viewing: &Turn, plan: &Arc<Plan>) -> Result<Option<Arc<Remuxer>>, Problem> {
        let state = &mut *viewing.state.lock();
        let Some(lease) = state.lease().cloned() else { return Ok(None) };
        if state.remuxer.as_ref().is_none_or(|it| it.0.plan.fingerprint != plan.fingerprint) {
            // The lease has buffers for one cursor, and a page may have tried the title's own bytes first.
            let [track, _] = &mut state.tracks;
            track.cursor.take_if(|_| track.responses.is_empty());
            state.remuxer = Some(Remuxer::start(lease, plan.clone(), &self.staging)?);
        }
        Ok(state.remuxer.as_ref().map(|it| it.0.clone()))
    }
}

impl Segment {
    pub(crate) fn length(&self) -> u64 {
        self.made.pieces.iter().map(|piece| piece.len() as u64).sum()
    }

    /// A body that sends a range of it.
    pub(crate) async fn into_body(mut self, range: Range<u64>) -> Result<Body, Problem> {
        let (rate, pieces, mut offset) = (self.rate, std::mem::take(&mut self.made.pieces), 0);
        let slice = move |piece: Bytes| {
            // The closure owns the segment, and so keeps its memory counted and its viewing open until the body is dropped.
            let _segment = &self;
            let [start, end] = [range.start, range.end].map(|edge| edge.saturating_sub(offset).min(piece.len() as u64));
            offset += piece.len() as u64;
            (start < end).then(|| Ok(piece.slice(start as usize..end as usize)))
        };
        let chunks = stream::iter(pieces.into_iter().filter_map(slice)).boxed();
        Ok(match rate {
            Some(rate) => Body::stream(chunks, rate, None).await?,
            None => Body::best_effort(chunks).await?,
        })
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        self.viewing.state.lock().active_at = Instant::now();
    }
}
