//! Decides who is let in: the leases, the line, and the load that they add up to.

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
    booked::{Booked, Quote},
    demand::{Obstacle, Supply, buffer_load, outlet_load},
    footprint::Footprint,
    ledger::Ledger,
    limit::Limit,
    load::Load,
    rotation::{Member, Rotation},
    sessions::Sessions,
    terms::Terms,
};

pub(super) const ADMISSIONS: &str = "capstan_coordinator_admissions_total";
pub(super) const REFUSALS: &str = "capstan_coordinator_refusals_total";
const MAX_LINE: usize = 1024;
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// Disks' profiles and states change, so the load is summed afresh at this age.
const LOAD_AGE: Duration = Duration::from_millis(250);
/// Or this for each stream, if that is longer and no loss waits to be priced. A lease that ends cuts either short.
const STREAM_AGE: Duration = Duration::from_micros(10);

/// The footprints of the titles that a call names.
pub(crate) type Titles = HashMap<BlobId, Arc<Footprint>>;

/// A stream that has a lease or waits for one.
#[derive(Clone)]
struct Stream {
    session: SessionId,
    id: LeaseId,
    version: BlobId,
    title: Arc<Footprint>,
    terms: Terms,
    /// Of the last message that named it.
    sequence: u64,
}

struct Waiter {
    stream: Stream,
    asked: Instant,
    limit: Limit,
}

pub(crate) struct Admission {
    pub(super) sessions: Sessions,
    leases: BTreeMap<SessionId, BTreeMap<LeaseId, Stream>>,
    line: Vec<Waiter>,
    ledger: Ledger,
    /// The ledger's total, with the clients' own links and memory, and the leases granted since its review.
    pub(super) booked: Booked,
    rotation: Rotation,
    /// `None` once a lease has come or gone without `booked` following.
    fresh_until: Option<Instant>,
}

impl Admission {
    /// `holders` are the sessions to which an earlier leader may have given leases.
    pub(crate) fn new(holders: BTreeSet<SessionId>, now: Instant) -> Self {
        let sessions = Sessions::new(holders, now);
        let (leases, line, ledger, booked, rotation) = Default::default();
        Self { sessions, leases, line, ledger, booked, rotation, fresh_until: None }
    }

    pub(crate) fn admit(
        &mut self,
        (session, wanted): (&v1::Session, &v1::Lease),
        title: Arc<Footprint>,
        wait_in_line: bool,
        supply: Supply,
    ) -> Result<v1::Lease, Failure> {
        let owner = self.sessions.hear(session, supply.now)?;
        if !self.sessions.are_all_known(supply.now) || supply.fleet.is_warming_up(supply.now) {
            return Err(Failure::unavailable("a new leader is still learning which streams are playing"));
        }
        self.settle(supply);
        let mut stream = Stream::new(session, wanted, title);
        let held = self.leases.get(&owner);
        let granted = self.granted(&stream);
        if let Some(granted) = granted.filter(|granted| wanted.follows || !granted.terms.follows) {
            return Ok(granted.lease());
        }
        let is_new = granted.is_none();
        if is_new && held.is_some_and(|held| held.len() >= MAX_SESSION_LEASES) {
            return Err(Failure::invalid(format!("one client may have at most {MAX_SESSION_LEASES} streams")));
        }
        if let Some(waiter) =
            self.line.iter_mut().find(|waiter| (waiter.stream.session, waiter.stream.id) == (owner, stream.id))
        {
            waiter.asked = supply.now;
            let limit = waiter.limit;
            return Err(self.refusal(limit, supply));
        }
        stream.terms = Terms::offer(&stream.title, stream.terms.rate, supply.fleet);
        stream.terms.follows = wanted.follows && stream.terms.width == 0;
        let (limit, is_hopeless) = match self.try_grant(&stream, &self.line_limits(), supply) {
            Ok(()) => return Ok(stream.lease()),
            Err(refused) => refused,
        };
        // One that can never fit would hold up the line for nothing.
        if wait_in_line && !is_hopeless && self.line.len() < MAX_LINE {
            self.line.push(Waiter { stream, asked: supply.now, limit });
        }
        metrics::counter!(REFUSALS).increment(is_new.into());
        Err(self.refusal(limit, supply))
    }

    /// Takes the session's word for what it holds: a stream that is playing is never turned out.
    pub(crate) fn renew(
        &mut self,
        session: &v1::Session,
        request: &v1::RenewRequest,
        titles: &Titles,
        now: Instant,
    ) -> Result<(), Failure> {
        let owner = self.sessions.hear(session, now)?;
        if !self.sessions.renew(owner, session.sequence) {
            return Ok(());
        }
        if request.closing {
            self.sessions.close(owner);
            self.release_all(owner);
            return Ok(());
        }
        let named: HashSet<_> =
            request.leases.iter().map(|lease| lease.id).chain(request.pending_lease_ids.iter().copied()).collect();
        let is_wanted = |stream: &Stream| named.contains(&stream.id.0) || stream.sequence > session.sequence;
        let (held, waiting) = (self.leases.entry(owner).or_default(), self.line.len());
        let before = held.len();
        held.retain(|_, stream| is_wanted(stream));
        self.line.retain(|waiter| waiter.stream.session != owner || is_wanted(&waiter.stream));
        let mut has_changed = held.len() < before || self.line.len() < waiting;
        for lease in &request.leases {
            let title = titles.get(&BlobId(lease.version_id)).cloned().unwrap_or_default();
            let mut stream = Stream::new(session, lease, title);
            match held.get(&stream.id) {
                // The client has yet to hear that it was given disk time.
                Some(known) if lease.follows => stream.terms = known.terms,
                known => has_changed |= known.is_none_or(|known| known.terms.follows),
            }
            held.insert(stream.id, stream);
        }
        if held.is_empty() {
            self.leases.remove(&owner);
        }
        self.fresh_until.take_if(|_| has_changed);
        Ok(())
    }

    /// Drops what has lapsed, brings the load up to date, and gives free room to the line.
    pub(crate) fn settle(&mut self, supply: Supply) {
        if self.fresh_until.is_some_and(|until| supply.now < until) {
            return;
        }
        // Disks that have yet to report would be priced at nothing, and the ledger may keep a price for long.
        if supply.fleet.is_warming_up(supply.now) {
            return;
        }
        for session in self.sessions.expire(supply.now) {
            self.release_all(session);
        }
        let (load, mut rotation) = self.sum(supply);
        rotation.inherit_places(&self.rotation);
        let age = match self.ledger.understatement(supply.headroom) {
            Some(_) => LOAD_AGE,
            None => LOAD_AGE.max(STREAM_AGE * self.leases.values().map(BTreeMap::len).sum::<usize>() as u32),
        };
        (self.booked, self.rotation, self.fresh_until) = (Booked::new(load), rotation, Some(supply.now + age));

        let mut limits_ahead = Vec::new();
        for mut waiter in std::mem::take(&mut self.line) {
            if supply.now < waiter.asked + LINE_LIFE
                && let Err((limit, false)) = self.try_grant(&waiter.stream, &limits_ahead, supply)
            {
                waiter.limit = limit;
                self.line.push(waiter);
                if !limits_ahead.contains(&limit) {
                    limits_ahead.push(limit);
                }
            }
        }
    }

    /// Prices streams that are alike once.
    fn sum(&mut self, supply: Supply) -> (Load, Rotation) {
        let mut alike = BTreeMap::<_, Vec<&Stream>>::new();
        for stream in self.leases.values().flat_map(BTreeMap::values) {
            // Each renewal brings a stream's footprint up to date, so any of a version's will do.
            alike.entry((stream.version, stream.terms)).or_default().push(stream);
        }
        let playing = alike.iter().map(|(&kind, streams)| (kind, (&*streams[0].title, streams.len()))).collect();
        let (mut load, mut rotation) = (self.ledger.review(&playing, supply).clone(), Rotation::default());
        for (kind, streams) in alike {
            if let Some(member) = Member::of(&streams[0].title, streams[0].terms, self.ledger.price(kind)) {
                streams.iter().for_each(|stream| rotation.add(stream.id, member.clone()));
            }
            for together in streams.chunk_by(|a, b| a.session == b.session) {
                load.add_times(&self.outlet_load(together[0]), together.len() as f64);
            }
        }
        (load, rotation)
    }

    /// Notes a striped stream's place. If it is opening, returns how long it must wait for its time slot.
    pub(crate) fn place(&mut self, place: &v1::Place, supply: Supply) -> Duration {
        if !place.opening {
            self.rotation.note(place, supply.now);
            return Duration::ZERO;
        }
        self.settle(supply);
        let load = self.booked.add_up();
        let spare = |title: &Footprint| load.spare(supply.resources(title));
        self.rotation.join(place, spare, supply.now)
    }

    /// Fails with what is in the way, and whether the stream would not fit even an idle cluster.
    fn try_grant(&mut self, stream: &Stream, limits_ahead: &[Limit], supply: Supply) -> Result<(), (Limit, bool)> {
        let storage = self.ledger.quote((stream.version, stream.terms), &stream.title, supply);
        let is_new = self.granted(stream).is_none();
        let outlet = match self.sessions.outlet(stream.session) {
            Some(outlet) if !is_new => buffer_load(stream.session, outlet, stream.terms),
            _ => self.outlet_load(stream),
        };
        let (outlet, obstacle) = (Quote::new(outlet), supply.obstacle_to(&stream.title, stream.terms));
        let quotes = [&storage, &outlet];
        let full = |taken: &mut Booked| {
            let overflows = quotes.into_iter().filter_map(|quote| taken.overflow(quote));
            overflows.min_by_key(|bottleneck| bottleneck.after_losing.is_some()).map(Limit::Full)
        };
        if let Some(limit) = obstacle
            .filter(|it| matches!(it, Obstacle::TooFast(_)))
            .map(Limit::Disk)
            .or_else(|| full(&mut Booked::default()))
        {
            return Err((limit, true));
        }
        let uses = |resource| quotes.iter().any(|quote| quote.load.uses(resource));
        let awaited =
            || limits_ahead.iter().copied().find(|limit| matches!(limit, Limit::Full(it) if uses(it.resource)));
        let times = self.ledger.understatement(supply.headroom);
        let perhaps_full = times.and_then(|times| self.booked.overflow_times(&storage, times)).map(Limit::Full);
        if let Some(limit) = full(&mut self.booked).or(perhaps_full).or(obstacle.map(Limit::Disk)).or_else(awaited) {
            return Err((limit, false));
        }
        quotes.into_iter().for_each(|quote| self.booked.add(quote));
        if let Some(member) = Member::of(&stream.title, stream.terms, &storage.load) {
            self.rotation.add(stream.id, member);
        }
        self.leases.entry(stream.session).or_default().insert(stream.id, stream.clone());
        metrics::counter!(ADMISSIONS).increment(is_new.into());
        Ok(())
    }

    fn granted(&self, stream: &Stream) -> Option<&Stream> {
        self.leases.get(&stream.session)?.get(&stream.id)
    }

    fn outlet_load(&self, stream: &Stream) -> Load {
        let outlet = self.sessions.outlet(stream.session);
        outlet.map(|outlet| outlet_load(stream.session, outlet, stream.terms)).unwrap_or_default()
    }

    fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.leases.values().flat_map(BTreeMap::values)
    }

    fn line_limits(&self) -> Vec<Limit> {
        self.line.iter().map(|waiter| waiter.limit).collect()
    }

    fn release_all(&mut self, session: SessionId) {
        self.leases.remove(&session);
        self.line.retain(|waiter| waiter.stream.session != session);
        self.fresh_until = None;
    }

    fn refusal(&self, limit: Limit, supply: Supply) -> Failure {
        let message =
            format!("there is no room for this stream: the limit is {}", limit.describe(supply.fleet, &self.sessions));
        Failure { retry_after: RETRY_AFTER, ..Failure::new(Reason::NoRoom, message) }
    }

    /// Whether the session holds a lease, or may be given one without asking again.
    pub(super) fn has_streams(&self, session: SessionId) -> bool {
        self.leases.contains_key(&session) || self.line.iter().any(|waiter| waiter.stream.session == session)
    }

    /// As of the last status.
    pub(super) fn load(&self) -> &Load {
        self.booked.added()
    }

    /// The counts of the status; `room` fills in the rest.
    pub(super) fn tally(&self) -> v1::StreamStatus {
        let rates = || self.streams().map(|stream| stream.terms.rate.bits_per_second());
        v1::StreamStatus {
            active: rates().count() as u32,
            waiting: self.line.len() as u32,
            reserved_bits_per_second: rates().fold(0, u64::saturating_add),
            ..Default::default()
        }
    }
}

impl Stream {
    fn new(session: &v1::Session, lease: &v1::Lease, title: Arc<Footprint>) -> Self {
        Self {
            session: SessionId(session.id),
            id: LeaseId(lease.id),
            version: BlobId(lease.version_id),
            title,
            terms: Terms::of(lease),
            sequence: session.sequence,
        }
    }

    fn lease(&self) -> v1::Lease {
        self.terms.lease(self.id.0, self.version.0)
    }
}
