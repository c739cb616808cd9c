//! Works out a profile from timed reads. A `Timer` does the reading.

use std::io;

use capstan_proto::{
    limits::MIB,
    v1::{DiskKind, DiskProfile, KindEvidence, Zone},
};
use capstan_scheduler::live::SPINNING_SECONDS;
use rand::{Rng, seq::IndexedRandom};

use super::{
    SampleRead,
    samples::{PAGE_BYTES, SampleExtent},
};

/// A function that does reads one after another, and returns the seconds that each took.
pub(crate) type Timer<'a> = &'a mut dyn FnMut(Vec<SampleRead>) -> io::Result<Vec<f64>>;

/// A read that is quicker than this came from a hard disk's cache.
const CACHED_SECONDS: f64 = 0.8e-3;
/// A read this far above the fit, more than a turn of any platter, was held up by another program.
const OUTLIER_SECONDS: f64 = 9e-3;
/// The transfer rate is measured in this many bands, with reads of `RUN_BYTES`.
pub(crate) const BANDS: usize = 8;
pub(super) const RUN_BYTES: u32 = 4 * MIB;
/// Each round reads every band once. A band is steady once its `LEAST_ROUNDS` best rates are within this ratio.
const LEAST_ROUNDS: usize = 3;
const MOST_ROUNDS: usize = 7;
const STEADY_RATIO: f64 = 0.92;
const ZONES: u32 = 32;
/// The figures of a typical 7200 rpm disk fill in what cannot be measured.
const TYPICAL_TURN_SECONDS: f64 = 60.0 / 7200.0;
const TYPICAL_SETTLING_SECONDS: f64 = 1.5e-3;
const TYPICAL_STROKE_SECONDS: f64 = 16e-3;
const TYPICAL_BYTES_PER_SECOND: f64 = 120e6;
const TYPICAL_INNER_LOSS: f64 = 0.5;
/// No single hard disk is quicker than this, so a quicker write went to a cache.
const MOST_BYTES_PER_SECOND: f64 = 300e6;

pub(super) fn quantile(mut values: Vec<f64>, fraction: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * fraction).round() as usize]
}

fn any_sample<'a>(samples: &'a [SampleExtent], random: &mut impl Rng) -> io::Result<&'a SampleExtent> {
    samples.choose(random).ok_or_else(|| io::Error::other("there is nothing to read"))
}

fn random_reads(
    samples: &[SampleExtent],
    count: usize,
    bytes: u32,
    random: &mut impl Rng,
) -> io::Result<Vec<SampleRead>> {
    (0..count).map(|_| Ok(any_sample(samples, random)?.random_read(bytes, random))).collect()
}

/// Whether random reads wait for a platter. A busy solid-state disk still answers many of them at once.
pub(super) fn seems_to_spin(samples: &[SampleExtent], timer: Timer<'_>, random: &mut impl Rng) -> io::Result<bool> {
    const BATCHES: usize = 4;
    const BATCH_READS: usize = 8;
    let mut quick = 0;
    for _ in 0..BATCHES {
        let times = timer(random_reads(samples, BATCH_READS, PAGE_BYTES, random)?)?;
        quick += times.iter().filter(|&&seconds| seconds < SPINNING_SECONDS).count();
        if 3 * quick > BATCHES * BATCH_READS {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Estimates a solid-state disk's profile from reads alone.
pub(super) fn solid_state(
    samples: &[SampleExtent],
    timer: Timer<'_>,
    random: &mut impl Rng,
) -> io::Result<DiskProfile> {
    let latency = quantile(timer(random_reads(samples, 9, PAGE_BYTES, random)?)?, 0.25);
    let reads = random_reads(samples, 5, 2 * MIB, random)?;
    let rates = reads.iter().zip(timer(reads.clone())?).map(|(read, seconds)| f64::from(read.bytes) / seconds);
    let read_bytes_per_second = quantile(rates.collect(), 0.75);
    Ok(DiskProfile {
        kind: DiskKind::SolidState.into(),
        near_positioning_seconds: latency,
        far_positioning_seconds: latency,
        zones: vec![Zone { start: 0.0, read_bytes_per_second }],
        read_bytes_per_second,
        write_bytes_per_second: read_bytes_per_second,
        sync_seconds: latency,
        evidence: KindEvidence::Reads.into(),
        ..Default::default()
    })
}

/// Returns the profile to assume for a hard disk until it has been measured.
pub(crate) fn typical_hard_disk() -> DiskProfile {
    let near = TYPICAL_SETTLING_SECONDS + TYPICAL_TURN_SECONDS / 2.0;
    hard_disk((near, TYPICAL_STROKE_SECONDS, TYPICAL_TURN_SECONDS), &[(0.0, TYPICAL_BYTES_PER_SECOND)], 0.0)
}

/// Returns a profile for a hard disk whose file system does not say where anything lies. Sweeping then saves no seeks
/// and a block may be in any zone, so every read is priced with a mean seek and at the mean rate. `written` is the rate
/// of a long write, which is taken to have been at the rim.
pub(super) fn unmapped_hard_disk(written: Option<f64>) -> DiskProfile {
    let outer = written.filter(|&rate| rate < MOST_BYTES_PER_SECOND).unwrap_or(TYPICAL_BYTES_PER_SECOND);
    let (mean, half_stroke) = (outer * (1.0 - TYPICAL_INNER_LOSS / 2.0), TYPICAL_STROKE_SECONDS / 2.0);
    let near = TYPICAL_SETTLING_SECONDS + TYPICAL_TURN_SECONDS / 2.0 + half_stroke;
    hard_disk((near, half_stroke, TYPICAL_TURN_SECONDS), &[(0.0, mean), (1.0, mean)], 1.0)
}

/// Estimates a hard disk's profile from reads alone. Its `span` is the part of the device that the samples reach.
pub(super) fn rotational(samples: &[SampleExtent], timer: Timer<'_>, random: &mut impl Rng) -> io::Result<DiskProfile> {
    let first = samples.iter().map(|sample| sample.position).fold(1.0, f64::min);
    let span = samples.iter().map(|sample| sample.position - first).fold(0.0, f64::max);
    let mut bands = vec![Vec::new(); BANDS];
    for sample in samples {
        bands[(((sample.position - first) / span * BANDS as f64) as usize).min(BANDS - 1)].push(sample.clone());
    }
    bands.retain(|band| !band.is_empty());

    // Other programs only ever slow a read down, so the quickest figures count. A busy host can disturb a whole round, so
    // there are more rounds for as long as their figures differ.
    let (mut fits, mut runs) = (Vec::new(), vec![Vec::new(); bands.len()]);
    for round in 1..=MOST_ROUNDS {
        if round == 1 || round > LEAST_ROUNDS {
            let seeks = time_seeks(&bands, timer, random)?;
            let uncached: Vec<_> = seeks.iter().copied().filter(|&(_, seconds)| seconds > CACHED_SECONDS).collect();
            if 2 * uncached.len() <= seeks.len() {
                return Ok(typical_hard_disk());
            }
            fits.push(fit_positioning(uncached));
        }
        for (band, runs) in bands.iter().zip(&mut runs) {
            let run = any_sample(band, random)?.run(RUN_BYTES, random);
            runs.push((run[1].position, f64::from(run[1].bytes) / timer(run.to_vec())?[1]));
            runs.sort_by(|a, b| b.1.total_cmp(&a.1));
        }
        let is_steady = |runs: &&Vec<(f64, f64)>| runs[LEAST_ROUNDS - 1].1 >= STEADY_RATIO * runs[0].1;
        if round >= LEAST_ROUNDS && 2 * runs.iter().filter(is_steady).count() > runs.len() {
            break;
        }
    }
    let mean_seek = |&(near, stroke, _): &(f64, f64, f64)| near + stroke / 2.0;
    let fit = fits.into_iter().min_by(|a, b| mean_seek(a).total_cmp(&mean_seek(b))).expect("there has been a round");
    let mut rates: Vec<_> = runs.iter().map(|runs| runs[0]).collect();
    rates.sort_by(|a, b| a.0.total_cmp(&b.0));
    // Rates fall towards the spindle, so a band that is slower than both its neighbours was disturbed.
    for inner in 1..rates.len() {
        let outer = inner.checked_sub(2).map_or(f64::INFINITY, |outer| rates[outer].1);
        rates[inner - 1].1 = rates[inner - 1].1.max(outer.min(rates[inner].1));
    }
    Ok(hard_disk(fit, &rates, span))
}

/// Times short reads that are alternately near and anywhere. Returns the square root of each distance, and its time.
fn time_seeks(bands: &[Vec<SampleExtent>], timer: Timer<'_>, random: &mut impl Rng) -> io::Result<Vec<(f64, f64)>> {
    let mut seeks = Vec::new();
    for _ in 0..18 {
        let mut reads = Vec::new();
        for _ in 0..4 {
            let sample = any_sample(bands.choose(random).map_or(&[], Vec::as_slice), random)?;
            reads.extend([sample.random_read(PAGE_BYTES, random), sample.random_read(PAGE_BYTES, random)]);
        }
        let roots: Vec<_> = reads.windows(2).map(|pair| (pair[1].position - pair[0].position).abs().sqrt()).collect();
        // The first read begins from wherever other work left the arm.
        seeks.extend(roots.into_iter().zip(timer(reads)?.into_iter().skip(1)));
    }
    Ok(seeks)
}

/// Fits `time = near + stroke * sqrt(distance)`. Returns `near`, `stroke` and the time of one turn of the platter.
fn fit_positioning(mut seeks: Vec<(f64, f64)>) -> (f64, f64, f64) {
    // The fit is by least squares, drawn towards the typical stroke with the weight of about one long seek.
    const PRIOR_WEIGHT: f64 = 0.2;
    let fit = |seeks: &[(f64, f64)]| {
        let mean = |of: fn(&(f64, f64)) -> f64| seeks.iter().map(of).sum::<f64>() / seeks.len() as f64;
        let (root, seconds) = (mean(|seek| seek.0), mean(|seek| seek.1));
        let covariance: f64 = seeks.iter().map(|seek| (seek.0 - root) * (seek.1 - seconds)).sum();
        let variance: f64 = seeks.iter().map(|seek| (seek.0 - root).powi(2)).sum();
        let stroke = ((covariance + PRIOR_WEIGHT * TYPICAL_STROKE_SECONDS) / (variance + PRIOR_WEIGHT)).max(0.0);
        ((seconds - stroke * root).max(CACHED_SECONDS), stroke)
    };
    let errors = |seeks: &[(f64, f64)], (near, stroke): (f64, f64)| -> Vec<f64> {
        seeks.iter().map(|(root, seconds)| seconds - near - stroke * root).collect()
    };
    for _ in 0..2 {
        let (near, stroke) = fit(&seeks);
        let limit = quantile(errors(&seeks, (near, stroke)), 0.5) + OUTLIER_SECONDS;
        seeks.retain(|(root, seconds)| seconds - near - stroke * root < limit);
    }
    let (near, stroke) = fit(&seeks);
    // The wait for the platter is spread evenly over one turn, so the middle 80% of the errors span 0.8 of a turn.
    let errors = errors(&seeks, (near, stroke));
    (near, stroke, ((quantile(errors.clone(), 0.9) - quantile(errors, 0.1)) / 0.8).min(2.0 * near))
}

/// Builds a profile from `rates` at rising positions. It interpolates between them, and falls typically beyond them.
fn hard_disk((near, stroke, turn): (f64, f64, f64), rates: &[(f64, f64)], span: f64) -> DiskProfile {
    let rate_at = |position: f64| {
        let after = rates.partition_point(|rate| rate.0 <= position);
        let (from, rate) = rates[after.saturating_sub(1)];
        match rates.get(after) {
            _ if after == 0 => rate,
            Some((to, next)) => rate + (next - rate) * (position - from) / (to - from),
            None => rate * (1.0 - TYPICAL_INNER_LOSS * position) / (1.0 - TYPICAL_INNER_LOSS * from),
        }
    };
    let width = 1.0 / f64::from(ZONES);
    let zone = |start: f64| Zone { start, read_bytes_per_second: rate_at(start + width / 2.0) };
    let zones: Vec<_> = (0..ZONES).map(|index| zone(f64::from(index) * width)).collect();
    let read_bytes_per_second = 1.0 / zones.iter().map(|zone| width / zone.read_bytes_per_second).sum::<f64>();
    DiskProfile {
        kind: DiskKind::Rotational.into(),
        near_positioning_seconds: near,
        far_positioning_seconds: near + stroke,
        rotation_seconds: turn,
        zones,
        read_bytes_per_second,
        write_bytes_per_second: read_bytes_per_second,
        // A sync commits the journal, which takes a seek there, a seek back and a turn.
        sync_seconds: 2.0 * near + stroke + turn,
        span,
        evidence: KindEvidence::Reads.into(),
        ..Default::default()
    }
}
