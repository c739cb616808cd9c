//! The queue of one disk, and the rules by which every policy shares the disk between streams and other work.

use capstan_proto::v1::{self, DiskProfile, QueueReport};

use crate::{
    arm::{Arm, Waiting},
    arrivals::Arrivals,
    backlog::Backlog,
    best_effort::{BestEffortQueues, Share},
    cost::BEST_EFFORT_SHARE,
    disk::DiskModel,
    platter::Tour,
    policy::{self, Choice, Policy, View},
    recording::RecordingQueue,
    request::{Class, Next, Request},
};

// As the pressure on a disk rises (see `Backlog::pressure`), first prompt reads lose their priority, then newcomers are
// refused, and then starts wait.
const PROMPT_PRESSURE: f64 = 0.5;
/// A prompt read that the arm is passing costs little, and keeps its priority for longer.
const PASSING_PRESSURE: f64 = 0.58;
const SATURATED_PRESSURE: f64 = 0.62;
const START_PRESSURE: f64 = 0.65;
/// A start that is about to miss its deadline is held back only above this pressure, where it would stall playing
/// streams.
const OVERDUE_START_PRESSURE: f64 = 0.7;
/// A disk stays saturated for this long, so that the lull after a burst does not let many newcomers in.
const SATURATED_SECONDS: f64 = 1.0;
/// The slack that playing streams keep when other work goes first, to cover errors in the estimates.
const KEPT_SLACK_SECONDS: f64 = 0.15;
/// A start that has waited this long counts as held back.
const HELD_SECONDS: f64 = 0.25;
/// Under a policy whose starts wait for the arm, prompt reads may overtake a start until it has waited this long.
const PASSED_SECONDS: f64 = 1.0;
/// The arm is passing what lies within this fraction of the stored data.
const PASSING_DISTANCE: f64 = 0.03;
/// Work that is this far overdue is served even if streams then miss their deadlines.
const STARVED_SECONDS: f64 = 10.0;
/// How soon a free disk looks again at a start that is held back.
const RETRY_SECONDS: f64 = 0.02;
/// The fraction of the disk's time that maintenance takes from uploads and downloads, so that they cannot stop a drain.
const MAINTENANCE_IN_SLACK: f64 = 0.1;

/// Holds the requests that wait for one disk, and decides which goes next.
pub struct Scheduler {
    method: v1::Scheduler,
    policy: Box<dyn Policy>,
    arm: Arm,
    /// The reads of playing streams. This list and `starts` are each in order of deadline.
    streams: Vec<Waiting>,
    starts: Vec<Waiting>,
    recordings: RecordingQueue,
    best_effort: BestEffortQueues,
    arrivals: Arrivals,
    best_effort_share: Share,
    maintenance: Share,
    maintenance_in_slack: Share,
    saturated_until: f64,
}

impl Scheduler {
    /// Makes an empty queue. `method` applies only to a hard disk with no bands: a solid-state disk is served in
    /// deadline order, and a hard disk with bands in the order of its scheme.
    pub fn new(method: v1::Scheduler, profile: DiskProfile, device_bytes: u64) -> Self {
        let arm = Arm { profile, device_bytes: device_bytes as f64, position: 0.0 };
        Self {
            method,
            policy: policy::for_disk(method, &arm),
            arm,
            streams: Vec::new(),
            starts: Vec::new(),
            recordings: RecordingQueue::default(),
            best_effort: BestEffortQueues::default(),
            arrivals: Arrivals::default(),
            best_effort_share: Share::new(BEST_EFFORT_SHARE),
            maintenance: Share::new(0.0),
            maintenance_in_slack: Share::new(MAINTENANCE_IN_SLACK),
            saturated_until: f64::NEG_INFINITY,
        }
    }

    /// The profile from which service times are estimated.
    pub fn profile(&self) -> &DiskProfile {
        &self.arm.profile
    }

    /// Plans with a corrected profile from now on.
    pub fn set_profile(&mut self, profile: DiskProfile) {
        let old = std::mem::replace(&mut self.arm.profile, profile);
        if (old.kind, Tour::of(&old)) != (self.arm.profile.kind, Tour::of(&self.arm.profile)) {
            self.policy = policy::for_disk(self.method, &self.arm);
            for waiting in self.streams.iter_mut().chain(&mut self.starts) {
                waiting.transfer_seconds = waiting.request.transfer_seconds(&self.arm.profile);
            }
        }
    }

    /// Gives maintenance this fraction of the disk's time even when it is busy. Admission must leave room for it.
    pub fn guarantee_maintenance(&mut self, fraction: f64) {
        self.maintenance.fraction = fraction;
    }

    /// Adds a request. Its id must differ from that of every other waiting request.
    pub fn push(&mut self, request: Request, now: f64) {
        let waiting = Waiting { request, arrived: now, transfer_seconds: request.transfer_seconds(&self.arm.profile) };
        let list = match request.class {
            Class::Stream => {
                let positioning = self.arm.profile.sweep_positioning_seconds(self.streams.len() as f64);
                self.arrivals.note(waiting.transfer_seconds + positioning, request.deadline - now, now);
                &mut self.streams
            }
            Class::Start => &mut self.starts,
            Class::Record => {
                self.arrivals.note(waiting.transfer_seconds, request.deadline - now, now);
                &mut self.recordings.0
            }
            _ => return self.best_effort.push(waiting),
        };
        assert!(!request.deadline.is_nan(), "{request:?} cannot be put in order of deadline");
        list.insert(list.partition_point(|other| other.request.deadline <= request.deadline), waiting);
    }

    /// Withdraws a request, if it still waits.
    pub fn cancel(&mut self, id: u64) {
        self.remove(id);
    }

    /// Decides what the disk does now. Call it whenever the disk is free.
    pub fn next(&mut self, now: f64) -> Next {
        self.decide(now, true)
    }

    /// Like [`Self::next`], but serves only starts and the stream reads that are due. A device that takes many
    /// operations at once keeps some of its queue for those.
    pub fn next_leased(&mut self, now: f64) -> Next {
        self.decide(now, false)
    }

    fn decide(&mut self, now: f64, allows_best_effort: bool) -> Next {
        // First, find how hard the playing streams press the disk, and how many starts they can afford.
        let mut backlog = self.policy.backlog(&self.arm, &self.streams, now);
        self.arrivals.deduct_from(&mut backlog, now);
        let pressure = self.policy.pressure(&backlog);
        let starts = self.affordable_starts(&backlog, pressure, now);
        let is_holding = self.starts.get(starts).is_some_and(|start| now - start.arrived > HELD_SECONDS);
        if pressure > SATURATED_PRESSURE || is_holding {
            self.saturated_until = now + SATURATED_SECONDS;
        }
        if let Some(id) = self.recordings.first(&self.arm, &backlog, pressure, starts > 0, now) {
            return Next::Serve(self.serve(id));
        }

        // Second, let best-effort work go ahead of the streams if it is owed a turn or they can spare the time.
        if let Some(waiting) = self.work_before_streams(&backlog, pressure, now).filter(|_| allows_best_effort).copied()
        {
            return self.serve_best_effort(waiting, now);
        }
        // Third, let the policy choose among the streams and the affordable starts.
        let view =
            View { now, arm: &self.arm, streams: &self.streams, backlog: &backlog, starts: &self.starts[..starts] };
        let free_until = match self.policy.choose(&view) {
            Choice::Serve(id) => {
                let request = self.serve(id);
                assert!(request.class.has_deadline(), "a policy chose {request:?}, which is best effort");
                return Next::Serve(request);
            }
            Choice::FreeUntil(time) => time,
            Choice::Free => {
                assert!(backlog.len() + starts == 0, "a policy gave up the disk while reads were due");
                f64::INFINITY
            }
        };
        // Last, fill whatever time the policy leaves with work that will end before it wants the disk again.
        if let Some(waiting) = self.recordings.0.first().filter(|_| free_until.is_infinite()) {
            return Next::Serve(self.serve(waiting.request.id));
        }
        let free_until = self.recordings.0.first().map_or(free_until, |it| free_until.min(it.request.deadline));
        let fits =
            |waiting: &&Waiting| allows_best_effort && now + self.arm.service_seconds(&waiting.request) <= free_until;
        match self
            .work_for_idle_time(&backlog, now)
            .or(self.best_effort.oldest(Class::Maintenance))
            .filter(fits)
            .copied()
        {
            Some(waiting) => self.serve_best_effort(waiting, now),
            // The time must be in the future, or a driver in virtual time would never advance.
            None if free_until.is_finite() => Next::WaitUntil(free_until.max(now + f64::from(f32::EPSILON))),
            None if self.starts.is_empty() => Next::Idle,
            None => Next::WaitUntil(now + RETRY_SECONDS),
        }
    }

    /// The index of the position that the arm reaches first, for choosing among copies. A tie goes to the lowest index.
    pub fn soonest(&self, positions: &[f64]) -> usize {
        let wait = |copy: &usize| self.policy.arm_wait(&self.arm, positions[*copy]);
        (0..positions.len()).min_by(|a, b| wait(a).total_cmp(&wait(b))).unwrap_or(0)
    }

    /// Whether a waiting stream read will probably be late, or a waiting start is being held back.
    pub fn is_at_risk(&self, id: u64, now: f64) -> bool {
        if let Some(rank) = self.streams.iter().position(|read| read.request.id == id) {
            let backlog = self.policy.backlog(&self.arm, &self.streams[..=rank], now);
            return backlog.0.get(rank).is_some_and(|prefix| prefix.work_seconds > prefix.left_seconds);
        }
        self.starts.iter().any(|start| start.request.id == id && now - start.arrived > HELD_SECONDS)
    }

    /// Sums up the waiting work, for the leader's routing and admission.
    pub fn report(&self, now: f64) -> QueueReport {
        let positioning = self.arm.profile.random_positioning_seconds();
        let mut report = QueueReport { saturated: now < self.saturated_until, ..Default::default() };
        for waiting in self.streams.iter().chain(&self.starts).chain(&self.recordings.0).chain(self.best_effort.iter())
        {
            let work_us = ((waiting.transfer_seconds + positioning) * 1e6) as u32;
            let is_urgent = matches!(waiting.request.class, Class::Stream | Class::Start | Class::Prompt);
            report.reads += u32::from(is_urgent || waiting.request.class == Class::Bulk);
            report.urgent_work_us = report.urgent_work_us.saturating_add(if is_urgent { work_us } else { 0 });
            report.total_work_us = report.total_work_us.saturating_add(work_us);
        }
        report
    }

    /// How many of the oldest starts can go without endangering a playing stream.
    fn affordable_starts(&self, backlog: &Backlog, pressure: f64, now: f64) -> usize {
        // Each start that goes first uses up some of the streams' slack.
        let mut slack = backlog.slack_seconds() - KEPT_SLACK_SECONDS;
        let affordable = self.starts.iter().take_while(|start| {
            slack -= self.policy.extra_seconds(&self.arm, start);
            let overdue = now + self.arm.detour_seconds(start) + HELD_SECONDS - start.request.deadline;
            let limit = if overdue > 0.0 { OVERDUE_START_PRESSURE } else { START_PRESSURE };
            (slack > 0.0 && pressure < limit) || overdue > STARVED_SECONDS
        });
        affordable.count()
    }

    /// The best-effort work, if any, that should go before streams and starts now.
    fn work_before_streams<'a>(&'a self, backlog: &Backlog, pressure: f64, now: f64) -> Option<&'a Waiting> {
        let slack = backlog.slack_seconds() - KEPT_SLACK_SECONDS;
        let no_start_first = self.starts.is_empty() || self.policy.keeps_starts_waiting();
        let fits = |waiting: &&Waiting| no_start_first && self.policy.extra_seconds(&self.arm, waiting) < slack;
        let owed = |share: &Share, waiting| {
            let owed_for = share.owed_for(waiting, now)?;
            (fits(&waiting) || owed_for > STARVED_SECONDS).then_some(waiting)
        };
        let may_pass = self.starts.first().is_none_or(|start| now - start.arrived < PASSED_SECONDS);
        let is_passed = |it: &&Waiting| self.arm.distance_to(&it.request) <= PASSING_DISTANCE * self.arm.profile.span;
        let prompt = match pressure {
            _ if !may_pass => None,
            ..PROMPT_PRESSURE => self.best_effort.oldest(Class::Prompt),
            ..PASSING_PRESSURE => self.best_effort.nearest(Class::Prompt, &self.arm).filter(is_passed),
            _ => None,
        };
        // A full disk's small share goes further if it is spent on the prompt reads that are nearest.
        let cheapest = |oldest: &'a Waiting| match oldest.request.class {
            Class::Prompt if now - oldest.arrived < STARVED_SECONDS => {
                self.best_effort.nearest(Class::Prompt, &self.arm)
            }
            _ => Some(oldest),
        };
        // The candidates, in order: work that is owed the best-effort share, maintenance that is owed its guarantee, a
        // prompt read or the work that prompt reads have long overtaken, and any work if the streams can yield.
        (self
            .best_effort
            .round_robin(None)
            .and_then(|waiting| owed(&self.best_effort_share, waiting))
            .and_then(cheapest))
        .or_else(|| owed(&self.maintenance, self.best_effort.oldest(Class::Maintenance)?))
        .or_else(|| {
            prompt.filter(fits).and_then(|prompt| self.best_effort.long_overtaken(now).filter(fits).or(Some(prompt)))
        })
        .or_else(|| {
            let can_yield = self.starts.is_empty() && self.policy.can_yield(backlog);
            can_yield.then(|| self.work_for_idle_time(backlog, now).filter(fits))?
        })
    }

    /// The work that should use time which streams and starts leave. Read-ahead takes turns with the best-effort
    /// classes.
    fn work_for_idle_time(&self, backlog: &Backlog, now: f64) -> Option<&Waiting> {
        let read_ahead = self.policy.read_ahead(&self.arm, &self.streams[backlog.len()..]);
        let other = self.best_effort.contiguous(&self.arm).or_else(|| self.best_effort.round_robin(read_ahead))?;
        let is_owed = |waiting: &&Waiting| self.maintenance_in_slack.owed_for(waiting, now).is_some();
        let gives_way = matches!(other.request.class, Class::Bulk | Class::Write);
        self.best_effort.oldest(Class::Maintenance).filter(|_| gives_way).filter(is_owed).or(Some(other))
    }

    /// Serves work that the policy did not choose, and charges it to the share of its class.
    fn serve_best_effort(&mut self, waiting: Waiting, now: f64) -> Next {
        assert_ne!(waiting.request.class, Class::Start, "only the policy may choose a start");
        let mut cost_seconds = self.policy.extra_seconds(&self.arm, &waiting);
        if waiting.request.class == Class::Prompt {
            cost_seconds = cost_seconds.min(self.arm.return_trip_seconds(&waiting));
        }
        match waiting.request.class {
            Class::Maintenance => {
                self.maintenance.spend(cost_seconds, now);
                self.maintenance_in_slack.spend(cost_seconds, now);
            }
            class => {
                if class == Class::Stream {
                    self.policy.advance(&self.arm, &waiting, now);
                } else {
                    self.best_effort_share.spend(cost_seconds, now);
                }
                self.best_effort.note_served(class, self.arm.is_at(&waiting.request));
            }
        }
        Next::Serve(self.serve(waiting.request.id))
    }

    fn serve(&mut self, id: u64) -> Request {
        let request = self.remove(id).expect("only a waiting request is chosen").request;
        self.arm.pass_over(&request);
        request
    }

    /// Checks the invariants that are too costly to assert on every call.
    #[cfg(test)]
    pub(crate) fn check_invariants(&self) {
        for (list, class) in [(&self.streams, Class::Stream), (&self.starts, Class::Start)] {
            assert!(list.is_sorted_by_key(|waiting| waiting.request.deadline), "{class:?} reads are out of order");
            assert!(list.iter().all(|waiting| waiting.request.class == class), "a request is in the wrong list");
        }
        let mut ids = std::collections::HashSet::new();
        let mut all = self.streams.iter().chain(&self.starts).chain(self.best_effort.iter());
        assert!(all.all(|waiting| ids.insert(waiting.request.id)), "two waiting requests have one id");
    }

    fn remove(&mut self, id: u64) -> Option<Waiting> {
        let from = |list: &mut Vec<Waiting>| Some(list.remove(list.iter().position(|other| other.request.id == id)?));
        from(&mut self.streams)
            .or_else(|| from(&mut self.starts))
            .or_else(|| from(&mut self.recordings.0))
            .or_else(|| self.best_effort.remove(id))
    }
}
