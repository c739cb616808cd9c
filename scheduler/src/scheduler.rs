//! The order in which a disk serves what waits for it.
//!
//! There is no clock and no I/O here: a driver, real or simulated, pushes requests and asks what is next whenever the
//! disk is free. The methods differ in how they order streams and starts. All protect playing streams from other work
//! by the rules in this file.

use capstan_proto::v1::{self, DiskProfile, QueueReport};

use crate::{
    arm::{Arm, Waiting},
    arrivals::Arrivals,
    cost::BEST_EFFORT_SHARE,
    disk::DiskModel,
    outlook::Outlook,
    platter::Tour,
    policy::{self, Choice, Policy, View},
    request::{Class, Next, Request},
    spare::{Share, Spare},
};

// As the pressure on a disk rises, first reads with no lease wait, then newcomers are refused, then starts wait.
const PROMPT_PRESSURE: f64 = 0.5;
const SATURATED_PRESSURE: f64 = 0.62;
const START_PRESSURE: f64 = 0.65;
/// A start past its deadline waits on only above this, where it would make playing streams stall.
const OVERDUE_START_PRESSURE: f64 = 0.7;
/// A disk stays saturated for this long, so that the lull after a burst does not let a crowd in.
const SATURATED_SECONDS: f64 = 1.0;
/// The slack that playing streams keep when other work goes first, for the error of the estimates.
const KEPT_SLACK_SECONDS: f64 = 0.15;
/// A start that has waited this long is not going at once.
const HELD_SECONDS: f64 = 0.25;
/// Where starts wait for the arm, prompt reads pass one only until it has waited this long.
const PASSED_SECONDS: f64 = 1.0;
/// On a disk that cannot keep up, work this far overdue goes whatever it costs.
const STARVED_SECONDS: f64 = 10.0;
/// How soon to look again at work that is held back while the disk is free.
const RETRY_SECONDS: f64 = 0.02;
/// What maintenance gets of the disk's time in place of uploads and downloads, so that those cannot stop a drain.
const MAINTENANCE_IN_SLACK: f64 = 0.1;

/// The requests that wait for one disk.
pub struct Scheduler {
    method: v1::Scheduler,
    policy: Box<dyn Policy>,
    arm: Arm,
    /// Both in order of deadline.
    streams: Vec<Waiting>,
    starts: Vec<Waiting>,
    spare: Spare,
    arrivals: Arrivals,
    best_effort: Share,
    maintenance: Share,
    maintenance_in_slack: Share,
    saturated_until: f64,
}

impl Scheduler {
    /// A solid-state disk is served in deadline order, whatever the method, and a hard disk with bands in its scheme's.
    pub fn new(method: v1::Scheduler, profile: DiskProfile, device_bytes: u64) -> Self {
        let arm = Arm { profile, device_bytes: device_bytes as f64, position: 0.0 };
        Self {
            method,
            policy: policy::for_disk(method, &arm),
            arm,
            streams: Vec::new(),
            starts: Vec::new(),
            spare: Spare::default(),
            arrivals: Arrivals::default(),
            best_effort: Share::new(BEST_EFFORT_SHARE),
            maintenance: Share::new(0.0),
            maintenance_in_slack: Share::new(MAINTENANCE_IN_SLACK),
            saturated_until: f64::NEG_INFINITY,
        }
    }

    /// The profile that it plans with.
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

    /// Adds a request.
    pub fn push(&mut self, request: Request, now: f64) {
        let waiting = Waiting { request, arrived: now, transfer_seconds: request.transfer_seconds(&self.arm.profile) };
        let list = match request.class {
            Class::Stream => {
                let positioning = self.arm.profile.sweep_positioning_seconds(self.streams.len() as f64);
                self.arrivals.note(waiting.transfer_seconds + positioning, request.deadline - now, now);
                &mut self.streams
            }
            Class::Start => &mut self.starts,
            _ => return self.spare.push(waiting),
        };
        list.insert(list.partition_point(|other| other.request.deadline <= request.deadline), waiting);
    }

    /// Withdraws a request, if it still waits.
    pub fn cancel(&mut self, id: u64) {
        self.remove(id);
    }

    /// Decides what a free disk does now.
    pub fn next(&mut self, now: f64) -> Next {
        self.decide(now, true)
    }

    /// Like `next`, for a place in a deep queue that is kept for streams and starts.
    pub fn next_leased(&mut self, now: f64) -> Next {
        self.decide(now, false)
    }

    fn decide(&mut self, now: f64, takes_spare: bool) -> Next {
        let outlook = self.policy.outlook(&self.arm, &self.streams, now).expecting(&self.arrivals, now);
        let pressure = self.policy.pressure(&outlook);
        let starts = self.affordable_starts(&outlook, pressure, now);
        let is_holding = self.starts.get(starts).is_some_and(|start| now - start.arrived > HELD_SECONDS);
        if pressure > SATURATED_PRESSURE || is_holding {
            self.saturated_until = now + SATURATED_SECONDS;
        }
        if let Some(waiting) = self.claim(&outlook, pressure, now).filter(|_| takes_spare).copied() {
            return self.serve_spare(waiting, now);
        }
        let view =
            View { now, arm: &self.arm, streams: &self.streams, outlook: &outlook, starts: &self.starts[..starts] };
        let free_until = match self.policy.choose(&view) {
            Choice::Serve(id) => return self.serve(id),
            Choice::FreeUntil(time) => time,
            Choice::Free => f64::INFINITY,
        };
        let fits = |waiting: &&Waiting| takes_spare && now + self.arm.service_seconds(&waiting.request) <= free_until;
        match self.filler(&outlook, now).or(self.spare.oldest(Class::Maintenance)).filter(fits).copied() {
            Some(waiting) => self.serve_spare(waiting, now),
            None if free_until.is_finite() => Next::WaitUntil(free_until.max(now + f64::from(f32::EPSILON))),
            None if self.starts.is_empty() => Next::Idle,
            None => Next::WaitUntil(now + RETRY_SECONDS),
        }
    }

    /// Which of several copies, given by position, the arm reaches first. Of equals it is the earliest.
    pub fn soonest(&self, positions: &[f64]) -> usize {
        let turn = |copy: &usize| self.policy.turn(&self.arm, positions[*copy]);
        (0..positions.len()).min_by(|a, b| turn(a).total_cmp(&turn(b))).unwrap_or(0)
    }

    /// Whether a waiting stream read will probably be late, or a waiting start is being held back.
    pub fn is_at_risk(&self, id: u64, now: f64) -> bool {
        if let Some(rank) = self.streams.iter().position(|read| read.request.id == id) {
            let outlook = self.policy.outlook(&self.arm, &self.streams[..=rank], now);
            return outlook.0.get(rank).is_some_and(|step| step.work_seconds > step.left_seconds);
        }
        self.starts.iter().any(|start| start.request.id == id && now - start.arrived > HELD_SECONDS)
    }

    /// The work that waits.
    pub fn report(&self, now: f64) -> QueueReport {
        let positioning = self.arm.profile.random_positioning_seconds();
        let mut report = QueueReport { saturated: now < self.saturated_until, ..Default::default() };
        for waiting in self.streams.iter().chain(&self.starts).chain(self.spare.iter()) {
            let work_us = ((waiting.transfer_seconds + positioning) * 1e6) as u32;
            let is_urgent = matches!(waiting.request.class, Class::Stream | Class::Start | Class::Prompt);
            report.reads += u32::from(is_urgent || waiting.request.class == Class::Bulk);
            report.urgent_work_us = report.urgent_work_us.saturating_add(if is_urgent { work_us } else { 0 });
            report.total_work_us = report.total_work_us.saturating_add(work_us);
        }
        report
    }

    /// How many of the oldest starts can go without endangering a playing stream.
    fn affordable_starts(&self, outlook: &Outlook, pressure: f64, now: f64) -> usize {
        let mut slack = outlook.slack_seconds() - KEPT_SLACK_SECONDS;
        let affordable = self.starts.iter().take_while(|start| {
            slack -= self.policy.extra_seconds(&self.arm, start);
            let overdue = now + self.arm.detour_seconds(start) + HELD_SECONDS - start.request.deadline;
            let limit = if overdue > 0.0 { OVERDUE_START_PRESSURE } else { START_PRESSURE };
            (slack > 0.0 && pressure < limit) || overdue > STARVED_SECONDS
        });
        affordable.count()
    }

    /// Work with no firm deadline that goes before streams now.
    fn claim(&self, outlook: &Outlook, pressure: f64, now: f64) -> Option<&Waiting> {
        let slack = outlook.slack_seconds() - KEPT_SLACK_SECONDS;
        let has_way = self.starts.is_empty() || self.policy.keeps_starts_waiting();
        let fits = |waiting: &&Waiting| has_way && self.policy.extra_seconds(&self.arm, waiting) < slack;
        let owed = |share: &Share, waiting| {
            let owed_for = share.owed_for(waiting, now)?;
            (fits(&waiting) || owed_for > STARVED_SECONDS).then_some(waiting)
        };
        let may_pass = self.starts.first().is_none_or(|start| now - start.arrived < PASSED_SECONDS);
        let prompt = self.spare.oldest(Class::Prompt).filter(|_| may_pass && pressure < PROMPT_PRESSURE);
        (self.spare.in_turn(None).and_then(|waiting| owed(&self.best_effort, waiting)))
            .or_else(|| owed(&self.maintenance, self.spare.oldest(Class::Maintenance)?))
            .or_else(|| {
                prompt.filter(fits).and_then(|prompt| self.spare.long_overtaken(now).filter(fits).or(Some(prompt)))
            })
            .or_else(|| {
                let is_at_ease = self.starts.is_empty() && self.policy.is_at_ease(outlook);
                is_at_ease.then(|| self.filler(outlook, now).filter(fits))?
            })
    }

    /// What should use time that streams and starts leave.
    fn filler(&self, outlook: &Outlook, now: f64) -> Option<&Waiting> {
        let read_ahead = self.policy.read_ahead(&self.arm, &self.streams[outlook.len()..]);
        let other = self.spare.following_on(&self.arm).or_else(|| self.spare.in_turn(read_ahead))?;
        let is_owed = |waiting: &&Waiting| self.maintenance_in_slack.owed_for(waiting, now).is_some();
        let gives_way = matches!(other.request.class, Class::Bulk | Class::Write);
        self.spare.oldest(Class::Maintenance).filter(|_| gives_way).filter(is_owed).or(Some(other))
    }

    fn serve_spare(&mut self, waiting: Waiting, now: f64) -> Next {
        let cost_seconds = self.policy.extra_seconds(&self.arm, &waiting);
        match waiting.request.class {
            Class::Maintenance => {
                self.maintenance.spend(cost_seconds, now);
                self.maintenance_in_slack.spend(cost_seconds, now);
            }
            class => {
                if class == Class::Stream {
                    self.policy.advance(&self.arm, &waiting, now);
                } else {
                    self.best_effort.spend(cost_seconds, now);
                }
                self.spare.note_served(class, self.arm.is_at(&waiting.request));
            }
        }
        self.serve(waiting.request.id)
    }

    fn serve(&mut self, id: u64) -> Next {
        let request = self.remove(id).expect("only a waiting request is chosen").request;
        self.arm.pass_over(&request);
        Next::Serve(request)
    }

    fn remove(&mut self, id: u64) -> Option<Waiting> {
        let from = |list: &mut Vec<Waiting>| Some(list.remove(list.iter().position(|other| other.request.id == id)?));
        from(&mut self.streams).or_else(|| from(&mut self.starts)).or_else(|| self.spare.remove(id))
    }
}
