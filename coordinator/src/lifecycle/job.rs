//! Decides the next step of one bucket's expiry. It does no I/O, and is given the time.
//!
//! A job surveys its bucket now and then. Whatever has expired by age is deleted page by page. For a limit on the size,
//! the survey also notes the oldest versions, which are then deleted as room is needed, so one survey serves for many.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use capstan_proto::{ids::random_id, v1::LifecycleRule};

use super::{clock::Clock, oldest::Oldest, policy::Policy};
use crate::catalogue::{
    command::Reply,
    lifecycle::{Expire, Expiry},
    records::Bucket,
    survey::{Item, Survey},
};

const COMMAND_EXPIRIES: usize = 512;
const REMEMBERED_OLDEST: usize = 1 << 16;
/// After a survey, its findings are taken to hold for this many times as long as it took, and at least `LEAST_REST`.
const REST_FACTOR: u32 = 50;
const LEAST_REST: Duration = Duration::from_secs(1);
/// Surveys for age are a hundredth of the shortest age apart, up to this.
const LONGEST_INTERVAL: Duration = Duration::from_secs(600);
/// Room is made for as much as was written in about this time, which is longer than deleted blocks stay on the disks.
const LOOK_AHEAD: Duration = Duration::from_secs(60);
/// Room is made ahead of need for at most the limit divided by this, so no upload that then fails can empty a bucket.
const MARGIN_DIVISOR: u64 = 10;

pub(super) enum Step {
    /// Read the survey's next page, and pass it to [`Job::take_page`].
    Read(Survey),
    /// Commit this, and pass the reply to [`Job::take_reply`].
    Expire(Expire),
}

/// A survey that is under way.
struct Pass {
    survey: Survey,
    oldest: Oldest,
    busy: Duration,
}

pub(super) struct Job {
    name: String,
    /// The bucket as it was last seen.
    bucket: Bucket,
    policy: Policy,
    pass: Option<Pass>,
    /// What the last page had that has expired by age.
    due: VecDeque<Expiry>,
    oldest: VecDeque<Expiry>,
    /// Until then, `oldest` is taken to be up to date.
    fresh_until: Instant,
    next_survey_at: Instant,
    /// The bytes that were written lately, each counting for less as time passes.
    recent_bytes: f64,
    seen_at: Instant,
    /// True if the last survey found nothing that could be deleted to make room.
    is_exhausted: bool,
    /// See `note_recordings`.
    shortfall_bytes: u64,
}

impl Job {
    pub(super) fn new(name: String, bucket: Bucket, rules: Vec<LifecycleRule>, now: Instant) -> Self {
        Self {
            name,
            policy: Policy::new(&bucket, rules),
            bucket,
            pass: None,
            due: VecDeque::new(),
            oldest: VecDeque::new(),
            fresh_until: now,
            next_survey_at: now,
            recent_bytes: 0.0,
            seen_at: now,
            is_exhausted: false,
            shortfall_bytes: 0,
        }
    }

    /// Whether the bucket still has the settings that the job was made for.
    pub(super) fn is_for(&self, bucket: &Bucket) -> bool {
        let identity = |bucket: &Bucket| (bucket.created_unix_ms, bucket.lifecycle_revision);
        identity(&self.bucket) == identity(bucket)
    }

    pub(super) fn goes_by_age(&self) -> bool {
        self.policy.shortest_age_ms().is_some()
    }

    /// Whether the bucket is over its limit, and all that is left in it must stay.
    pub(super) fn is_stuck(&self) -> bool {
        self.is_exhausted && self.policy.keep_bytes.is_some_and(|keep| self.bucket.stored_bytes() > keep)
    }

    /// Notes how fast the bucket's recordings grow, and how much of the disks the other buckets leave it.
    ///
    /// Recordings cannot wait for deleted blocks to leave the disks. If those have no room beyond the limit for what is
    /// written meanwhile, the bucket keeps that much less, down to half of its limit.
    pub(super) fn note_recordings(&mut self, bytes_per_second: f64, room_bytes: u64) {
        let (keep, ahead) = (self.policy.keep_bytes.unwrap_or(0), (bytes_per_second * LOOK_AHEAD.as_secs_f64()) as u64);
        self.shortfall_bytes = keep.saturating_add(ahead).saturating_sub(room_bytes).min(ahead).min(keep / 2);
    }

    /// `arriving_bytes` is what the bucket's open uploads have written so far.
    pub(super) fn next_step(&mut self, bucket: Bucket, arriving_bytes: u64, now: Instant) -> Option<Step> {
        // A bucket that is being counted seems to grow, but nobody is writing to it.
        let growth = bucket.stored_bytes().saturating_sub(self.bucket.stored_bytes());
        let decay = (-(now - self.seen_at).div_duration_f64(LOOK_AHEAD)).exp();
        self.recent_bytes = self.recent_bytes * decay + if self.bucket.is_being_counted { 0.0 } else { growth as f64 };
        (self.bucket, self.seen_at) = (bucket, now);
        if now >= self.fresh_until {
            // A rename may have brought in older objects, or given others new keys.
            self.oldest.clear();
        }
        if !self.due.is_empty() {
            return Some(self.command(&self.due, None));
        }
        let ahead = arriving_bytes + bucket.part_bytes + self.recent_bytes as u64;
        let target =
            self.policy.keep_bytes.map(|keep| keep - ahead.min(keep / MARGIN_DIVISOR).max(self.shortfall_bytes));
        let needs_room = target.is_some_and(|target| bucket.stored_bytes() > target);
        if needs_room && !self.oldest.is_empty() {
            return Some(self.command(&self.oldest, target));
        }
        let is_due = (self.goes_by_age() && now >= self.next_survey_at)
            || (needs_room && (!self.is_exhausted || now >= self.fresh_until));
        if is_due && self.pass.is_none() {
            let (survey, oldest) = (self.policy.survey(&self.name), Oldest::new(REMEMBERED_OLDEST));
            self.pass = Some(Pass { survey, oldest, busy: Duration::ZERO });
        }
        self.pass.as_ref().map(|pass| Step::Read(pass.survey.clone()))
    }

    fn command(&self, queue: &VecDeque<Expiry>, down_to_bytes: Option<u64>) -> Step {
        let (bucket, expiries) = (self.name.clone(), queue.iter().take(COMMAND_EXPIRIES).cloned().collect());
        Step::Expire(Expire {
            bucket,
            revision: self.bucket.lifecycle_revision,
            down_to_bytes,
            expiries,
            id_seed: random_id(),
        })
    }

    /// Takes a page, and the survey as it is after that page. `took` is the time that reading it took.
    pub(super) fn take_page(&mut self, survey: Survey, items: Vec<Item>, clock: &Clock, took: Duration, now: Instant) {
        let mut pass = self.pass.take().expect("a page was asked for");
        let has_expired = self.policy.judge(clock);
        for item in items {
            if has_expired(&item) {
                self.due.push_back(item.expiry);
            } else if self.policy.keep_bytes.is_some() && Oldest::is_candidate(&item) {
                pass.oldest.add(item);
            }
        }
        pass.busy += took;
        if !survey.is_done() {
            self.pass = Some(Pass { survey, ..pass });
            return;
        }
        self.oldest = pass.oldest.into_expiries();
        self.is_exhausted = self.oldest.is_empty();
        self.fresh_until = now + LEAST_REST.max(pass.busy * REST_FACTOR);
        let interval = Duration::from_millis(self.policy.shortest_age_ms().unwrap_or(0) / 100).min(LONGEST_INTERVAL);
        self.next_survey_at = self.fresh_until.max(now + interval);
    }

    pub(super) fn take_reply(&mut self, reply: &Reply) {
        let queue = if self.due.is_empty() { &mut self.oldest } else { &mut self.due };
        queue.drain(..reply.examined as usize);
        self.bucket = reply.bucket;
    }

    /// Forgets the decisions of a command that failed. By the next attempt, tags may have changed.
    pub(super) fn give_up(&mut self) {
        self.due.clear();
    }
}
