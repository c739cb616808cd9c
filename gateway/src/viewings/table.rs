//! The gateway's viewings, found by their title and their viewer.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use parking_lot::Mutex;

use super::{
    request::{Fit, Request},
    viewer::{Shown, Viewer},
    viewing::{State, Status, Turn, Viewing},
};

/// The most viewings without a lease. Past this, the address that has most loses its oldest.
pub(super) const MAX_UNLEASED: usize = 16_384;
/// The most viewings of one title that are still probing and that nothing tells apart.
const MAX_ALIKE_PROBING: usize = 256;
/// The most open responses of one viewing. A further request is treated as somebody else's.
const MAX_OPEN_RESPONSES: usize = 16;
/// After this time, a viewer who was sent to another gateway is less likely to be asking than one who plays here.
const REDIRECT_IS_FRESH: Duration = Duration::from_secs(120);

/// Lock the table before any viewing, and no two viewings at once.
#[derive(Default)]
pub(super) struct Table {
    /// Each viewing is here once, under its title and its viewer's `agent`.
    by_agent: HashMap<(u64, u64), Vec<Arc<Viewing>>>,
    /// The same viewings under their viewers' `identity`, from when they can have been shown it.
    by_identity: HashMap<(u64, u64), Vec<Arc<Viewing>>>,
    /// The viewings that have been added since the last sweep.
    added: usize,
}

/// A viewing that a request may belong to.
#[derive(Clone)]
pub(super) struct Candidate {
    pub(super) viewing: Arc<Viewing>,
    /// The request shows the viewing's identity. Otherwise it only looks like the viewing's earlier requests.
    pub(super) is_own: bool,
}

impl Table {
    /// Begins a viewing that is probing. If a flood has filled the table, it is not recorded until it is admitted.
    pub(super) fn begin(&mut self, request: &Request<'_>, now: Instant) -> Turn {
        let (viewer, presentation) = (&request.read.viewer, request.presentation());
        let info = presentation.map_or(request.read.object, |presentation| &presentation.root).info();
        // The names in a playlist do not inherit its query, so a name or a token there is not shown again.
        let is_anonymous = viewer.is_anonymous() || (presentation.is_some() && viewer.shown != Shown::Cookie);
        let viewing = Arc::new(Viewing {
            title: request.title_id(),
            bucket: info.bucket.clone(),
            key: info.key.clone(),
            version: request.version(),
            rate: request.rate(),
            viewer: viewer.clone(),
            is_copy: request.read.is_copy,
            began: SystemTime::now(),
            admitting: tokio::sync::Mutex::default(),
            state: Mutex::new(State::new(is_anonymous, request.is_beginning(), now)),
        });
        if self.added < MAX_UNLEASED {
            let alike = self.by_agent.entry((viewing.title, viewer.agent)).or_default();
            let is_idle_probe =
                |it: &Arc<Viewing>| it.state.try_lock().is_some_and(|it| it.is_probing() && !it.is_open());
            if alike.len() >= MAX_ALIKE_PROBING
                && alike.iter().filter(|it| is_idle_probe(it)).count() >= MAX_ALIKE_PROBING
            {
                let oldest = alike.iter().position(is_idle_probe).map(|index| alike[index].clone());
                oldest.inspect(|oldest| self.remove(oldest));
            }
            self.insert(&viewing, !viewer.is_anonymous());
        }
        Turn::new(viewing, request.track())
    }

    /// Records a viewing, unless it is there already.
    pub(super) fn insert(&mut self, viewing: &Arc<Viewing>, has_identity: bool) {
        let by_identity = has_identity.then_some((&mut self.by_identity, viewing.viewer.identity));
        for (index, key) in [(&mut self.by_agent, viewing.viewer.agent)].into_iter().chain(by_identity) {
            let list = index.entry((viewing.title, key)).or_default();
            if !list.iter().any(|known| Arc::ptr_eq(known, viewing)) {
                list.push(viewing.clone());
            }
        }
        self.added += 1;
    }

    pub(super) fn remove(&mut self, viewing: &Arc<Viewing>) {
        for (index, key) in
            [(&mut self.by_agent, viewing.viewer.agent), (&mut self.by_identity, viewing.viewer.identity)]
        {
            if let Some(list) = index.get_mut(&(viewing.title, key)) {
                list.retain(|known| !Arc::ptr_eq(known, viewing));
                if list.is_empty() {
                    index.remove(&(viewing.title, key));
                }
            }
        }
    }

    pub(super) fn all(&self) -> Vec<Arc<Viewing>> {
        self.by_agent.values().flatten().cloned().collect()
    }

    pub(super) fn note_sweep(&mut self) {
        self.added = 0;
    }

    /// The viewings of a title that may be this viewer's.
    pub(super) fn of_viewer(&self, title: u64, viewer: &Viewer) -> Vec<Candidate> {
        let under = |index: &HashMap<_, Vec<Arc<Viewing>>>, key, is_own| {
            let listed = index.get(&(title, key)).into_iter().flatten();
            listed.map(|viewing| Candidate { viewing: viewing.clone(), is_own }).collect::<Vec<_>>()
        };
        let mut found =
            if viewer.is_anonymous() { Vec::new() } else { under(&self.by_identity, viewer.identity, true) };
        if viewer.may_lose_identity() && found.iter().all(|own| own.viewing.state.lock().is_probing()) {
            let alike = under(&self.by_agent, viewer.agent, false).into_iter();
            found.extend(alike.filter(|candidate| candidate.viewing.state.lock().is_anonymous));
        }
        found
    }

    pub(super) fn candidates(&self, request: &Request<'_>) -> Vec<Candidate> {
        let mut found = self.of_viewer(request.title_id(), &request.read.viewer);
        found.retain(|it| (it.viewing.version, it.viewing.is_copy) == (request.version(), request.read.is_copy));
        found
    }
}

/// The viewing that a request follows on from best. One that is sending a response belongs to somebody else, unless
/// the request shows its identity or asks for what comes after that response.
pub(super) fn best_fit(candidates: &[Candidate], request: &Request<'_>, now: Instant) -> Option<Candidate> {
    if request.track() != 0
        && let Some(candidate) = with_picture(candidates, request, now)
    {
        return Some(candidate);
    }
    let may_have_sought = |candidate: &Candidate| {
        let state = candidate.viewing.state.lock();
        state.lease().is_some() && !state.tracks[0].is_busy()
    };
    let may_be_local_seek = candidates.iter().any(may_have_sought);
    let fit = |candidate: &Candidate| {
        let state = candidate.viewing.state.lock();
        let track = &state.tracks[request.track()];
        let is_same_object = track.position.is_some_and(|next| next.version == request.position().version);
        let fit = match request.fit(&state, now) {
            _ if track.pending > 0 && !candidate.is_own => return None,
            _ if state.open_responses() >= MAX_OPEN_RESPONSES => return None,
            Some(Fit::Onward(_)) if may_be_local_seek && now > state.active_at + REDIRECT_IS_FRESH => return None,
            fit if track.responses.is_empty() => fit?,
            _ if is_same_object && track.asked.end == request.read.range.start => Fit::Exact,
            Some(fit) if !is_same_object || (candidate.is_own && !request.is_small()) => fit,
            _ => return None,
        };
        // Of two viewers at one place, the one who has waited longer is more likely to be asking.
        Some((fit, matches!(state.status, Status::Away | Status::Ended), state.active_at))
    };
    candidates
        .iter()
        .filter_map(|candidate| Some((fit(candidate)?, candidate)))
        .min_by_key(|(fit, _)| *fit)
        .map(|(_, it)| it.clone())
}

/// The viewing for a segment of sound. Its picture may have moved to a new viewing by a seek, and the sound must go with
/// it and not keep a lease of its own.
fn with_picture(candidates: &[Candidate], request: &Request<'_>, now: Instant) -> Option<Candidate> {
    let rank = |candidate: &Candidate| {
        let state = candidate.viewing.state.lock();
        let (fit, picture) = (request.fit(&state, now), state.tracks[0].position);
        let distance = picture.map_or(0, |picture| picture.number.abs_diff(request.position().number));
        (state.is_in() && state.open_responses() < MAX_OPEN_RESPONSES).then_some((
            state.superseded_at.is_some(),
            fit != Some(Fit::Exact),
            distance,
            fit.is_none(),
        ))
    };
    let ranked = candidates.iter().filter_map(|candidate| Some((rank(candidate)?, candidate)));
    ranked.min_by_key(|(rank, _)| *rank).map(|(_, candidate)| candidate.clone())
}
