//! The viewings that gateways have named in their renewals, so that a viewer's lease can outlive its gateway.
//!
//! A viewing is not tied to one lease, since a title's viewers may share a pool. It stands for any one of its session's
//! leases on its version.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    time::{Duration, Instant},
};

use capstan_proto::{
    ids::{BlobId, SessionId},
    limits::MIB,
    v1::{Arrival, FindPlaylistsRequest, Playlist, ViewerKeys, ViewingState},
};

/// A viewing that has had no request open for this long counts against its address, whatever it has left to play.
const IDLE: Duration = Duration::from_secs(15);
/// The idle viewings that one address may have on a cluster of at least twice as many streams.
const FEW_IDLE: usize = 8;
/// How far a request may be from a viewing's position, which is up to a second old, and still continue it.
const NEAR_BYTES: u64 = 16 * MIB as u64;
const MAX_FOUND_PLAYLISTS: usize = 4;

#[derive(Default)]
pub(super) struct Viewings(BTreeMap<SessionId, AtGateway>);

#[derive(Default)]
struct AtGateway {
    /// In order of title.
    records: Vec<Record>,
    playlists: Vec<Playlist>,
    /// The viewings whose leases have been taken away, until the gateway stops naming them.
    released: HashSet<u64>,
}

#[derive(Clone, Copy)]
struct Record {
    state: ViewingState,
    /// When the leader first heard of the viewing at this gateway.
    since: Instant,
    kept_until: Instant,
}

impl Record {
    fn keys(&self) -> ViewerKeys {
        self.state.viewer.unwrap_or_default()
    }

    fn is_idle(&self) -> bool {
        self.state.is_holding || self.state.idle_ms.is_some_and(|idle| u128::from(idle) >= IDLE.as_millis())
    }

    fn found_at(&self, session: SessionId) -> Found {
        Found { session, id: self.state.id, version: BlobId(self.state.version_id) }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Found {
    pub(super) session: SessionId,
    pub(super) id: u64,
    pub(super) version: BlobId,
}

/// How surely a viewing at another gateway is that of a viewer who has just arrived, the surest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Match {
    /// The viewer has left that viewing, which should be adopted even if there is room for another.
    Left,
    /// The viewing may still be in use, so it is adopted only if there is no other room.
    Likely,
    /// Only the address and `User-Agent` agree, and the other gateway seems to be alive.
    Possible,
}

impl Viewings {
    /// Replaces what is known of a gateway's viewings.
    pub(super) fn replace(
        &mut self,
        session: SessionId,
        states: &[ViewingState],
        playlists: &[Playlist],
        now: Instant,
    ) {
        let AtGateway { records, mut released, .. } = self.0.remove(&session).unwrap_or_default();
        let since: HashMap<_, _> = records.iter().map(|record| (record.state.id, record.since)).collect();
        let named: HashSet<_> = states.iter().map(|state| state.id).collect();
        released.retain(|id| named.contains(id));
        let record = |&state: &ViewingState| Record {
            state,
            since: since.get(&state.id).copied().unwrap_or(now),
            kept_until: now + Duration::from_millis(state.keep_ms.into()),
        };
        let mut records: Vec<_> = states.iter().filter(|state| !released.contains(&state.id)).map(record).collect();
        records.sort_unstable_by_key(|record| record.state.title);
        self.0.insert(session, AtGateway { records, playlists: playlists.to_vec(), released });
    }

    /// Finds the arriving viewer's viewing at a gateway other than `own`. `is_vacated` tells whether a gateway is
    /// stopping, silent or gone.
    pub(super) fn find(
        &self,
        arrival: &Arrival,
        own: SessionId,
        is_vacated: impl Fn(SessionId) -> bool,
    ) -> Option<(Match, Found)> {
        let viewer = arrival.viewer.unwrap_or_default();
        if arrival.is_newcomer && viewer.identity == 0 {
            return None;
        }
        let judge = |(session, record): (SessionId, &Record)| {
            let (is_same, is_alike) = compare(record.keys(), viewer);
            let (is_open, distance) =
                (record.state.idle_ms.is_none(), record.state.position.abs_diff(arrival.position));
            let found = match (is_same, is_alike && !arrival.is_newcomer) {
                (false, false) => return None,
                _ if is_vacated(session) => Match::Left,
                (true, _) if !is_open => Match::Left,
                (true, _) => Match::Likely,
                (false, true) if !is_open && distance <= NEAR_BYTES => Match::Likely,
                (false, true) => Match::Possible,
            };
            Some(((found, !is_same, distance), record.found_at(session)))
        };
        let best = self.of_title(arrival.title).filter(|(session, _)| *session != own).filter_map(judge);
        best.min_by_key(|(rank, _)| *rank).map(|((found, ..), viewing)| (found, viewing))
    }

    fn of_title(&self, title: u64) -> impl Iterator<Item = (SessionId, &Record)> {
        self.0.iter().flat_map(move |(&session, AtGateway { records, .. })| {
            let first = records.partition_point(|record| record.state.title < title);
            records[first..].iter().take_while(move |it| it.state.title == title).map(move |it| (session, it))
        })
    }

    /// Finds the viewing that has been idle longest at an address that has more than its share of the cluster's
    /// `streams`. `source` is the address of the viewer who wants the room, and `at` the gateway at which it must be.
    pub(super) fn surplus(&self, source: u64, streams: usize, at: Option<SessionId>) -> Option<Found> {
        let mut by_source = HashMap::<u64, Vec<(SessionId, &Record)>>::new();
        for (&session, gateway) in self.0.iter().filter(|(session, _)| at.is_none_or(|at| at == **session)) {
            for record in gateway.records.iter().filter(|record| record.is_idle()) {
                by_source.entry(record.keys().source).or_default().push((session, record));
            }
        }
        // A household that has paused on every screen keeps its places against its own next viewer.
        let share = |of: u64| (streams / 4).max(if of == source { FEW_IDLE } else { FEW_IDLE.min(streams / 2).max(1) });
        let over = by_source.into_iter().filter(|(source, idle)| idle.len() > share(*source));
        let (_, idle) = over.max_by_key(|(source, idle)| (idle.len(), *source))?;
        idle.into_iter().max_by_key(|(_, it)| it.state.idle_ms).map(|(session, record)| record.found_at(session))
    }

    /// Forgets a viewing whose lease has been taken away. Its gateway is told at its next renewal.
    pub(super) fn release(&mut self, found: Found) {
        let gateway = self.0.get_mut(&found.session).expect("the viewing has just been found there");
        gateway.records.retain(|record| record.state.id != found.id);
        gateway.released.insert(found.id);
    }

    pub(super) fn released(&self, session: SessionId) -> impl ExactSizeIterator<Item = u64> {
        self.0.get(&session).map(|gateway| gateway.released.iter().copied()).unwrap_or_default()
    }

    /// Forgets those of a dead gateway's viewings whose viewers have been given new leases elsewhere. That happens to
    /// viewers who move before the gateway, last `heard` then, is known to be dead.
    pub(super) fn forget_moved(&mut self, session: SessionId, heard: Instant) {
        let Some(mut gateway) = self.0.remove(&session) else { return };
        let mut successors = HashSet::new();
        gateway.records.retain(|old| {
            let succeeds = |new: &Record| {
                let (is_same, is_alike) = compare(old.keys(), new.keys());
                new.state.id == old.state.id
                    || (new.since >= heard && (is_same || is_alike) && successors.insert(new.state.id))
            };
            !self.of_title(old.state.title).map(|(_, new)| new).any(succeeds)
        });
        self.0.insert(session, gateway);
    }

    /// Forgets the viewings of a gateway that has gone, once their time is up. Returns how many remain on each version.
    pub(super) fn expire(&mut self, session: SessionId, now: Instant) -> HashMap<BlobId, usize> {
        let mut remaining = HashMap::new();
        if let Some(AtGateway { records, .. }) = self.0.get_mut(&session) {
            records.retain(|record| now < record.kept_until);
            records.iter().for_each(|it| *remaining.entry(BlobId(it.state.version_id)).or_default() += 1);
        }
        if remaining.is_empty() {
            self.0.remove(&session);
        }
        remaining
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = u64> {
        self.0.values().flat_map(|gateway| &gateway.records).map(|record| record.state.id)
    }

    /// Forgets those of a gateway's viewings that are among `ids`, which are in order.
    pub(super) fn forget(&mut self, session: SessionId, ids: &[u64]) {
        self.0.entry(session).and_modify(|it| it.records.retain(|it| ids.binary_search(&it.state.id).is_err()));
    }

    pub(super) fn sessions(&self) -> impl Iterator<Item = SessionId> {
        self.0.keys().copied()
    }

    /// How many viewings a gateway has, and how many of them only hold their place.
    pub(super) fn count(&self, session: SessionId) -> (usize, usize) {
        let records = self.0.get(&session).map_or(&[][..], |gateway| &gateway.records);
        (records.len(), records.iter().filter(|record| record.state.is_holding).count())
    }

    pub(super) fn has_playlists_besides(&self, own: SessionId) -> bool {
        self.0.iter().any(|(&session, gateway)| session != own && !gateway.playlists.is_empty())
    }

    /// The keys of the playlists that a viewer is playing, those that share most with the requested key first.
    pub(super) fn playlists_of(&self, request: &FindPlaylistsRequest) -> Vec<String> {
        let (viewer, mut keys) = (request.viewer.unwrap_or_default(), Vec::new());
        for AtGateway { records, playlists, .. } in self.0.values().filter(|it| !it.playlists.is_empty()) {
            let own = records.iter().filter(|record| compare(record.keys(), viewer) != (false, false));
            let versions: HashSet<_> = own.map(|record| record.state.version_id).collect();
            let playing =
                playlists.iter().filter(|it| it.bucket == request.bucket && versions.contains(&it.version_id));
            keys.extend(playing.map(|playlist| playlist.key.as_str()));
        }
        let shared = |key: &str| key.bytes().zip(request.key.bytes()).take_while(|(a, b)| a == b).count();
        keys.sort_unstable_by_key(|&key| (std::cmp::Reverse(shared(key)), key));
        keys.dedup();
        keys.into_iter().take(MAX_FOUND_PLAYLISTS).map(String::from).collect()
    }
}

/// Whether two viewers have the same identity, and whether nothing tells them apart.
fn compare(a: ViewerKeys, b: ViewerKeys) -> (bool, bool) {
    (a.identity != 0 && a.identity == b.identity, a.agent != 0 && a.agent == b.agent)
}
