//! Takes the writers' reports. All those in one call share one entry in the log, and most reports need none.

use std::time::Instant;

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, SessionId, random_id},
    limits::MAX_COPIES,
    recording::{BLOCK_BYTES, MAX_GAPS, MAX_OPEN_BLOCKS, MAX_REPORTED_BLOCKS, MAX_REPORTS},
    v1::{Dismissal, Receipt, RecordingReport, WritableBlob, report_outcome::Outcome},
};
use metrics::counter;
use parking_lot::Mutex;

use super::{context::Recordings, gauges::GAPS};
use crate::{
    catalogue::{
        lifecycle, queries,
        recordings::{self, Found, RecordingUpdate},
        requests::{are_distinct, require},
    },
    consensus::kv::View,
    index_queue::IndexQueue,
};

/// A recording after its report has been applied.
struct State {
    found: Found,
    is_blob_full: bool,
    /// Why it may grow no more.
    limit: Option<Failure>,
}

impl Recordings {
    /// Returns an outcome for each report. The caller adds the permits.
    pub(crate) async fn report(
        &self,
        session: SessionId,
        reports: Vec<RecordingReport>,
        index_queue: &Mutex<IndexQueue>,
    ) -> Result<Vec<Outcome>, Failure> {
        require!(reports.len() <= MAX_REPORTS, "report on at most {MAX_REPORTS} recordings at a time");
        reports.iter().try_for_each(check)?;
        let (now, mut updates) = (Instant::now(), Vec::new());
        for report in &reports {
            let mut writers = self.writers.lock();
            writers.hear(session, report, now);
            let known_drains = writers.get_mut(report.writer.unwrap_or_default()).map_or(0, |writer| writer.drains);
            updates.extend(update_for(report, known_drains));
        }
        self.update(updates).await?;
        let ids: Vec<_> = reports.iter().map(|report| report.writer.unwrap_or_default().recording_id).collect();
        let states =
            self.catalogue.query(move |view| Ok(ids.into_iter().map(|id| state(view, id)).collect::<Vec<_>>()));
        let answer = |(report, state): (&RecordingReport, Result<Option<State>, Failure>)| {
            Ok(self.answer(report, state?, index_queue).unwrap_or_else(|Failure { reason, message, .. }| {
                Outcome::Dismissal(Dismissal { reason: reason.into(), message })
            }))
        };
        reports.iter().zip(states.await?).map(answer).collect()
    }

    /// Fails if the writer must give up.
    fn answer(
        &self,
        report: &RecordingReport,
        state: Option<State>,
        index_queue: &Mutex<IndexQueue>,
    ) -> Result<Outcome, Failure> {
        let name = report.writer.unwrap_or_default();
        let State { found, is_blob_full, limit } = state.ok_or_else(recordings::deleted)?;
        if found.recording.writer_id != name.writer_id {
            return Err(recordings::taken_over());
        }
        let (recorded_end, Found { recording, object, lease }) = (found.end(), found);
        let Some(lease) = lease else {
            self.release(name.writer_id);
            index_queue.lock().note_commit(&recording.name.bucket, &recording.name.key);
            let is_whole = report.is_finished && recorded_end >= report.end;
            let describe = || Outcome::Finished(object.describe(recording.name.bucket, recording.name.key).into());
            return Ok(if is_whole { describe() } else { Outcome::Stopped(true) });
        };
        let is_stopped = self.writers.lock().get_mut(name).is_some_and(|writer| {
            writer.drains = writer.drains.max(report.drains);
            writer.stopped_at = writer.stopped_at.or(limit.is_some().then(Instant::now));
            writer.stopped_at.is_some()
        });
        limit.map_or(Ok(()), Err)?;
        if is_stopped || lease.is_stopped {
            return Ok(Outcome::Stopped(true));
        }
        counter!(GAPS).increment(report.gaps.len() as u64);
        let needs_placements = report.wants_placements || report.drains < self.fleet.read().drains;
        let is_ending = report.blob_end.is_some_and(|end| (end.blob_id, end.index) == (lease.blob_id, lease.blob_end));
        Ok(Outcome::Receipt(Receipt {
            recorded_end,
            // If no disk is up, the writer goes on trying those that it knows.
            placements: needs_placements
                .then(|| self.place(&recording.name, lease.layout, lease.blob_id).ok())
                .flatten(),
            full_blob_id: if is_blob_full { lease.blob_id } else { 0 },
            next_blob: (is_ending && lease.next_blob_id != 0)
                .then(|| WritableBlob { id: lease.next_blob_id, ..Default::default() }),
        }))
    }
}

fn check(report: &RecordingReport) -> Result<(), Failure> {
    require!(
        report.blocks.len() <= MAX_REPORTED_BLOCKS
            && report.open_blocks.len() <= MAX_OPEN_BLOCKS
            && report.gaps.len() <= MAX_GAPS,
        "a report has at most {MAX_REPORTED_BLOCKS} blocks, {MAX_OPEN_BLOCKS} open blocks and {MAX_GAPS} gaps"
    );
    let are_disks = |ids: &[u32]| (1..=MAX_COPIES as usize).contains(&ids.len()) && are_distinct(ids);
    for block in &report.blocks {
        let is_sound =
            block.record.as_ref().is_some_and(|it| (1..=BLOCK_BYTES).contains(&it.length) && are_disks(&it.disk_ids));
        require!(
            is_sound,
            "a block of a recording has up to {BLOCK_BYTES} bytes, on 1 to {MAX_COPIES} different disks"
        );
    }
    for block in &report.open_blocks {
        let is_sound = block.permit.is_empty() && block.place.as_ref().is_some_and(|place| are_disks(&place.disk_ids));
        require!(is_sound, "an open block is on 1 to {MAX_COPIES} different disks, and is reported with no permit");
    }
    require!(report.blob_end.is_none_or(|end| end.index > 0), "a blob cannot end before its first block");
    Ok(())
}

/// Returns the change that a report calls for, if any.
fn update_for(report: &RecordingReport, known_drains: u64) -> Option<RecordingUpdate> {
    let (name, blob_end) = (report.writer?, report.blob_end.unwrap_or_default());
    let has_news = !report.blocks.is_empty() || !report.gaps.is_empty() || report.blob_end.is_some();
    (has_news || report.is_finished || report.drains > known_drains).then(|| RecordingUpdate {
        recording_id: name.recording_id,
        writer_id: name.writer_id,
        start: report.start,
        blocks: report.blocks.clone(),
        gaps: report.gaps.clone(),
        drains: report.drains,
        ending_blob_id: blob_end.blob_id,
        blob_end: blob_end.index,
        next_blob_id: random_id(),
        finishes: report.is_finished,
        idle_ms: Some(report.idle_ms),
        ..RecordingUpdate::default()
    })
}

fn state(view: &dyn View, id: u64) -> Result<Option<State>, Failure> {
    let Some(found) = recordings::find(view, id)? else { return Ok(None) };
    let name = &found.recording.name.bucket;
    let bucket = lifecycle::bucket(view, name)?;
    let upload = found.lease.map(|lease| queries::upload(view, BlobId(lease.blob_id))).transpose()?;
    let is_blob_full = upload.is_some_and(|upload| found.is_blob_full(&upload, &bucket));
    let limit = recordings::check_quota(name, &bucket).and_then(|()| found.check_length()).err();
    Ok(Some(State { found, is_blob_full, limit }))
}
