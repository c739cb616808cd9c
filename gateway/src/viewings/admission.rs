//! Decides when a viewing needs a lease, and where it gets one: from the leader, or from the viewing that it replaces.
//!
//! A request that follows on from no viewing begins a new one, which is probing. If it is really a seek, that shows when
//! it comes to be admitted: the same viewer then has an older viewing of the title, whose lease it can take.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_client::Error;
use capstan_proto::{
    limits::{PIECE_BYTES, PROBE_BYTES},
    timing::GATEWAY_SILENCE,
};
use tokio::time::sleep;

use super::{
    Viewings,
    leases::{Application, Denied, Granted},
    request::{Fit, Part, Request},
    table::Candidate,
    viewer::{Shown, token_identity},
    viewing::{State, Status, Title, Turn, Viewing},
};
use crate::{meters, problem::Problem, redirect::can_redirect_to};

/// A viewer who asks in small ranges is admitted or refused by the time that it has asked for this much media.
const OPENING: Duration = Duration::from_secs(2);
/// A newcomer's range of this length gets a lease if there is room. Scanners mostly ask for less.
const OPENING_RANGE_BYTES: u64 = PROBE_BYTES / 2;
/// A request that comes this soon after a hang-up is that viewer's seek.
const SEEK_GAP: Duration = Duration::from_millis(100);
/// How long a refusal is put off in case a viewer who looks the same has hung up, which takes a moment to be noticed.
const GRACE: Duration = Duration::from_millis(25);
/// How long the leader is waited for by a viewer who can be served without it.
const PATIENCE: Duration = Duration::from_millis(300);
/// The most open responses with which a viewing takes on a seek. All but the newest are best effort.
const MAX_RESPONSES: usize = 3;

impl Viewings {
    /// Returns the viewing that is to serve the request: this one, or an older one of the same viewer.
    pub(super) async fn admit(&self, viewing: Turn, request: &Request<'_>) -> Result<Turn, Problem> {
        let is_probing = viewing.state.lock().is_probing();
        let older = if is_probing { self.admit_probing(&viewing, request).await? } else { None };
        if older.is_some() {
            self.table.lock().remove(&viewing);
        }
        let viewing = older.unwrap_or(viewing);
        self.readmit(&viewing, request).await.map(|()| viewing)
    }

    /// Admits a viewing if its time has come. Returns an older viewing instead if the request is that one's seek.
    async fn admit_probing(&self, viewing: &Arc<Viewing>, request: &Request<'_>) -> Result<Option<Turn>, Problem> {
        let _admitting = viewing.admitting.lock().await;
        let (must_decide, is_newcomer) = {
            let mut state = viewing.state.lock();
            if !state.is_probing() {
                return Ok(None);
            }
            (must_decide(&mut state, request), state.is_newcomer)
        };
        let older = || self.older_viewings(viewing, request, is_newcomer);
        // A small range may be a seek too. It should not wait as best effort, but it is never refused.
        let may_be_seek = request.length() >= PIECE_BYTES.into() && !request.is_last();
        // So may a player's first range. On a busy disk it would wait for seconds, while there is room for a stream.
        let may_be_opening =
            is_newcomer && !request.read.is_copy && request.length() >= OPENING_RANGE_BYTES && !request.is_last();
        if !(must_decide || may_be_opening || (may_be_seek && older().iter().any(is_at_rest))) {
            return Ok(None);
        }
        let take = |older| Turn::new(older, request.track());
        if let Some(left) = surely_left(&older(), request) {
            return Ok(Some(take(left)));
        }
        if request.read.is_copy {
            let (older, is_seek) = (older(), !is_newcomer && must_decide && request.is_last());
            let idle = longest_idle(&older);
            // A player may seek on a new connection before it leaves the old one, whose lease then comes to it in line.
            if is_seek && idle.is_none() && older.iter().any(|it| it.viewing.state.lock().is_in()) {
                supersede(&older);
                let state = &mut *viewing.state.lock();
                state.title = Some(request.title());
                state.inherit_hold();
                self.leases.wait_in_line(viewing, state);
            }
            return Ok(idle.map(take));
        }

        // There may be a second screen, or a second viewer, who should keep a lease too if there is room.
        let (title, has_older) = (request.title(), !older().is_empty());
        let mut application = application(viewing, &title, request, is_newcomer);
        application.time_limit = older().iter().any(|it| it.is_own || is_at_rest(it)).then_some(PATIENCE);
        let mut denied = match self.leases.apply(&application).await {
            Ok(granted) => {
                let older = older();
                if granted.adopted_id.is_none() {
                    supersede(&older);
                }
                if older.iter().any(|it| it.viewing.state.lock().has_earned_hold()) {
                    viewing.state.lock().inherit_hold();
                }
                self.grant(viewing, request, granted);
                return Ok(None);
            }
            Err(denied) => denied,
        };
        if self.candidates(request).iter().any(|it| !it.is_own && !is_at_rest(it)) {
            sleep(GRACE).await;
        }
        if let Some(older) = longest_idle(&older()).or_else(|| displaceable(&older())) {
            return Ok(Some(take(older)));
        }
        if is_newcomer && !has_older && self.may_be_playing(viewing, request) {
            return Ok(None);
        }
        if is_newcomer && let Some(granted) = self.inherit(viewing, request) {
            self.grant(viewing, request, granted);
            return Ok(None);
        }
        if !must_decide {
            return Ok(None);
        }
        if let Some(redirect) = self.redirect(viewing, request, &denied) {
            return Err(redirect);
        }
        if let Some(away) = older().into_iter().find(|it| matches!(it.viewing.state.lock().status, Status::Away)) {
            return Ok(Some(take(away.viewing)));
        }
        // The lease of the connection that such a player is about to close comes to it in line.
        let is_overlapping_seek = !is_newcomer && has_older && request.read.viewer.overlaps_seeks();
        if is_overlapping_seek {
            supersede(&older());
            viewing.state.lock().inherit_hold();
        }
        // Players take a refused segment for the end, and this one may have fetched its playlist long ago.
        let is_segment = request.is_segment()
            || matches!(
                request.part,
                Part::Packaged { is_playlist: false, .. } | Part::Recording { is_beginning: false, .. }
            );
        if is_overlapping_seek || (is_segment && !is_newcomer) {
            self.table.lock().insert(viewing, true);
            let state = &mut *viewing.state.lock();
            state.title = Some(title);
            self.leases.wait_in_line(viewing, state);
            return Ok(None);
        }
        if !request.read.wait.is_zero() {
            let _place = self.line.clone();
            (application.wait, application.time_limit) = (request.read.wait, None);
            match self.leases.apply(&application).await {
                Ok(granted) => {
                    self.grant(viewing, request, granted);
                    return Ok(None);
                }
                Err(again) => denied = again,
            }
        }
        self.table.lock().remove(viewing);
        self.refusals.note(viewing, &denied.error);
        Err(denied.error.into())
    }

    /// Deals with a viewing that has been admitted before. It is never refused for lack of room.
    async fn readmit(&self, viewing: &Arc<Viewing>, request: &Request<'_>) -> Result<(), Problem> {
        let _admitting = viewing.admitting.lock().await;
        let token = {
            let state = &mut *viewing.state.lock();
            match &state.status {
                Status::Probing if !viewing.is_copy => return Ok(()),
                Status::Probing | Status::Admitted(_) | Status::Waiting(_) => {
                    // The title keeps the playlist that the lease names, but a player may come back with a newer link.
                    state.title.get_or_insert_with(|| request.title()).credential.clone_from(&request.read.credential);
                    return Ok(());
                }
                Status::Ended => return Err(Problem::EndedViewing),
                Status::Redirected { url, token, at } if request.read.can_redirect && self.is_running(url, *at) => {
                    let redirect = Problem::Elsewhere { url: url.clone(), token: Some(token.clone()) };
                    note_redirect(state, request);
                    return Err(redirect);
                }
                Status::Redirected { token, .. } => Some(token.clone()),
                Status::Away => None,
            }
        };
        let title = request.title();
        let mut application = application(viewing, &title, request, false);
        (application.arrival.is_returning, application.time_limit) = (true, Some(PATIENCE));
        // The gateway that it was sent to has gone, and knew it by its token.
        if let Some((keys, token)) = application.arrival.viewer.as_mut().zip(token) {
            (keys.identity, keys.agent) = (token_identity(&token), 0);
        }
        match self.leases.apply(&application).await {
            Ok(granted) => self.grant(viewing, request, granted),
            Err(denied) => {
                if let Some(redirect) = self.redirect(viewing, request, &denied) {
                    return Err(redirect);
                }
                let state = &mut *viewing.state.lock();
                (state.title, state.active_at) = (Some(title), Instant::now());
                self.leases.wait_in_line(viewing, state);
            }
        }
        Ok(())
    }

    pub(super) fn grant(&self, viewing: &Arc<Viewing>, request: &Request<'_>, Granted { lease, adopted_id }: Granted) {
        {
            let state = &mut *viewing.state.lock();
            state.set_status(Status::Admitted(lease));
            (state.title, state.active_at, state.is_finished) = (Some(request.title()), Instant::now(), false);
            if let Some(id) = adopted_id {
                state.id = id;
                state.inherit_hold();
            }
        }
        metrics::counter!(meters::ADOPTIONS).increment(adopted_id.is_some().into());
        self.table.lock().insert(viewing, true);
    }

    /// The viewings that the request's viewer may have left by seeking. Someone with no identity who begins at the
    /// beginning is a newcomer, and has none.
    fn older_viewings(&self, viewing: &Arc<Viewing>, request: &Request<'_>, is_newcomer: bool) -> Vec<Candidate> {
        let is_older = |it: &Candidate| match it.viewing.state.lock().status {
            _ if Arc::ptr_eq(&it.viewing, viewing) => false,
            _ if !it.is_own && (is_newcomer || !request.read.viewer.may_lose_identity()) => false,
            Status::Probing => false,
            // Whoever was away or ended may start again like anybody else.
            Status::Away => !request.is_beginning(),
            Status::Ended => !is_newcomer,
            Status::Admitted(_) | Status::Waiting(_) | Status::Redirected { .. } => true,
        };
        self.candidates(request).into_iter().filter(is_older).collect()
    }

    /// Whether a request for a playlist may come from a viewer who is in, and so must not be refused. If it is a
    /// newcomer's after all, its first segment is.
    fn may_be_playing(&self, viewing: &Arc<Viewing>, request: &Request<'_>) -> bool {
        let Part::Playlist(presentation) = &request.part else { return false };
        let is_starting = |state: &State| state.tracks.iter().all(|track| track.position.is_none());
        let mut others = self.candidates(request).into_iter().filter(|it| !Arc::ptr_eq(&it.viewing, viewing));
        others.any(|it| {
            let state = it.viewing.state.lock();
            state.lease().is_some() && (presentation.is_refreshed() || is_starting(&state))
        })
    }

    /// Takes the lease of a viewing that looks the same and has only looked at the title, as a player does that opens it
    /// twice. Those who stand in line come first.
    fn inherit(&self, viewing: &Viewing, request: &Request<'_>) -> Option<Granted> {
        if Arc::strong_count(&self.line) > 1 || !request.is_beginning() {
            return None;
        }
        self.candidates(request).into_iter().find_map(|Candidate { viewing: old, .. }| {
            let state = &mut *old.state.lock();
            // A look at a file takes a request and perhaps a probe. A look at a presentation takes several.
            let has_looked = !state.has_earned_hold() && (state.requests <= 2 || old.version.is_none());
            let has_left = old.rate == viewing.rate && (state.is_finished || (state.has_hung_up && has_looked));
            let lease = state.lease().filter(|_| has_left && !state.is_open())?.clone();
            state.set_status(Status::Away);
            Some(Granted { lease, adopted_id: None })
        })
    }

    /// Sends the viewer to a gateway that has room, if only this one is full.
    fn redirect(&self, viewing: &Arc<Viewing>, request: &Request<'_>, denied: &Denied) -> Option<Problem> {
        let is_usable = |url: &&String| request.read.can_redirect && can_redirect_to(url, &self.own_url);
        let url =
            denied.gateway_urls.iter().find(is_usable).filter(|_| matches!(denied.error, Error::NoRoom { .. }))?;
        metrics::counter!(meters::REDIRECTS).increment(1);
        // A playlist's relative names lead to the other gateway by themselves, and a token is kept as it is.
        if request.presentation().is_some() || request.read.viewer.shown == Shown::Token {
            self.table.lock().remove(viewing);
            return Some(Problem::Elsewhere { url: url.clone(), token: None });
        }
        // Some players go on asking here, so the token is what ties their requests together over there.
        let state = &mut *viewing.state.lock();
        let token = match &state.status {
            Status::Redirected { token, .. } => token.clone(),
            _ => format!("{:032x}", rand::random::<u128>()),
        };
        state.set_status(Status::Redirected { url: url.clone(), token: token.clone(), at: Instant::now() });
        note_redirect(state, request);
        Some(Problem::Elsewhere { url: url.clone(), token: Some(token) })
    }

    /// Whether a gateway that the leader named at `named_at` still runs. The session's list may be older than that.
    fn is_running(&self, url: &str, named_at: Instant) -> bool {
        named_at.elapsed() < GATEWAY_SILENCE || self.leases.session.gateway_urls().iter().any(|running| running == url)
    }
}

/// Whether no request is using a viewing's picture. Its sound may be the same viewer's, who seeks in both at once.
fn is_at_rest(candidate: &Candidate) -> bool {
    !candidate.viewing.state.lock().tracks[0].is_busy()
}

fn application<'a>(
    viewing: &'a Viewing,
    title: &'a Title,
    request: &Request<'_>,
    is_newcomer: bool,
) -> Application<'a> {
    let offset = if viewing.version.is_some() { request.read.range.start } else { 0 };
    let mut application = Application::new(viewing, title, offset);
    (application.arrival.viewer, application.arrival.is_newcomer) = (Some(request.read.viewer.keys()), is_newcomer);
    application
}

/// Notes a probing viewing's request, and returns whether it has now shown itself to be a player's. A first small range
/// is a probe, and so is one that jumps.
fn must_decide(state: &mut State, request: &Request<'_>) -> bool {
    let follows_on = request.fit(state, Instant::now()) == Some(Fit::Exact);
    state.probed_bytes = request.length() + if follows_on { state.probed_bytes } else { 0 };
    let is_playing = follows_on && state.probed_bytes as f64 > request.bytes_per_second() * OPENING.as_secs_f64();
    // A viewer with a token has been sent here by a gateway that has seen its opening.
    let is_sent_on = request.read.viewer.shown == Shown::Token && !request.is_beginning() && !request.is_last();
    !request.is_small() || is_playing || is_sent_on
}

/// An older viewing that there is no reason to keep beside a new one.
fn surely_left(older: &[Candidate], request: &Request<'_>) -> Option<Arc<Viewing>> {
    let now = Instant::now();
    let has_lease_here = older.iter().any(|it| it.viewing.state.lock().lease().is_some());
    let has_left = |it: &&Candidate| {
        let state = it.viewing.state.lock();
        match state.status {
            // A page has one player, so any request with its token is that player's.
            _ if it.is_own && state.is_in() && state.kept_until.is_some() => state.open_responses() < MAX_RESPONSES,
            _ if state.tracks[0].is_busy() => false,
            Status::Admitted(_) | Status::Waiting(_) if state.has_hung_up && now < state.active_at + SEEK_GAP => true,
            Status::Admitted(_) | Status::Waiting(_) => {
                it.is_own
                    && (state.is_holding(now) || state.is_finished || request.fit(&state, now) == Some(Fit::First))
            }
            _ => !has_lease_here,
        }
    };
    older.iter().filter(has_left).max_by_key(|it| it.viewing.state.lock().active_at).map(|it| it.viewing.clone())
}

/// The viewing that is least likely to be in use by somebody else. Should it be after all, that viewer's next request
/// looks like a seek in turn, and takes the viewing that was really left.
fn longest_idle(older: &[Candidate]) -> Option<Arc<Viewing>> {
    let rank = |it: &Candidate| {
        let state = it.viewing.state.lock();
        (state.is_in() && !state.tracks[0].is_busy()).then(|| (state.superseded_at.is_none(), state.active_at))
    };
    older.iter().filter_map(|it| Some((rank(it)?, it))).min_by_key(|(rank, _)| *rank).map(|(_, it)| it.viewing.clone())
}

/// The viewer's own viewing, even though a response is open. That response goes on as best effort.
fn displaceable(older: &[Candidate]) -> Option<Arc<Viewing>> {
    let has_room = |it: &&Candidate| it.is_own && it.viewing.state.lock().open_responses() < MAX_RESPONSES;
    older.iter().find(has_room).map(|it| it.viewing.clone())
}

/// Marks the older viewings that a new one may have replaced, so that they are not held unless they ask again. Of those
/// at rest only the latest is marked, since the others are more likely to be other people's pauses.
fn supersede(older: &[Candidate]) {
    let older: Vec<_> = older.iter().filter(|it| it.viewing.state.lock().is_in()).collect();
    // With only one, this is almost surely a seek, and the player has thrown away what it had fetched.
    if let [only] = older[..]
        && is_at_rest(only)
    {
        only.viewing.state.lock().tracks.iter_mut().for_each(|track| track.played_until = None);
    }
    let (at_rest, open): (Vec<_>, Vec<_>) = older.into_iter().partition(|it| is_at_rest(it));
    let latest = at_rest.into_iter().max_by_key(|it| it.viewing.state.lock().active_at);
    for candidate in open.into_iter().chain(latest) {
        candidate.viewing.state.lock().superseded_at = Some(Instant::now());
    }
}

/// Notes how far a viewer who has been sent elsewhere may have got: to the end of a bounded range, or else anywhere.
fn note_redirect(state: &mut State, request: &Request<'_>) {
    let (mut position, range) = (request.position(), request.read.range.clone());
    if range.end < request.read.object.info().size {
        position.offset = range.end;
    }
    (state.tracks[0].position, state.tracks[0].asked, state.active_at) = (Some(position), range, Instant::now());
}
