use std::{fs, sync::Arc};

use capstan_files::durable::FileError;
use capstan_proto::{limits::DEFAULT_BLOCK_BYTES, v1::DiskProfile};
use capstan_scheduler::{
    Class, DiskModel, Request,
    live::{Doubt, LiveProfile, Spread, Stored},
    test_disk::{DEVICE_BYTES, STORED_SPAN, TestDisk},
};
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{samples::SampleExtent, *};

fn assert_near(found: f64, truth: f64, tolerance: f64) {
    assert!((found / truth - 1.0).abs() < tolerance, "{found} is not near {truth}");
}

/// Samples of 8 MiB, evenly over the first `span` of the modelled disk.
fn samples(span: f64) -> Vec<SampleExtent> {
    let file = Arc::new(tempfile::tempfile().unwrap());
    let sample =
        |position| SampleExtent { file: file.clone(), offset: 0, bytes: 8 << 20, position, device_bytes: DEVICE_BYTES };
    (0..8).map(|index| sample(span * f64::from(index) / 7.0)).collect()
}

/// The modelled disk, with one read in twenty held up by another program.
fn noisy_platter(seed: u64) -> impl FnMut(Vec<SampleRead>) -> std::io::Result<Vec<f64>> {
    let (mut platter, mut random) = (TestDisk::new(seed), StdRng::seed_from_u64(seed + 1));
    move |reads| {
        let time = |read: &SampleRead| {
            platter.transfer(read.position, read.bytes) + f64::from(random.random_bool(0.05)) * 0.05
        };
        Ok(reads.iter().map(time).collect())
    }
}

fn spread(span: f64) -> Spread {
    Spread::of(&[Stored { position: 0.0, bytes: (span * DEVICE_BYTES) as u64 }], DEVICE_BYTES as u64)
}

#[test]
fn a_measurement_finds_a_hard_disks_figures_through_noise() {
    let truth = TestDisk::profile();
    for seed in 0..5 {
        let (samples, timer, random) = (samples(0.99), &mut noisy_platter(seed), &mut StdRng::seed_from_u64(seed));
        assert!(estimate::seems_to_spin(&samples, timer, random).unwrap());
        let found = estimate::rotational(&samples, timer, random).unwrap();
        assert_near(found.near_positioning_seconds, truth.near_positioning_seconds, 0.15);
        assert_near(found.far_positioning_seconds, truth.far_positioning_seconds, 0.1);
        assert_near(found.rotation_seconds, truth.rotation_seconds, 0.2);
        for position in [0.0, 0.5, 0.95] {
            assert_near(found.bytes_per_second_at(position), truth.bytes_per_second_at(position), 0.05);
        }
    }
}

#[test]
fn a_measurement_outlasts_a_spell_in_which_the_host_is_busy() {
    let truth = TestDisk::profile();
    for seed in 0..5 {
        // For the first six seconds, every read takes up to twice as long as it should.
        let (mut platter, mut random, mut elapsed) = (TestDisk::new(seed), StdRng::seed_from_u64(seed + 1), 0.0);
        let mut time = |read: &SampleRead| {
            let slowness = if elapsed < 6.0 { random.random_range(1.1..2.0) } else { 1.0 };
            let seconds = slowness * platter.transfer(read.position, read.bytes);
            elapsed += seconds;
            seconds
        };
        let timer = &mut |reads: Vec<SampleRead>| Ok(reads.iter().map(&mut time).collect());
        let found = estimate::rotational(&samples(0.99), timer, &mut StdRng::seed_from_u64(seed)).unwrap();
        assert_near(found.positioning_seconds(0.25), truth.positioning_seconds(0.25), 0.1);
        assert_near(found.bytes_per_second_at(0.5), truth.bytes_per_second_at(0.5), 0.05);
    }
}

#[test]
fn a_measurement_of_one_corner_assumes_typical_seeks_and_is_repeated_when_data_spreads() {
    let found = estimate::rotational(&samples(0.001), &mut noisy_platter(1), &mut StdRng::seed_from_u64(1)).unwrap();
    assert_near(found.far_positioning_seconds, TestDisk::profile().far_positioning_seconds, 0.25);
    assert!(found.bytes_per_second_at(0.95) < 0.6 * found.bytes_per_second_at(0.0));
    let doubt = |span| LiveProfile::new(found.clone(), DEVICE_BYTES as u64, spread(span)).doubt(0.0);
    assert_eq!([doubt(0.01), doubt(0.5)], [None, Some(Doubt::Inexact)]);
}

#[test]
fn a_busy_solid_state_disk_does_not_seem_to_spin() {
    let mut timer = |reads: Vec<SampleRead>| Ok((0..reads.len()).map(|index| [1e-4, 0.02][index % 2]).collect());
    assert!(!estimate::seems_to_spin(&samples(0.5), &mut timer, &mut StdRng::seed_from_u64(1)).unwrap());
}

struct Service {
    live: LiveProfile,
    platter: TestDisk,
    random: StdRng,
    now: f64,
}

impl Service {
    fn new(measured: DiskProfile) -> Self {
        let live = LiveProfile::new(measured, DEVICE_BYTES as u64, spread(STORED_SPAN));
        Self { live, platter: TestDisk::new(1), random: StdRng::seed_from_u64(2), now: 0.0 }
    }

    /// Serves random blocks, and gives the rate then believed as a fraction of the modelled disk's.
    fn run(&mut self, seconds: f64, slowness: f64, class: Class, from: f64) -> f64 {
        let end = self.now + seconds;
        while self.now < end {
            let position = self.random.random_range(from..STORED_SPAN);
            let request = Request::new(0, class, 0.0, position, DEFAULT_BLOCK_BYTES);
            let (expected, took) = (self.live.begin(&request), slowness * self.platter.serve(&request));
            self.now += took.max(0.01);
            self.live.observe(&request, expected, took, self.now);
        }
        self.live.corrected().read_bytes_per_second / TestDisk::profile().read_bytes_per_second
    }

    fn download(&mut self, seconds: f64, slowness: f64) -> f64 {
        self.run(seconds, slowness, Class::Bulk, 0.0)
    }
}

#[test]
fn slower_is_believed_quickly_and_faster_slowly() {
    let mut service = Service::new(TestDisk::profile());
    assert_near(service.download(60.0, 1.0), 1.0, 0.01);
    assert!(service.download(5.0, 1.4) < 0.8);
    assert!(service.download(4.0, 1.0) < 0.85);
    assert_near(service.download(120.0, 1.0), 1.0, 0.01);
    assert_eq!(service.live.doubt(service.now), None);
    service.download(10.0, 2.0);
    assert_eq!(service.live.doubt(service.now), Some(Doubt::Inexact));
}

#[test]
fn a_measurement_that_was_too_slow_is_corrected_by_the_first_seconds_of_service() {
    let mut service = Service::new(TestDisk::profile());
    assert_near(service.download(7.0, 0.85), 1.0 / 0.85, 0.03);
    assert_near(service.download(60.0, 0.85), 1.0 / 0.85, 0.01);
}

#[test]
fn neither_a_fault_nor_a_spell_of_cache_hits_moves_the_profile() {
    let mut service = Service::new(TestDisk::profile());
    assert!(service.download(8.0, 20.0) < 0.9);
    service.live.forget_recent();
    assert_near(service.download(300.0, 0.05), 1.0, 0.01);
    assert_eq!(service.live.doubt(service.now), None);
    service.download(400.0, 0.05);
    assert_eq!(service.live.doubt(service.now), Some(Doubt::TooQuick));
}

#[test]
fn brief_disturbances_count_for_no_more_than_their_mean() {
    let mut service = Service::new(TestDisk::profile());
    for _ in 0..20 {
        service.download(1.0, 1.4);
        assert!(service.download(4.0, 1.0) > 0.92);
    }
}

#[test]
fn viewers_in_slow_zones_lower_the_rate_within_seconds_and_until_they_leave() {
    let mut service = Service::new(TestDisk::profile());
    assert!(service.run(4.0, 1.0, Class::Stream, 0.7) < 0.85);
    assert_near(service.download(60.0, 1.0), 1.0, 0.01);
}

#[test]
fn a_solid_state_profile_is_doubted_after_a_few_reads_from_a_platter() {
    let mut timer = |reads: Vec<SampleRead>| Ok(reads.iter().map(|read| 1e-4 + f64::from(read.bytes) / 1e9).collect());
    let mut service =
        Service::new(estimate::solid_state(&samples(0.5), &mut timer, &mut StdRng::seed_from_u64(1)).unwrap());
    service.download(1.0, 0.1);
    assert_eq!(service.live.doubt(service.now), None);
    service.download(0.2, 1.0);
    assert_eq!(service.live.doubt(service.now), Some(Doubt::MaySpin));
}

#[test]
fn a_saved_profile_is_used_a_damaged_one_replaced_and_a_newer_one_refused() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join(saved::FILE_NAME);
    let open = || Calibrator::open(dir.path(), Device::of(dir.path()).unwrap(), None).map(|(_, profile)| profile);
    saved::save(dir.path(), &TestDisk::profile());
    assert_eq!(open().unwrap(), TestDisk::profile());

    let sound = fs::read_to_string(&path).unwrap();
    for damaged in ["\0\0".to_owned(), sound.replace("sync_seconds = 0.03", "sync_seconds = nan")] {
        fs::write(&path, &damaged).unwrap();
        fs::write(capstan_files::state_file::spare_of(&path), &damaged).unwrap();
        let measured = open().unwrap();
        assert_ne!(measured, TestDisk::profile());
        assert_eq!(saved::load(dir.path()).unwrap(), Some(measured));
    }
    let mut names: Vec<_> = fs::read_dir(dir.path()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    assert_eq!(names, [calibrator::PROBE_FILE_NAME, saved::FILE_NAME, "profile.toml.spare"]);

    fs::write(&path, "version = 2").unwrap();
    assert!(matches!(open(), Err(FileError::TooNew { found: 2, .. })));
    assert_eq!(fs::read_to_string(&path).unwrap(), "version = 2");
}
