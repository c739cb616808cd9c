//! Feeds that are being recorded when everything loses its power.

use std::{
    io::Write,
    process::{Command, Stdio},
    time::Instant,
};

use super::*;

const PIECE_BYTES: u64 = 100 * KIB;
const TICK: Duration = Duration::from_millis(100);
/// Twice what the benchmark allows, since other tests share the machine.
const MOST_LOST: Duration = Duration::from_secs(4);

/// Sends a piece each tick until the connection breaks, and returns when each was sent.
fn send(url: &str, feed: &Data) -> Vec<Instant> {
    let mut curl = Command::new("curl");
    curl.args(["--silent", "--noproxy", "*", "--upload-file", "-", url]).stdin(Stdio::piped());
    let mut curl = curl.spawn().unwrap();
    let (mut input, mut times) = (curl.stdin.take().unwrap(), Vec::new());
    for start in (0..feed.len()).step_by(PIECE_BYTES as usize) {
        if input.write_all(&feed.slice(start..start + PIECE_BYTES).to_vec()).is_err() {
            break;
        }
        times.push(Instant::now());
        thread::sleep(TICK);
    }
    drop(input);
    curl.wait().unwrap();
    times
}

#[test]
fn power_cuts_cost_a_recording_only_its_last_moments() {
    let mut room = Room::new();
    let link = room.cluster.capstan("url media/ --write --expires 1d").ok();
    let (feed, mut kept) = (Data::new(10_000 * PIECE_BYTES), 0);
    for cut in 0..setting("CAPSTAN_POWER_CUTS", 4) {
        let (url, rest) = (format!("{}feed?record=10Mbps", link.trim()), feed.slice(kept..feed.len()));
        let recording = |room: &Room| room.cluster.block_on(room.cluster.client().recording("media", "feed"));
        let (times, cut_at) = thread::scope(|scope| {
            let camera = scope.spawn(|| send(&url, &rest));
            // In turn, there is only a tail, and there is a sealed block before it.
            let end = kept + 3 * MIB + cut % 2 * 4 * MIB;
            wait_until("the feed has got that far", || recording(&room).is_ok_and(|it| it.end >= end));
            thread::sleep(Duration::from_millis(rand::random_range(0..1000)));
            let cut_at = Instant::now();
            room.at_once(&EVERYTHING, Spindle::cut_power);
            room.cluster.servers().for_each(Server::lose_power);
            (camera.join().unwrap(), cut_at)
        });
        room.at_once(&EVERYTHING, Spindle::restore_power);
        room.cluster.servers().for_each(Server::restart);
        room.cluster.await_disks_up(NODES.len());
        let finished =
            wait_for("the leader finishes it", || recording(&room).ok().filter(|it| !it.object.is_recording));
        assert_eq!((finished.gap_count, finished.end > kept), (cut, true));
        let lost = cut_at.saturating_duration_since(times[((finished.end - kept) / PIECE_BYTES) as usize]);
        println!("cut {cut} lost {lost:?}");
        assert!(lost <= MOST_LOST);
        kept = finished.end;
        room.cluster.expect("feed", &feed.slice(0..kept));
        // The longest tail may have reached only one disk, and repair then makes its other copy.
        room.cluster.answered("wait --timeout 100s").ok();
        room.cluster.verdict().ok();
    }
}
