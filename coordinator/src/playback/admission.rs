//! Decides which streams are admitted, and keeps their leases.
//!
//! A lease begins in [`Admission::admit`], and lasts for as long as its session names it in [`Admission::renew`]. A
//! grant adds the stream's cost to the reserved load at once. Nothing is subtracted when a lease ends: the load is
//! marked stale, and [`Admission::refresh`] sums it again from the leases that remain.
//!
//! A gateway's leases outlast its session for as long as their `viewings` would have been held.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, LeaseId, SessionId},
    limits::MAX_SESSION_LEASES,
    timing::LINE_LIFE,
    v1::{self, Reason},
};

use super::{
    cost_cache::CostCache,
    demand::{Obstacle, Supply, buffer_load, outlet_load},
    footprint::Footprint,
    gauges::{ADMISSIONS, REFUSALS},
    limit::Limit,
    load::Load,
    queue::{Line, MAX_WAITERS, Queue, Waiter},
    reserved::{Reserved, StreamCost},
    sessions::Sessions,
    stream::Stream,
    time_slots::{StripedStream, TimeSlots},
    viewings::Viewings,
    writes::{self, WriteDemand},
};

pub(super) const RETRY_AFTER: Duration = Duration::from_secs(2);
/// Disks' profiles and states change, so the load is summed afresh at this age, or sooner if a lease ends.
const LOAD_AGE: Duration = Duration::from_millis(250);
/// With very many streams the load may instead age this long for each stream, unless a loss has yet to be priced.
const STREAM_AGE: Duration = Duration::from_micros(10);

/// The footprints of the titles that a call names.
pub(crate) type Titles = HashMap<BlobId, Arc<Footprint>>;

/// Why a stream was not granted a lease.
struct Refusal {
    limit: Limit,
    /// The stream would not fit even an idle cluster, so it must not hold up the queue.
    can_never_fit: bool,
}

pub(crate) struct Admission {
    pub(super) sessions: Sessions,
    /// The leases of each session that has any.
    pub(super) leases: BTreeMap<SessionId, BTreeMap<LeaseId, Stream>>,
    pub(super) viewings: Viewings,
    pub(super) queue: Queue,
    /// By their writers' ids.
    pub(super) recordings: BTreeMap<u64, WriteDemand>,
    costs: CostCache,
    /// The total of `costs`, plus the clients' own links and memory, plus the leases granted since the last refresh.
    pub(super) reserved: Reserved,
    time_slots: TimeSlots,
    /// When `reserved` must next be summed. `None` if a lease has changed in a way that `reserved` does not show.
    pub(super) fresh_until: Option<Instant>,
}

impl Admission {
    /// `awaited` are the sessions to which an earlier leader may have granted leases.
    pub(crate) fn new(awaited: BTreeSet<SessionId>, now: Instant) -> Self {
        let sessions = Sessions::new(awaited, now);
        let (leases, viewings, queue, costs, reserved, time_slots) = Default::default();
        Self {
            sessions,
            leases,
            viewings,
            queue,
            costs,
            reserved,
            time_slots,
            recordings: BTreeMap::new(),
            fresh_until: None,
        }
    }

    /// Grants a lease, or fails with `NoRoom`. A client repeats the call to learn that its turn in the queue has come.
    pub(crate) fn admit(
        &mut self,
        request: (&v1::Session, &v1::Lease),
        title: Arc<Footprint>,
        wait_in_line: bool,
        supply: Supply,
    ) -> Result<v1::Lease, Failure> {
        self.admit_in(request, title, wait_in_line.then_some(Line::Back), supply)
    }

    /// Notes a request for a lease, and brings the load up to date. Fails if the load cannot be known yet.
    pub(super) fn prepare(&mut self, session: &v1::Session, supply: Supply) -> Result<SessionId, Failure> {
        let owner = self.sessions.hear(session, supply.now)?;
        self.await_load(supply).map(|()| owner)
    }

    /// Brings the load up to date, or fails if it cannot be known yet.
    pub(super) fn await_load(&mut self, supply: Supply) -> Result<(), Failure> {
        if !self.sessions.are_all_known(supply.now) || !supply.fleet.can_be_priced(supply.now) {
            return Err(Failure::unavailable("a new leader is still learning which streams are playing"));
        }
        self.refresh(supply);
        Ok(())
    }

    pub(super) fn admit_in(
        &mut self,
        (session, wanted): (&v1::Session, &v1::Lease),
        title: Arc<Footprint>,
        line: Option<Line>,
        supply: Supply,
    ) -> Result<v1::Lease, Failure> {
        let owner = self.prepare(session, supply)?;
        let mut stream = Stream::new(session, wanted, title);

        // A repeated call gets the lease that was granted. Only a follower that now wants disk time goes further.
        let granted = self.granted(&stream);
        if let Some(granted) = granted.filter(|granted| wanted.follows || !granted.params.follows) {
            return Ok(granted.lease());
        }
        let is_new = granted.is_none();
        if is_new && self.leases.get(&owner).is_some_and(|held| held.len() >= MAX_SESSION_LEASES) {
            return Err(Failure::invalid(format!("one client may have at most {MAX_SESSION_LEASES} streams")));
        }

        // A queued stream only keeps its place. `refresh` grants it its lease, so that the order is kept.
        if let Some(waiter) = self.queue.find(&stream) {
            waiter.asked = supply.now;
            let limit = waiter.limit.expect("the refresh above has tried every waiter");
            return Err(self.no_room(limit, supply));
        }

        stream.offer(supply);
        let limits_ahead = self.queue.limits_ahead_of(line.unwrap_or(Line::Back));
        let Err(Refusal { limit, can_never_fit }) = self.try_grant(&stream, &limits_ahead, supply) else {
            return Ok(stream.lease());
        };
        if let Some(line) = line.filter(|_| !can_never_fit) {
            self.queue.join(Waiter { stream, asked: supply.now, limit: Some(limit), line });
        }
        metrics::counter!(REFUSALS).increment(is_new.into());
        Err(self.no_room(limit, supply))
    }

    /// Replaces a session's leases with those that it says it holds, which is also how a new leader learns them. A
    /// gateway's renewal comes with its `viewings`.
    ///
    /// A lease that this leader has given up on is priced again, since its room may have gone to others. It joins the
    /// front of the queue, and [`Self::lapsed`] lists it until it fits.
    pub(crate) fn renew(
        &mut self,
        (session, request): (&v1::Session, &v1::RenewRequest),
        viewings: Option<&v1::RenewViewingsRequest>,
        titles: &Titles,
        now: Instant,
    ) -> Result<(), Failure> {
        let owner = self.sessions.hear(session, now)?;
        if !self.sessions.renew(owner, session.sequence, request.leaving) {
            return Ok(());
        }
        // Until a gateway hears that a viewing has lost its lease, it goes on naming that lease.
        let mut unpriced =
            if self.sessions.is_new_term(now) { usize::MAX } else { self.viewings.released(owner).len() };
        viewings.inspect(|it| self.viewings.replace(owner, &it.viewings, &it.playlists, now));

        // Release what the renewal leaves out, unless it was asked for after the renewal was sent.
        let named: HashSet<_> =
            request.leases.iter().map(|lease| lease.id).chain(request.pending_lease_ids.iter().copied()).collect();
        let is_wanted = |stream: &Stream| named.contains(&stream.id.0) || stream.sequence > session.sequence;
        let held = self.leases.entry(owner).or_default();
        let before = held.len() + self.queue.len();
        held.retain(|_, stream| is_wanted(stream));
        self.queue.retain(|queued| queued.session != owner || is_wanted(queued));
        let mut has_changed = held.len() + self.queue.len() < before;

        let mut lapsed = Vec::new();
        for lease in &request.leases {
            let title = titles.get(&BlobId(lease.version_id)).cloned().unwrap_or_default();
            let mut stream = Stream::new(session, lease, title);
            match held.get(&stream.id) {
                // The client may not have heard yet that this follower was given disk time, which it must keep.
                Some(known) if lease.follows => stream.params = known.params,
                Some(known) => has_changed |= known.params != stream.params,
                None if unpriced > 0 => (unpriced, has_changed) = (unpriced - 1, true),
                None => {
                    lapsed.push(stream);
                    continue;
                }
            }
            held.insert(stream.id, stream);
        }
        if held.is_empty() {
            self.leases.remove(&owner);
        }
        for stream in lapsed.into_iter().take(MAX_WAITERS) {
            match self.queue.find(&stream) {
                Some(waiter) => waiter.asked = now,
                None => {
                    self.queue.join(Waiter { stream, asked: now, limit: None, line: Line::Front });
                    has_changed = true;
                }
            }
        }
        if request.closing {
            self.sessions.close(owner);
            self.end_session(owner, now);
        }
        self.fresh_until.take_if(|_| has_changed);
        Ok(())
    }

    /// Those of a renewal's leases for which there is no room.
    pub(super) fn lapsed(&mut self, owner: SessionId, request: &v1::RenewRequest, supply: Supply) -> Vec<u64> {
        let unknown = |this: &Self| -> Vec<u64> {
            let is_held = |id: &u64| this.leases.get(&owner).is_some_and(|held| held.contains_key(&LeaseId(*id)));
            request.leases.iter().map(|lease| lease.id).filter(|id| !is_held(id)).collect()
        };
        if request.closing || unknown(self).is_empty() {
            return Vec::new();
        }
        self.refresh(supply);
        // A renewal that a later one has overtaken may name leases that have been given back, which does no harm.
        unknown(self)
    }

    /// If the load is stale, expires the silent sessions, sums the load again, and gives free room to the queue.
    pub(crate) fn refresh(&mut self, supply: Supply) {
        if self.fresh_until.is_some_and(|until| supply.now < until) {
            return;
        }
        // Disks that have yet to report would be priced at nothing, and the cache may keep a cost for a long time.
        if !supply.fleet.can_be_priced(supply.now) {
            return;
        }
        for (session, heard) in self.sessions.expire(supply.now) {
            self.viewings.forget_moved(session, heard);
            self.end_session(session, supply.now);
        }
        self.orphaned_sessions().into_iter().for_each(|session| self.end_session(session, supply.now));
        let (load, mut time_slots) = self.sum(supply);
        time_slots.inherit_places(&self.time_slots);
        let age = match self.costs.understatement(supply.headroom) {
            Some(_) => LOAD_AGE,
            None => LOAD_AGE.max(STREAM_AGE * self.leases.values().map(BTreeMap::len).sum::<usize>() as u32),
        };
        (self.reserved, self.time_slots, self.fresh_until) = (Reserved::new(load), time_slots, Some(supply.now + age));

        // Try the queue in order. A waiter leaves it if it has stopped asking, is granted, or can no longer fit at all.
        let mut limits_ahead = Vec::new();
        for mut waiter in self.queue.take_all() {
            if supply.now < waiter.asked + LINE_LIFE
                && let Err(Refusal { limit, can_never_fit: false }) =
                    self.try_grant(&waiter.stream, &limits_ahead, supply)
            {
                waiter.limit = Some(limit);
                self.queue.join(waiter);
                if !limits_ahead.contains(&limit) {
                    limits_ahead.push(limit);
                }
            }
        }
    }

    /// Sums the load of all leases, and lists the striped streams. Streams of one kind are priced only once.
    fn sum(&mut self, supply: Supply) -> (Load, TimeSlots) {
        let mut alike = BTreeMap::<_, Vec<&Stream>>::new();
        for stream in self.leases.values().flat_map(BTreeMap::values) {
            alike.entry((stream.version, stream.params)).or_default().push(stream);
        }
        // Each renewal brings a stream's footprint up to date, so that of any stream of the kind will do.
        let playing = alike.iter().map(|(&kind, streams)| (kind, (&*streams[0].title, streams.len()))).collect();
        let (mut load, mut time_slots) = (self.costs.review(&playing, supply).clone(), TimeSlots::default());
        for (kind, streams) in alike {
            if let Some(striped) =
                StripedStream::of(&streams[0].title, streams[0].params, self.costs.counted_cost(kind))
            {
                streams.iter().for_each(|stream| time_slots.add(stream.id, striped.clone()));
            }
            for together in streams.chunk_by(|a, b| a.session == b.session) {
                let Stream { session, params, .. } = *together[0];
                load.add_times(&outlet_load(session, self.sessions.outlet(session), params), together.len() as f64);
            }
        }
        load.add_times(&writes::load_of(self.recordings.values(), &self.sessions, supply), 1.0);
        (load, time_slots)
    }

    /// Notes a striped stream's place. For a start or a seek, returns how long the stream must wait for its time slot.
    pub(crate) fn place(&mut self, place: &v1::Place, supply: Supply) -> Duration {
        if !place.opening {
            self.time_slots.note(place, supply.now);
            return Duration::ZERO;
        }
        self.refresh(supply);
        let load = self.reserved.add_up();
        let spare = |title: &Footprint| load.spare(supply.resources(title));
        self.time_slots.join(place, spare, supply.now)
    }

    /// Grants the lease if the stream fits. `limits_ahead` are what the streams before it in the queue are waiting for.
    fn try_grant(&mut self, stream: &Stream, limits_ahead: &[Limit], supply: Supply) -> Result<(), Refusal> {
        let storage = self.costs.cost_of_another((stream.version, stream.params), &stream.title, supply);
        // A follower that already has a lease is counted on its outlet's link, and adds only its buffers.
        let is_new = self.granted(stream).is_none();
        let outlet_demand = if is_new { outlet_load } else { buffer_load };
        let outlet =
            StreamCost::new(outlet_demand(stream.session, self.sessions.outlet(stream.session), stream.params));
        let costs = [&storage, &outlet];
        let overflow = |reserved: &mut Reserved| {
            let overflows = costs.into_iter().filter_map(|cost| reserved.overflow(cost));
            overflows.min_by_key(|bottleneck| bottleneck.after_losing.is_some()).map(Limit::Full)
        };

        // First, could the stream ever fit? Trying it against an empty load tells.
        let obstacle = supply.obstacle_to(&stream.title, stream.params);
        let too_fast = obstacle.filter(|it| matches!(it, Obstacle::TooFast(_))).map(Limit::Disk);
        if let Some(limit) = too_fast.or_else(|| overflow(&mut Reserved::default())) {
            return Err(Refusal { limit, can_never_fit: true });
        }

        // Second, does it fit now? Just after disks are lost, the cached costs may be too low, so assume the worst.
        let times = self.costs.understatement(supply.headroom);
        let perhaps_full = times.and_then(|times| self.reserved.overflow_times(&storage, times)).map(Limit::Full);
        // A stream that fits must still not take a resource that an earlier one waits for, or fast streams would starve.
        let uses = |resource| costs.iter().any(|cost| cost.load.uses(resource));
        let awaited =
            || limits_ahead.iter().copied().find(|limit| matches!(limit, Limit::Full(it) if uses(it.resource)));
        if let Some(limit) =
            overflow(&mut self.reserved).or(perhaps_full).or(obstacle.map(Limit::Disk)).or_else(awaited)
        {
            return Err(Refusal { limit, can_never_fit: false });
        }

        costs.into_iter().for_each(|cost| self.reserved.add(cost));
        if let Some(striped) = StripedStream::of(&stream.title, stream.params, &storage.load) {
            self.time_slots.add(stream.id, striped);
        }
        self.leases.entry(stream.session).or_default().insert(stream.id, stream.clone());
        metrics::counter!(ADMISSIONS).increment(is_new.into());
        Ok(())
    }

    pub(super) fn granted(&self, stream: &Stream) -> Option<&Stream> {
        self.leases.get(&stream.session)?.get(&stream.id)
    }

    /// Whether the disks and the nodes' links have room for the stream, whatever its outlet has.
    pub(super) fn has_storage_for(&mut self, stream: &Stream, supply: Supply) -> bool {
        let params = stream.params.with_disk_time();
        let storage = self.costs.cost_of_another((stream.version, params), &stream.title, supply);
        self.reserved.overflow(&storage).is_none() && supply.obstacle_to(&stream.title, params).is_none()
    }

    /// Grants a lease without asking whether it fits.
    pub(super) fn install(&mut self, stream: Stream) -> v1::Lease {
        let lease = stream.lease();
        self.queue.retain(|queued| !queued.is(&stream));
        self.leases.entry(stream.session).or_default().insert(stream.id, stream);
        self.fresh_until = None;
        lease
    }

    pub(super) fn uninstall(&mut self, session: SessionId, id: LeaseId) -> Option<Stream> {
        let stream = self.leases.get_mut(&session)?.remove(&id);
        self.leases.retain(|_, held| !held.is_empty());
        self.fresh_until = None;
        stream
    }

    /// The gateways that have gone, and whose viewings are still kept.
    pub(super) fn orphaned_sessions(&self) -> Vec<SessionId> {
        self.viewings.sessions().filter(|&session| !self.sessions.is_live(session)).collect()
    }

    /// Releases the leases of a session that has gone, but for one for each of its viewings that is still held.
    pub(super) fn end_session(&mut self, session: SessionId, now: Instant) {
        let mut wanted = self.viewings.expire(session, now);
        let mut streams: Vec<_> = self.leases.remove(&session).unwrap_or_default().into_values().collect();
        // Followers' leases go first, since they are worth least.
        streams.sort_by_key(|stream| stream.params.follows);
        for stream in streams {
            if let Some(count @ 1..) = wanted.get_mut(&stream.version) {
                *count -= 1;
                self.leases.entry(session).or_default().insert(stream.id, stream);
            }
        }
        self.queue.retain(|queued| queued.session != session);
        self.fresh_until = None;
    }

    fn no_room(&self, limit: Limit, supply: Supply) -> Failure {
        let message =
            format!("there is no room for this stream: the limit is {}", limit.describe(supply.fleet, &self.sessions));
        Failure { retry_after: RETRY_AFTER, ..Failure::new(Reason::NoRoom, message) }
    }

    /// Whether the session holds a lease, or is queued and so may be granted one without asking again.
    pub(super) fn has_streams(&self, session: SessionId) -> bool {
        let is_queued = || self.queue.streams().any(|queued| queued.session == session);
        self.sessions.is_live(session) && (self.leases.contains_key(&session) || is_queued())
    }

    /// The reserved load, as of the last call to `status`.
    pub(super) fn load(&self) -> &Load {
        self.reserved.added()
    }

    /// Counts the streams. `status` adds the forecast.
    pub(super) fn counts(&self) -> v1::StreamStatus {
        let rates = || self.leases.values().flat_map(BTreeMap::values).map(|it| it.params.rate.bits_per_second());
        let held_by = |session| match (self.viewings.count(session), self.leases.get(&session)) {
            (_, None) => 0,
            ((_, holding), Some(leases)) if self.sessions.is_live(session) => holding.min(leases.len()),
            (_, Some(leases)) => leases.len(),
        };
        let held: usize = self.viewings.sessions().map(held_by).sum();
        v1::StreamStatus {
            active: (rates().count() - held) as u32,
            held: held as u32,
            waiting: self.queue.len() as u32,
            reserved_bits_per_second: rates().fold(0, u64::saturating_add),
            ..Default::default()
        }
    }

    /// The checks that are too slow for every call. Those on sums also assume that the disks report sane speeds.
    #[cfg(test)]
    pub(super) fn check_invariants(&self) {
        self.costs.check_invariants();
        self.reserved.check_invariants();
        assert!(self.leases.values().all(|held| !held.is_empty()));
        let mut sessions = self.leases.keys().chain(self.queue.streams().map(|queued| &queued.session));
        let is_wanted = |&session: &SessionId| self.sessions.is_live(session) || self.viewings.count(session).0 > 0;
        assert!(sessions.all(is_wanted), "a stream has outlived its session and its viewing");
    }
}
