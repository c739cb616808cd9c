//! Keeps what is known of a disk true when nobody is reading it, and measures it again when that is far off.

use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::Duration,
};

use capstan_proto::v1::DiskProfile;
use capstan_scheduler::Class;

use super::{Work, drive::Drive, health::TELLING_BYTES};
use crate::measure::{Doubt, Gauge, Spot, WritePace, time_reads, typical_hard_disk};

const TICK: Duration = Duration::from_millis(100);
/// A disk that has served no read for this long is probed.
const IDLE_SECONDS: f64 = 1.0;
/// The part of a busy disk's time for a measurement that cannot wait, and for one that can.
const URGENT_SHARE: f64 = 0.5;
const ROUTINE_SHARE: f64 = 0.01;
/// The least time from the end of one such measurement to the next.
const URGENT_REST_SECONDS: f64 = 1.0;
const ROUTINE_REST_SECONDS: f64 = 60.0;

pub(super) fn run(drive: &Arc<Drive>) {
    let (mut probed, mut measured, mut rounds) = (0.0_f64, f64::NEG_INFINITY, 0);
    loop {
        thread::sleep(TICK);
        let (shared, now) = (drive.lock(), drive.now());
        let state = &shared.state;
        rounds += 1;
        let Some(member) = state.members.values().nth(rounds % state.members.len().max(1)) else { return };
        let (gauge, is_up, needs_write) = (member.gauge.clone(), state.judge.is_up(), state.judge.needs_write());
        let rest = |doubt: &Doubt| if *doubt == Doubt::Inexact { ROUTINE_REST_SECONDS } else { URGENT_REST_SECONDS };
        let doubt = state.live.doubt(now).filter(|doubt| is_up && now - measured > rest(doubt));
        let is_curious = state.judge.is_curious() || state.live.is_curious();
        let quiet_seconds = if is_curious { TICK.as_secs_f64() / 2.0 } else { IDLE_SECONDS };
        let last_news = if needs_write { probed } else { probed.max(state.last_read) };
        drop(shared);

        if let Some(doubt) = doubt {
            if let Err(error) = measure_again(drive, &gauge, doubt) {
                tracing::debug!(disk = ?drive.name, "a measurement was given up: {error}");
            }
            drive.lock().state.live.dismiss_doubt();
            measured = drive.now();
        } else if now - last_news > quiet_seconds {
            // The queue judges the result.
            let _ = probe(drive, gauge, is_up, needs_write);
            probed = drive.now();
        }
    }
}

fn serve<T: Send + 'static>(
    drive: &Arc<Drive>,
    member: Option<u64>,
    work: Work,
    operation: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    drive.submit(member, work, operation).and_then(super::Ticket::wait).map_err(io::Error::other)
}

fn probe(drive: &Arc<Drive>, gauge: Arc<Gauge>, is_up: bool, needs_write: bool) -> io::Result<()> {
    /// No folder has this id, but the live profile learns from whatever has one.
    const PROBER: Option<u64> = Some(0);
    let (class, bytes) = if is_up { (Class::Maintenance, 0) } else { (Class::Prompt, TELLING_BYTES) };
    let spot = gauge.any_spot(bytes);
    if needs_write {
        serve(drive, PROBER, Work::best_effort(Class::Sync, 0.0, 0), move || gauge.write_probe())?;
    }
    let Some(spot) = spot else { return Ok(()) };
    serve(drive, PROBER, Work::best_effort(class, spot.position, spot.bytes), move || time_reads(&[spot]).map(drop))
}

fn measure_again(drive: &Arc<Drive>, gauge: &Arc<Gauge>, doubt: Doubt) -> io::Result<()> {
    let guarantee = |share| drive.lock().state.scheduler.guarantee_maintenance(share);
    guarantee(if doubt == Doubt::Inexact { ROUTINE_SHARE } else { URGENT_SHARE });
    let old = drive.lock().state.live.measured().clone();
    let found = find_profile(drive, gauge, doubt);
    guarantee(0.0);
    // A guess gives way to what was known, unless a measurement has replaced it.
    let restore = |_: &io::Error| {
        let state = &mut drive.lock().state;
        if *state.live.measured() != old {
            state.set_measured(old);
        }
    };
    let Some(profile) = found.inspect_err(restore)? else { return Ok(()) };
    tracing::info!(
        disk = ?drive.name,
        rotational = profile.is_rotational(),
        megabytes_per_second = (profile.read_bytes_per_second / 1e6).round(),
        "the disk has been measured again"
    );
    let gauges: Vec<_> = {
        let state = &mut drive.lock().state;
        state.set_measured(profile.clone());
        state.members.values().map(|member| member.gauge.clone()).collect()
    };
    gauges.iter().for_each(|gauge| gauge.save(&profile));
    Ok(())
}

/// `None` if the doubt was unfounded.
fn find_profile(drive: &Arc<Drive>, gauge: &Arc<Gauge>, doubt: Doubt) -> io::Result<Option<DiskProfile>> {
    let mut health = drive.health.subscribe();
    health.mark_unchanged();
    let timer = &mut |spots: Vec<Spot>| {
        // The batch is declared as one read of the length that would take a hard disk as long.
        let bytes = spots.iter().map(|spot| spot.bytes + TELLING_BYTES).sum();
        let work = Work::best_effort(Class::Maintenance, spots.last().map_or(0.0, |spot| spot.position), bytes);
        let times = serve(drive, None, work, move || time_reads(&spots))?;
        if health.has_changed().unwrap_or(true) { Err(io::Error::other("the disk is not sound")) } else { Ok(times) }
    };
    if doubt == Doubt::MaySpin {
        if !(gauge.seems_to_spin(timer)? && gauge.seems_to_spin(timer)?) {
            return Ok(None);
        }
        // At once, so that no more viewers are let in than a hard disk can serve.
        drive.lock().state.set_measured(typical_hard_disk());
    } else if !gauge.reads_are_direct() || !gauge.seems_to_spin(timer)? && writes_seek(drive, gauge)? {
        // A cache answers the reads, so they say nothing of the disk.
        return Ok(None);
    }
    // Reads that all came from the drive's cache give only the typical profile, which is no better than a measured one.
    Ok(Some(gauge.measure_again(timer)?).filter(|found| doubt == Doubt::MaySpin || *found != typical_hard_disk()))
}

/// Each step is a separate operation, so that viewers are served in between. Seeks that have shown once are remembered.
fn writes_seek(drive: &Arc<Drive>, gauge: &Arc<Gauge>) -> io::Result<bool> {
    if !gauge.writes_seek.load(Relaxed) {
        let (work, own) = (|| Work::best_effort(Class::Sync, 0.0, 0), gauge.clone());
        let scratch = Arc::new(serve(drive, None, work(), move || own.create_scratch())?);
        let time_round = || {
            let scratch = scratch.clone();
            serve(drive, None, work(), move || scratch.time_round())
        };
        gauge.writes_seek.store(WritePace::find(time_round)? == WritePace::Seeks, Relaxed);
    }
    Ok(gauge.writes_seek.load(Relaxed))
}
