//! The leader's deleting by rule: `--keep`, `--keep-for`, the trash, and S3's lifecycle rules. Turning cold
//! titles to parity goes the same way, by the plays that `recent_use` records.
//!
//! Each bucket has a `job`, which applies its `policy` by the `clock`. This file does the jobs' I/O. It gives each one
//! small step in turn, so a large bucket holds up neither another bucket nor anybody's writes. A new leader only
//! has to survey the buckets again.

mod clock;
mod job;
mod oldest;
mod policy;
mod preview;
mod recent_use;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::BlobId,
    units::format_bytes,
    v1::{LimitsPreview, SetLimitsRequest, Versioning},
};
use metrics::{counter, describe_counter};
use parking_lot::Mutex;
use tokio::time::sleep;

use self::{
    clock::Clock,
    job::{Job, Step},
    policy::Policy,
    preview::Preview,
    recent_use::RecentUse,
};
use crate::{
    catalogue::{
        command::Change,
        lifecycle::{self, ExpiryClock},
        queries, recordings,
        records::Bucket,
        survey::{Item, Survey},
    },
    consensus::kv::View,
    fleet::{Fleet, SharedFleet},
    layout::default_copies,
    maintenance::log_failure,
    replicated::{ReplicatedCatalogue, unix_ms},
};

const IDLE_PAUSE: Duration = Duration::from_millis(250);
/// How often the clock's reading is recorded for the next leader.
const CLOCK_INTERVAL_MS: u64 = 60_000;
const EXPIRED: &str = "capstan_coordinator_expired_total";
/// `status` warns when a bucket has used this share of its quota, or may keep this share of the disks.
const NEARLY_ALL: f64 = 0.9;

/// What one leader knows of expiry.
pub(crate) struct Lifecycle {
    catalogue: ReplicatedCatalogue,
    clock: Mutex<Clock>,
    recent_use: RecentUse,
    /// The buckets that are over their limit, and have nothing more that may be deleted.
    stuck: Mutex<Vec<String>>,
}

impl Lifecycle {
    pub(crate) async fn load(catalogue: ReplicatedCatalogue) -> Result<Self, Failure> {
        describe_counter!(EXPIRED, "Objects, old versions, delete markers and uploads that were deleted by a rule.");
        let clock = Clock::resume(catalogue.read(|view| Ok(lifecycle::clock(view)?)).await?);
        Ok(Self { catalogue, clock: Mutex::new(clock), recent_use: RecentUse::default(), stuck: Mutex::default() })
    }

    pub(crate) fn note_play(&self, version: BlobId) {
        self.recent_use.note(version);
    }

    fn read_clock(&self) -> Clock {
        let mut clock = self.clock.lock();
        clock.observe(unix_ms(), Instant::now());
        clock.clone()
    }

    /// The future must be dropped as soon as the term ends.
    pub(crate) async fn run(&self, fleet: &SharedFleet) {
        let mut jobs = BTreeMap::new();
        loop {
            if !self.round(&mut jobs, fleet).await.map_err(|failure| log_failure(Err(failure))).unwrap_or(false) {
                sleep(IDLE_PAUSE).await;
            }
        }
    }

    /// Gives each bucket's job one step, and returns whether any had something to do.
    async fn round(&self, jobs: &mut BTreeMap<String, Job>, fleet: &SharedFleet) -> Result<bool, Failure> {
        let read = |view: &dyn View| {
            let buckets = lifecycle::configured_buckets(view)?;
            let is_any_sized = buckets.iter().any(|(_, bucket)| bucket.limits().keep_bytes > 0);
            let growth =
                if is_any_sized { (lifecycle::arriving(view)?, recordings::rates(view)?) } else { Default::default() };
            Ok((buckets, growth, queries::totals(view)?, lifecycle::clock(view)?))
        };
        let (buckets, (arriving, rates), totals, recorded_clock) = self.catalogue.read(read).await?;
        let cold_ages = buckets.iter().filter_map(|(_, bucket)| Some(bucket.limits().cold?.after_ms));
        log_failure(self.recent_use.record(&self.catalogue, cold_ages.min().unwrap_or(u64::MAX)).await);
        let mut former = std::mem::take(jobs);
        for (name, bucket) in &buckets {
            let job = match former.remove(name).filter(|job| job.is_for(bucket)) {
                Some(job) => job,
                None => self.new_job(name.clone()).await?,
            };
            jobs.insert(name.clone(), job);
        }
        self.record_clock(&recorded_clock, jobs.values().any(Job::goes_by_age)).await?;
        let mut has_worked = false;
        for (name, bucket) in buckets {
            let Some(job) = jobs.get_mut(&name).filter(|job| job.is_for(&bucket)) else { continue };
            let arriving_bytes = arriving.iter().filter(|(to, _)| *to == name).map(|(_, bytes)| bytes).sum();
            let bits_per_second: u64 = rates.iter().filter(|(to, _)| *to == name).map(|(_, rate)| rate).sum();
            if bits_per_second > 0 {
                let others_bytes = (totals.object_bytes + totals.old_bytes).saturating_sub(bucket.stored_bytes());
                let room_bytes = capacity_for(&bucket, &fleet.read()).saturating_sub(others_bytes);
                job.note_recordings(bits_per_second as f64 / 8.0, room_bytes);
            } else {
                job.note_recordings(0.0, u64::MAX);
            }
            if let Some(step) = job.next_step(bucket, arriving_bytes, Instant::now()) {
                let outcome = self.carry_out(job, step).await.inspect_err(|_| job.give_up());
                has_worked |= outcome.is_ok();
                log_failure(outcome);
            }
        }
        *self.stuck.lock() = jobs.iter().filter(|(_, job)| job.is_stuck()).map(|(name, _)| name.clone()).collect();
        Ok(has_worked)
    }

    async fn new_job(&self, name: String) -> Result<Job, Failure> {
        let read = move |view: &dyn View| {
            let (bucket, rules) = (lifecycle::bucket(view, &name)?, lifecycle::rules(view, &name)?);
            Ok(Job::new(name, bucket, rules, Instant::now()))
        };
        self.catalogue.read(read).await
    }

    /// While nothing expires by age no reading is kept, so an idle cluster writes nothing.
    async fn record_clock(&self, recorded: &ExpiryClock, is_needed: bool) -> Result<(), Failure> {
        if !is_needed {
            *self.clock.lock() = Clock::default();
        }
        let reading = if is_needed { self.read_clock().record } else { ExpiryClock::default() };
        if reading.gaps != recorded.gaps || reading.unix_ms.abs_diff(recorded.unix_ms) >= CLOCK_INTERVAL_MS {
            self.catalogue.change(Change::SetExpiryClock(reading)).await?;
        }
        Ok(())
    }

    async fn carry_out(&self, job: &mut Job, step: Step) -> Result<(), Failure> {
        match step {
            Step::Read(survey) => {
                let (survey, items, took) = self.read_page(survey).await?;
                job.take_page(survey, items, &self.read_clock(), took, Instant::now());
            }
            Step::Expire(command) => {
                let reply = self.catalogue.change(Change::Expire(command)).await?;
                counter!(EXPIRED).increment(reply.expired.into());
                job.take_reply(&reply);
            }
        }
        Ok(())
    }

    async fn read_page(&self, mut survey: Survey) -> Result<(Survey, Vec<Item>, Duration), Failure> {
        let read = move |view: &dyn View| {
            let began = Instant::now();
            let items = survey.next_page(view, unix_ms())?;
            Ok((survey, items, began.elapsed()))
        };
        self.catalogue.read(read).await
    }

    pub(crate) async fn preview(
        &self,
        request: SetLimitsRequest,
        trash_ms: Option<u64>,
    ) -> Result<LimitsPreview, Failure> {
        let name = request.bucket.clone();
        let bucket = self.catalogue.query(move |view| lifecycle::bucket(view, &name)).await?;
        let versioning = bucket.versioning.map(|old| Versioning { trash_ms: trash_ms.unwrap_or(old.trash_ms), ..old });
        let policy =
            Policy::new(&Bucket { versioning, limits: Some(bucket.limits_after(&request)?), ..bucket }, Vec::new());
        let (has_expired, mut preview) = (policy.judge(&self.read_clock()), Preview::new());
        let mut survey = Survey::of_versions(&request.bucket);
        while !survey.is_done() {
            let items;
            (survey, items, _) = self.read_page(survey).await?;
            for item in items {
                let has_expired = has_expired(&item);
                preview.add(item, has_expired);
            }
        }
        Ok(preview.finish(policy.keep_bytes))
    }

    /// The warnings for `capstan status`. `capacity` says how much the disks can hold with so many copies, or with 0
    /// the default.
    pub(crate) async fn warnings(&self, capacity: impl Fn(f64) -> u64) -> Result<Vec<String>, Failure> {
        let (mut warnings, mut kept_share) = (Vec::new(), 0.0);
        for (name, bucket) in self.catalogue.read(|view| Ok(lifecycle::configured_buckets(view)?)).await? {
            let (limits, used) = (bucket.limits(), bucket.used_bytes());
            let copies = bucket.layout.filter(|layout| !layout.is_default).map_or(0.0, |layout| layout.room());
            kept_share += limits.keep_bytes as f64 / capacity(copies) as f64;
            if limits.quota_bytes > 0 && used as f64 >= limits.quota_bytes as f64 * NEARLY_ALL {
                let [used, quota] = [used, limits.quota_bytes].map(format_bytes);
                warnings.push(format!(
                    "The bucket {name} holds {used} of its quota of {quota}; remove objects, or raise it."
                ));
            }
            if self.stuck.lock().contains(&name) {
                let [used, keep] = [bucket.stored_bytes(), limits.keep_bytes].map(format_bytes);
                warnings.push(format!(
                    "The bucket {name} holds {used} and should keep {keep}, but only locked objects and the newest are left."
                ));
            }
        }
        if kept_share.is_finite() && kept_share > NEARLY_ALL {
            warnings.push(format!(
                "Buckets are set to keep {:.0}% of what the disks can hold, so those may fill before anything is \
                 deleted; lower --keep, or add a disk.",
                kept_share * 100.0
            ));
        }
        Ok(warnings)
    }
}

/// How much of a bucket the disks could hold if they held nothing else.
fn capacity_for(bucket: &Bucket, fleet: &Fleet) -> u64 {
    let disks = fleet.active_disks();
    let copies = bucket.layout.map_or(default_copies(disks).into(), |layout| layout.required(disks).copies);
    let total_bytes: f64 =
        fleet.disks().filter(|disk| !disk.is_draining).map(|disk| disk.report.capacity_bytes as f64).sum();
    (total_bytes / copies) as u64
}
