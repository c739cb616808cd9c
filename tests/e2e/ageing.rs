//! A long life for one emulated hard disk: filled and half emptied again and again, while viewers watch.

use std::{
    collections::HashMap,
    fs,
    os::unix::fs::symlink,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use capstan_client::PlayOptions;
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::{
    harness::{Cluster, Data, KIB, MIB, Shape, Stock, setting},
    rigs::{Spindle, sandbox_for_spindles},
};

const DISK_BYTES: u64 = 768 * MIB;
const FILM_BYTES: u64 = 32 * MIB;
const FILM_BYTES_PER_SECOND: f64 = 1e6;
const VIEWERS: u64 = 10;
const BLOCK_SIZES: [u64; 7] = [256 * KIB, MIB, 3 * MIB, 4 * MIB, 4 * MIB, 8 * MIB, 32 * MIB];

/// Plays the film in real time, again and again until `is_over`. The thread gives its plays and stalls.
fn watch(cluster: &Cluster, film: &Data, first_offset: u64, is_over: &Arc<AtomicBool>) -> JoinHandle<(u64, u64)> {
    let (library, film, is_over) = (cluster.library().clone(), film.clone(), is_over.clone());
    thread::spawn(move || {
        let (mut plays, mut stalls, mut offset) = (0, 0, first_offset);
        while !is_over.load(Relaxed) {
            let options = PlayOptions::new().start_at(offset).wait(Duration::from_secs(60));
            let mut player = library.block_on(library.client.play("media", "film", options)).unwrap();
            let (mut unseen, mut due) = (film.slice(std::mem::take(&mut offset)..FILM_BYTES), None);
            while let Some(chunk) = library.block_on(player.chunk()).unwrap().filter(|_| !is_over.load(Relaxed)) {
                unseen.split_to(chunk.len() as u64).expect_all(&chunk[..]);
                let due = due.get_or_insert_with(Instant::now);
                // A player holds a second of the film beyond its picture.
                thread::sleep(due.saturating_duration_since(Instant::now() + Duration::from_secs(1)));
                *due += Duration::from_secs_f64(chunk.len() as f64 / FILM_BYTES_PER_SECOND);
            }
            (plays, stalls) = (plays + 1, stalls + player.stats().stalls);
        }
        (plays, stalls)
    })
}

/// Puts objects of mixed sizes until the next would take the disk past `part` of its size.
fn fill_to(part: f64, block_sizes: &[u64], cluster: &Cluster, stock: &mut Stock, random: &mut StdRng) {
    let goal_bytes = (part * DISK_BYTES as f64) as u64 - FILM_BYTES;
    while stock.bytes() < goal_bytes {
        let block_bytes = *block_sizes.choose(random).unwrap();
        // Most objects end with a short block.
        let length = random.random_range(block_bytes / 4..2 * block_bytes).min(goal_bytes - stock.bytes());
        assert!(stock.put(cluster, length, block_bytes), "full with {} bytes", stock.bytes() + FILM_BYTES);
    }
}

#[test]
fn an_aged_disk_still_fills_and_stalls_nobody() {
    let sandbox = sandbox_for_spindles();
    let spindle = Spindle::mount(&sandbox, "machine", "1G");
    fs::create_dir(sandbox.path("machine/disk")).unwrap();
    symlink(sandbox.path("machine/disk"), sandbox.path("disk-0")).unwrap();
    let cluster = Cluster::start_in(sandbox, HashMap::new(), Shape { nodes: 1, disk_size: "768MiB", ..Shape::SMALL });
    let film = cluster.store("film", Data::new(FILM_BYTES), "--bitrate 8Mbps");
    let (mut stock, mut random) = (Stock::new(1, FILM_BYTES / (4 * MIB)), StdRng::seed_from_u64(1));
    // Short blocks leave short holes, so that even the first round needs compaction.
    fill_to(0.9, &[3 * MIB], &cluster, &mut stock, &mut random);

    let is_over = Arc::new(AtomicBool::new(false));
    let viewers: Vec<_> = (0..VIEWERS).map(|n| watch(&cluster, &film, n * FILM_BYTES / VIEWERS, &is_over)).collect();
    let written = || cluster.node_total("capstan_node_stored_bytes_total") as f64;
    let moved = || cluster.node_total("capstan_node_compacted_bytes_total") as f64;
    let (first_written, rounds) = (written(), setting("CAPSTAN_AGEING_ROUNDS", 1));
    for round in 1..=rounds {
        stock.delete(&cluster, || random.random());
        fill_to(0.9, &BLOCK_SIZES, &cluster, &mut stock, &mut random);
        println!("round {round}: {:.0} MiB written, {:.0} MiB moved", written() / MIB as f64, moved() / MIB as f64);
    }
    let (times, cost) = (written() / DISK_BYTES as f64, moved() / (written() - first_written));
    while stock.put(&cluster, 4 * MIB, 4 * MIB) {}
    let fill = (stock.bytes() + FILM_BYTES) as f64 / DISK_BYTES as f64;

    is_over.store(true, Relaxed);
    let seen = viewers.into_iter().map(|viewer| viewer.join().unwrap());
    let (plays, stalls) = seen.fold((0, 0), |sum, (plays, stalls)| (sum.0 + plays, sum.1 + stalls));
    println!("{times:.1} times the disk written, with {cost:.2} bytes moved for each");
    println!("full at {:.1}%; {stalls} stalls in {plays} plays", 100.0 * fill);
    assert!(moved() > 0.0 && fill > 0.95 && plays >= VIEWERS);
    assert_eq!(stalls, 0);
    spindle.set_slowness(0);
    stock.expect_all(&cluster);
}
