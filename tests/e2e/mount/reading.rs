//! Reading: versions, viewings, scans, and faults.

use std::{
    fs::{self, File},
    io::{Read, Seek, SeekFrom},
    os::unix::fs::FileExt,
    thread::{self, sleep},
    time::{Duration, Instant},
};

use rustix::{io::Errno, process::Signal};

use super::{Mounted, assert_errno};
use crate::harness::{Cluster, Data, KIB, MIB, Shape, number, wait_until};

const RATE: &str = "--bitrate 4Mbps";
const BYTES_PER_SECOND: f64 = 500_000.0;

fn streams(cluster: &Cluster) -> u64 {
    number(&cluster.status()["streams"]["active"])
}

/// Plays `rest` from `file` at the title's rate, until the cluster has had a stream for longer than any trial.
fn watch_until_admitted(cluster: &Cluster, file: &mut File, rest: &mut Data) {
    let (began, mut played) = (Instant::now(), 0);
    let mut unleased_at = began;
    wait_until("the reader becomes a viewing", || {
        let due = (began.elapsed().as_secs_f64() * BYTES_PER_SECOND) as u64;
        rest.split_to(due - played).expect_next(file);
        played = due;
        if streams(cluster) != 1 {
            unleased_at = Instant::now();
        }
        unleased_at.elapsed() > Duration::from_secs(12)
    });
}

#[test]
fn an_open_file_keeps_its_version_while_the_name_shows_the_next() {
    let cluster = Cluster::start(Shape::SMALL);
    let mount = Mounted::new(&cluster, "media", "mnt", "--read-only");
    // The kernel caches the small one's pages, and not the large one's.
    for size in [3 * MIB, 12 * MIB] {
        let mut old = cluster.store("film", Data::new(size), "");
        let mut file = File::open(mount.path("film")).unwrap();
        old.split_to(100 * KIB).expect_next(&mut file);
        let new = cluster.store("film", Data::new(size).variant(1), "");
        new.expect_all(File::open(mount.path("film")).unwrap());
        cluster.capstan("rm media/film").ok();
        wait_until("the name goes", || !mount.path("film").exists());
        old.expect_all(file);
    }
    assert_errno(fs::write(mount.path("new"), "x"), Errno::ROFS);
}

#[test]
fn a_viewer_gets_a_lease_and_plays_through_a_seek_a_dead_node_and_no_leader() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(80 * MIB), RATE);
    let mount = Mounted::new(&cluster, "media", "mnt", "");
    let (mut file, mut rest) = (File::open(mount.path("film")).unwrap(), film.clone());
    watch_until_admitted(&cluster, &mut file, &mut rest);
    assert!(cluster.capstan("viewers").ok().contains("1 stream, through a mount"));

    file.seek(SeekFrom::Start(60 * MIB + 1)).unwrap();
    let mut rest = film.slice(60 * MIB + 1..film.len());
    rest.split_to(MIB).expect_next(&mut file);
    assert_eq!(streams(&cluster), 1, "a seek lost the lease");
    cluster.nodes[0].kill();
    cluster.coordinators[0].process().signal(Signal::STOP);
    rest.split_to(10 * MIB).expect_next(&mut file);
    assert_errno(fs::metadata(mount.path("other")), Errno::IO);
    rest.expect_all(&mut file);

    cluster.coordinators[0].process().signal(Signal::CONT);
    drop(file);
    cluster.await_streams(0);
    wait_until("names work again", || mount.path("film").exists());
}

#[test]
fn a_scan_fetches_little_and_readers_with_no_room_are_still_served() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(40 * MIB), RATE);
    // There is no memory for even one viewing.
    let mut mount = Mounted::new(&cluster, "media", "mnt", "--memory 1KiB");
    let before = cluster.bytes_read_by_nodes();
    let (file, mut probe) = (File::open(mount.path("film")).unwrap(), vec![0; 32 << 10]);
    for offset in [0, film.len() - 32 * KIB, 20 * MIB + 7] {
        file.read_exact_at(&mut probe, offset).unwrap();
        assert!(probe == film.slice(offset..offset + 32 * KIB).to_vec());
    }
    let fetched = cluster.bytes_read_by_nodes() - before;
    assert!(fetched < 3 * MIB, "a scan of 96 KiB fetched {fetched} bytes");

    let files: Vec<_> = (0..150).map(|_| File::open(mount.path("film")).unwrap()).collect();
    let memory_before = mount.server.process().memory_bytes();
    thread::scope(|scope| {
        for files in files.chunks(30) {
            scope.spawn(|| files.iter().for_each(|mut file| film.slice(0..MIB).expect_next(&mut file)));
        }
    });
    let memory = mount.server.process().peak_memory_bytes().saturating_sub(memory_before);
    assert!(memory < 300 * MIB, "150 open files took {memory} bytes");

    let (mut viewer, mut rest) = (File::open(mount.path("film")).unwrap(), film.clone());
    for _ in 0..20 {
        rest.split_to(125_000).expect_next(&mut viewer);
        sleep(Duration::from_millis(250));
    }
    assert_eq!(streams(&cluster), 0);
    rest.expect_all(viewer);
}

#[test]
fn a_read_that_hangs_fails_in_the_end_and_holds_up_nothing_else() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(MIB), "");
    let mount = Mounted::new(&cluster, "media", "mnt", "");
    let mut file = File::open(mount.path("film")).unwrap();
    cluster.nodes.iter_mut().for_each(|node| node.process().signal(Signal::STOP));
    thread::scope(|scope| {
        let reading = scope.spawn(|| (&file).read(&mut [0; 100]));
        assert_eq!(cluster.list("mnt"), ["film"]);
        assert!(!reading.is_finished());
        wait_until("the read fails", || reading.is_finished());
        assert_errno(reading.join().unwrap(), Errno::IO);
    });
    cluster.nodes.iter_mut().for_each(|node| node.process().signal(Signal::CONT));
    wait_until("the file can be read again", || file.read_at(&mut [0], 0).is_ok());
    film.expect_all(&mut file);
}
