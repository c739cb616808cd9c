//! How far maintenance has got, for `status` and for those who wait.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use capstan_proto::{
    ids::{BlobId, DiskId},
    names::excerpt,
    remedy::Remedy,
    timing::{MOVE_GRACE, NODE_SILENCE},
    v1::{DiskRole, MaintenanceStatus},
};

use super::{
    Mender, balance,
    census::Census,
    delay::{MAKE_ROOM, PAUSED, TROUBLE_LIFE},
    terrain::Disk,
};
use crate::{
    catalogue::queries,
    consensus::kv::{KvError, View},
    fleet::Fleet,
    plural::counted,
};

/// Until copying has gone on this long, its rate is guessed: at this part of the destination's.
const MEASURING_TIME: Duration = Duration::from_secs(5);
const GUESSED_EFFICIENCY: f64 = 0.7;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct DiskProgress {
    pub(crate) is_working: bool,
    pub(crate) is_drained: bool,
    pub(crate) holds_only_lost_blocks: bool,
    pub(crate) arriving_bytes: u64,
    pub(crate) leaving_bytes: u64,
    /// Blocks that the map puts here, and that have no sound copy on any working disk.
    pub(crate) sole_copies: u64,
    /// As its node last reported them.
    opening_id: u64,
    damage_findings: u64,
}

impl DiskProgress {
    pub(crate) fn role(&self, is_draining: bool) -> DiskRole {
        match (is_draining, self.is_drained) {
            (false, _) => DiskRole::Active,
            (true, false) => DiskRole::Draining,
            (true, true) => DiskRole::Drained,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Progress {
    /// The number of the latest request for a count that this answers.
    pub(crate) answers: u64,
    /// There is a count, and no disk has come or gone since it began.
    pub(crate) is_current: bool,
    /// Nothing is left to do.
    pub(crate) is_settled: bool,
    /// Why what is left cannot be done.
    pub(crate) obstacle: Option<String>,
    /// What the work is waiting for, whether or not that may end by itself.
    pub(crate) delay: Option<String>,
    /// Open uploads with a block of which no sound copy is left.
    pub(crate) lost_uploads: BTreeSet<BlobId>,
    pub(crate) copies_are_moving: bool,
    /// With no sound copy on a working disk.
    pub(crate) unsound_blocks: u64,
    pub(crate) status: MaintenanceStatus,
    pub(crate) disks: BTreeMap<DiskId, DiskProgress>,
    /// Every working disk has been compared with the map, and no block lacks a copy.
    pub(crate) has_all_copies: bool,
    /// Whole sentences.
    pub(crate) warnings: Vec<String>,
}

impl Progress {
    /// Before the first count of a term.
    pub(crate) fn unknown() -> Self {
        let warning = "The leader is new, and is still counting the blocks that are short of copies.";
        let delay = Some("the new leader has yet to count the blocks".to_owned());
        Self { copies_are_moving: true, delay, warnings: vec![warning.to_owned()], ..Self::default() }
    }

    /// Whether it still holds: no disk has since come, gone, been opened again or been found damaged.
    pub(crate) fn describes(&self, fleet: &Fleet, now: Instant) -> bool {
        fleet.disks().all(|disk| {
            let reported = (disk.is_readable(now), disk.report.opening_id, disk.report.damage_findings);
            self.disks.get(&disk.id).is_some_and(|it| (it.is_working, it.opening_id, it.damage_findings) == reported)
        })
    }
}

impl Mender {
    /// To be called right after a step, with its view.
    pub(crate) fn progress(&self, view: &dyn View, now: Instant) -> Result<Progress, KvError> {
        let totals = queries::totals(view)?;
        let mut status = MaintenanceStatus {
            moved_bytes: self.upkeep.moved_bytes,
            pending_deletes: totals.pending_deletes(),
            paused: self.upkeep.is_paused,
            ..MaintenanceStatus::default()
        };
        let Some(census) = &self.counter.last else { return Ok(Progress { status, ..Progress::unknown() }) };
        let (mut with_spares, mut spare_blocks, mut has_fresh_spares, mut has_news) =
            (BTreeSet::new(), 0, false, false);
        for case in self.cases.iter() {
            with_spares.extend(case.spares.iter().map(|spare| spare.disk));
            spare_blocks += u64::from(case.spares.iter().any(|spare| self.terrain.working(spare.disk).is_some()));
            has_fresh_spares |= case.is_freeing(now);
            has_news |= case.has_news;
        }

        let is_balanced = self.balancer.balanced_for == self.terrain.fingerprint;
        let is_even = balance::is_even(&self.terrain, &self.ledger, census.longest_block_bytes.into());
        let is_moving = !self.jobs.by_block.is_empty() || !is_balanced && !is_even;
        let (mut disks, mut warnings, mut drain_delay) = (BTreeMap::new(), census_warnings(census), None);
        for (id, record) in queries::disks(view)? {
            let Some(disk) = self.terrain.disk(id) else { continue };
            let mut progress = self.flows(disk, is_moving || census.pending_bytes > 0);
            progress.arriving_bytes += census.homing_bytes.get(&id).copied().unwrap_or(0);
            progress.sole_copies = census.sole_copies.get(&id).copied().unwrap_or(0);
            progress.is_working = disk.is_working();
            (progress.opening_id, progress.damage_findings) = (disk.opening_id, disk.damage.findings);
            progress.holds_only_lost_blocks = census.treatable_blocks == 0
                && (1..=progress.sole_copies).contains(&self.ledger.account(disk).usage.blocks)
                && !with_spares.contains(&id);
            if let Some(drain) = record.drain.filter(|_| self.ledger.account(disk).usage.current_bytes == 0) {
                let upload = upload_before(view, drain)?;
                let is_awaited = self.ledger.account(disk).usage.blocks > 0 || upload.is_some();
                let is_known = !disk.is_working() || self.auditor.has_seen_all_of(disk);
                let is_filling = self.jobs.by_block.values().any(|job| job.to == Some(id));
                progress.is_drained = is_known && !is_awaited && !is_filling && !with_spares.contains(&id);
                let awaited = match upload {
                    Some(name) => Some(format!("earlier uploads, such as {name}, to record their blocks or end")),
                    None => (is_awaited && census.pending_blocks == 0)
                        .then(|| "deleted objects to be closed by their readers and freed".to_owned()),
                };
                if let Some(awaited) = awaited {
                    warnings.push(format!("The drain of disk {id} waits for {awaited}."));
                    drain_delay.get_or_insert(format!("the drain of disk {id} waits for {awaited}"));
                }
            }
            disks.insert(id, progress);
        }
        if let Some((at, trouble)) = &self.jobs.trouble
            && now < *at + TROUBLE_LIFE
            && (is_moving || census.treatable_blocks > 0)
        {
            warnings.push(format!("Some copies keep failing, such as that of {trouble}."));
        }

        let arriving_bytes = if is_moving { disks.values().map(|disk| disk.arriving_bytes).sum() } else { 0 };
        status.pending_bytes = census.pending_bytes.max(if is_balanced { 0 } else { arriving_bytes });
        let mean_block_bytes = (census.bytes / census.blocks.max(1)).max(1);
        let moves = (status.pending_bytes - census.pending_bytes).div_ceil(mean_block_bytes);
        status.pending_blocks = (census.pending_blocks + moves).max(self.jobs.by_block.len() as u64) + spare_blocks;
        let has_work = census.pending_blocks > 0 || !is_balanced;
        let standstill = self.standstill(census, now).filter(|_| has_work);
        if status.pending_bytes > 0 && standstill.is_none() {
            status.time_left_ms = ((self.seconds_left(status.pending_bytes, &disks, now) * 1000.0) as u64).max(1);
        }
        status.endangered_blocks = census.endangered_blocks;
        (status.unreadable_blocks, status.lost_blocks) = (census.unreadable_blocks, census.lost_blocks);

        let is_current = census.basis.terrain == self.terrain.revision;
        let working = || self.terrain.disks().filter(|disk| disk.is_working());
        let is_informed = is_current && !has_news && census.basis.cases == self.cases.revision;
        let is_informed = is_informed && working().all(|disk| self.auditor.has_seen_all_of(disk));
        let are_drained = self
            .terrain
            .disks()
            .all(|disk| !disk.is_draining || disks.get(&disk.id).is_some_and(|disk| disk.is_drained));
        let is_at_rest =
            is_informed && census.treatable_blocks == 0 && self.jobs.by_block.is_empty() && !has_fresh_spares;
        let has_freed_since = self.dropped_at.map(|at| at + NODE_SILENCE) > census.began_at;
        let is_deleting = status.pending_deletes > 0 && self.terrain.disks().all(Disk::is_working);
        // So much is lost that no audit will ever be complete.
        let is_swamped = census.lost_blocks > 0 && census.treatable_blocks == 0 && self.cases.is_full_of_flaws();
        // Or the next leader would balance again.
        let is_recorded = self.scribe.is_idle() && self.upkeep.balanced_for == self.balancer.balanced_for;
        let obstacle =
            self.obstacle(census, is_balanced, has_freed_since || is_deleting).filter(|_| is_at_rest || is_swamped);
        let obstacle =
            obstacle.or_else(|| self.jobs.failures.obstacle(is_deleting, now).filter(|_| has_work && is_current));
        // A pause is the operator's own doing, and the status has a field for it.
        let delay = obstacle.clone().filter(|obstacle| obstacle != PAUSED).or(standstill).or(drain_delay);
        Ok(Progress {
            answers: self.counter.answers,
            is_current,
            is_settled: is_at_rest && status.pending_blocks == 0 && is_balanced && are_drained && is_recorded,
            obstacle,
            delay: delay.or_else(|| self.pending_audit()),
            lost_uploads: census.lost_uploads.clone(),
            copies_are_moving: self.changed_at.is_some_and(|at| now < at + MOVE_GRACE) || has_fresh_spares,
            unsound_blocks: census.unsound_blocks,
            has_all_copies: is_informed
                && census.endangered_blocks + census.unreadable_blocks + census.lost_blocks == 0,
            status,
            disks,
            warnings,
        })
    }

    fn flows(&self, disk: &Disk, has_work: bool) -> DiskProgress {
        let is_changing = disk.is_draining || has_work && disk.is_member();
        let account = self.ledger.account(disk);
        let pinned_bytes = if disk.is_draining { account.usage.pinned_bytes as f64 } else { 0.0 };
        let excess_bytes = if is_changing { account.mapped_excess_bytes() + pinned_bytes } else { 0.0 };
        // A cast turns a negative number into 0.
        DiskProgress { arriving_bytes: -excess_bytes as u64, leaving_bytes: excess_bytes as u64, ..Default::default() }
    }

    fn seconds_left(&self, pending_bytes: u64, disks: &BTreeMap<DiskId, DiskProgress>, now: Instant) -> f64 {
        if let Some((since, bytes_before)) = self.spell
            && now >= since + MEASURING_TIME
            && self.upkeep.moved_bytes > bytes_before
        {
            return (now - since).as_secs_f64() * pending_bytes as f64
                / (self.upkeep.moved_bytes - bytes_before) as f64;
        }
        let seconds = |disk: &Disk| {
            let bytes = disks.get(&disk.id).map_or(0, |disk| disk.arriving_bytes).min(pending_bytes);
            bytes as f64 / (GUESSED_EFFICIENCY * disk.write_bytes_per_second)
        };
        self.terrain.members().map(seconds).fold(0.0, f64::max)
    }
}

/// An upload that may have unrecorded blocks on a disk with this order to drain, in words.
fn upload_before(view: &dyn View, drain: u64) -> Result<Option<String>, KvError> {
    let earlier = queries::uploads(view, 0).find(|row| row.as_ref().map_or(true, |(_, upload)| upload.drains < drain));
    Ok(earlier.transpose()?.map(|(_, upload)| excerpt(&format!("{}/{}", upload.bucket, upload.key)).to_string()))
}

fn census_warnings(census: &Census) -> Vec<String> {
    let sentences = [
        (census.lost_blocks, "No sound copy is left of ", format!(". {}", Remedy::ListLostObjects)),
        (census.unreadable_blocks, "", " cannot be read, because no disk with a copy is working.".to_owned()),
        (census.endangered_blocks, "Copies of ", " are missing or damaged.".to_owned()),
        (census.blocked_blocks, "No disk can take the copies that ", format!(" should have; {MAKE_ROOM}.")),
    ];
    let true_ones = sentences.into_iter().filter(|&(count, ..)| count > 0);
    true_ones.map(|(count, before, after)| format!("{before}{}{after}", counted(count, "block"))).collect()
}
