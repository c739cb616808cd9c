//! Probes an idle disk to keep its health and profile current, and measures a disk again when its profile is far off.

use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::Duration,
};

use capstan_proto::v1::DiskProfile;
use capstan_scheduler::{Class, live::Doubt};

use super::{Pending, Work, device::DeviceQueue, health::SIGNIFICANT_READ_BYTES};
use crate::measure::{Calibrator, SampleRead, WritePace, time_reads, typical_hard_disk};

const TICK: Duration = Duration::from_millis(100);
/// A disk that has served no read for this long is probed.
const IDLE_SECONDS: f64 = 1.0;
/// A busy disk gives these shares of its time to a measurement that cannot wait, and to one that can.
const URGENT_SHARE: f64 = 0.5;
const ROUTINE_SHARE: f64 = 0.01;
/// These are the least times from the end of one such measurement to the start of the next.
const URGENT_GAP_SECONDS: f64 = 1.0;
const ROUTINE_GAP_SECONDS: f64 = 60.0;

pub(super) fn run(queue: &Arc<DeviceQueue>) {
    let (mut probed, mut measured, mut rounds) = (0.0_f64, f64::NEG_INFINITY, 0);
    loop {
        thread::sleep(TICK);
        let (state, now) = (queue.lock(), queue.now());
        rounds += 1;
        let Some(folder) = state.folders.values().nth(rounds % state.folders.len().max(1)) else { return };
        let (calibrator, is_up, needs_write) =
            (folder.calibrator.clone(), state.monitor.is_up(), state.monitor.needs_write());
        let gap = |doubt: &Doubt| if *doubt == Doubt::Inexact { ROUTINE_GAP_SECONDS } else { URGENT_GAP_SECONDS };
        let doubt = state.live.doubt(now).filter(|doubt| is_up && now - measured > gap(doubt));
        let needs_probes = state.monitor.needs_probes() || state.live.is_curious();
        let quiet_seconds = if needs_probes { TICK.as_secs_f64() / 2.0 } else { IDLE_SECONDS };
        let last_activity = if needs_write { probed } else { probed.max(state.last_read) };
        drop(state);

        if let Some(doubt) = doubt {
            if let Err(error) = measure_again(queue, &calibrator, doubt) {
                tracing::debug!(disk = ?queue.name, "a measurement was given up: {error}");
            }
            queue.lock().live.dismiss_doubt();
            measured = queue.now();
        } else if now - last_activity > quiet_seconds {
            // The result can be ignored, because the queue's health monitor has seen it.
            let _ = probe(queue, calibrator, is_up, needs_write);
            probed = queue.now();
        }
    }
}

fn serve<T: Send + 'static>(
    queue: &Arc<DeviceQueue>,
    folder: Option<u64>,
    work: Work,
    operation: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    Pending::submit(queue, folder, work, operation).and_then(Pending::wait).map_err(io::Error::other)
}

fn probe(queue: &Arc<DeviceQueue>, calibrator: Arc<Calibrator>, is_up: bool, needs_write: bool) -> io::Result<()> {
    /// No folder has this id. Probes use it because the live profile learns only from operations that have one.
    const PROBE_FOLDER: Option<u64> = Some(0);
    let (class, bytes) = if is_up { (Class::Maintenance, 0) } else { (Class::Prompt, SIGNIFICANT_READ_BYTES) };
    let read = calibrator.any_read(bytes);
    if needs_write {
        serve(queue, PROBE_FOLDER, Work::sync(), move || calibrator.write_probe())?;
    }
    let Some(read) = read else { return Ok(()) };
    let work = Work::best_effort(class, read.position, read.bytes);
    serve(queue, PROBE_FOLDER, work, move || time_reads(&[read]).map(drop))
}

fn measure_again(queue: &Arc<DeviceQueue>, calibrator: &Arc<Calibrator>, doubt: Doubt) -> io::Result<()> {
    let guarantee = |share| queue.lock().scheduler.guarantee_maintenance(share);
    guarantee(if doubt == Doubt::Inexact { ROUTINE_SHARE } else { URGENT_SHARE });
    let old = queue.lock().live.measured().clone();
    let found = find_profile(queue, calibrator, doubt);
    guarantee(0.0);
    // If the measurement failed, the old profile replaces any guess that was put in meanwhile.
    let restore = |_: &io::Error| {
        let state = &mut *queue.lock();
        if *state.live.measured() != old {
            state.set_measured(old);
        }
    };
    let Some(profile) = found.inspect_err(restore)? else { return Ok(()) };
    tracing::info!(
        disk = ?queue.name,
        rotational = profile.is_rotational(),
        megabytes_per_second = (profile.read_bytes_per_second / 1e6).round(),
        "the disk has been measured again"
    );
    let calibrators: Vec<_> = {
        let state = &mut *queue.lock();
        state.set_measured(profile.clone());
        state.folders.values().map(|folder| folder.calibrator.clone()).collect()
    };
    calibrators.iter().for_each(|calibrator| calibrator.save(&profile));
    Ok(())
}

/// Measures the disk through its queue, or returns `None` if the old profile should stand.
fn find_profile(
    queue: &Arc<DeviceQueue>,
    calibrator: &Arc<Calibrator>,
    doubt: Doubt,
) -> io::Result<Option<DiskProfile>> {
    let mut health = queue.health.subscribe();
    health.mark_unchanged();
    let timer = &mut |reads: Vec<SampleRead>| {
        // The batch is declared as one read of the length that would take a hard disk as long.
        let bytes = reads.iter().map(|read| read.bytes + SIGNIFICANT_READ_BYTES).sum();
        let work = Work::best_effort(Class::Maintenance, reads.last().map_or(0.0, |read| read.position), bytes);
        let times = serve(queue, None, work, move || time_reads(&reads))?;
        if health.has_changed().unwrap_or(true) { Err(io::Error::other("the disk is not sound")) } else { Ok(times) }
    };
    if doubt == Doubt::MaySpin {
        if !(calibrator.seems_to_spin(timer)? && calibrator.seems_to_spin(timer)?) {
            return Ok(None);
        }
        // A typical profile is assumed at once, so that no more viewers are admitted than a hard disk can serve.
        queue.lock().set_measured(typical_hard_disk());
    } else if !calibrator.reads_are_direct() || !calibrator.seems_to_spin(timer)? && writes_seek(queue, calibrator)? {
        // A cache answers the reads, so they say nothing of the disk.
        return Ok(None);
    }
    // Reads that all came from the drive's cache give only the typical profile, which is no better than a measured one.
    Ok(Some(calibrator.measure_again(timer)?).filter(|found| doubt == Doubt::MaySpin || *found != typical_hard_disk()))
}

/// Tests whether writes show seeks, and remembers if so. Each round is its own operation, so viewers go in between.
fn writes_seek(queue: &Arc<DeviceQueue>, calibrator: &Arc<Calibrator>) -> io::Result<bool> {
    if !calibrator.writes_seek.load(Relaxed) {
        let own = calibrator.clone();
        let test_file = Arc::new(serve(queue, None, Work::sync(), move || own.create_seek_test_file())?);
        let time_round = || {
            let test_file = test_file.clone();
            serve(queue, None, Work::sync(), move || test_file.time_round())
        };
        calibrator.writes_seek.store(WritePace::find(time_round)? == WritePace::Seeks, Relaxed);
    }
    Ok(calibrator.writes_seek.load(Relaxed))
}
