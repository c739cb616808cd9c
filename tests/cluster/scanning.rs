//! Fast forward and rewind.

use std::ops::Range;

use capstan_client::{Error, PlayOptions, Player};

use crate::harness::{Cluster, Data, KIB, Shape};

const PIECE: u64 = 128 * KIB;
const PIECES: u64 = 33;

/// The ranges that a player goes through to its end, having checked their bytes.
fn pieces(cluster: &Cluster, player: &mut Player, film: &Data) -> Vec<Range<u64>> {
    let mut pieces = Vec::<Range<u64>>::new();
    loop {
        let start = player.position();
        let Some(chunk) = cluster.block_on(player.chunk()).unwrap() else { return pieces };
        let end = start + chunk.len() as u64;
        assert!(chunk == film.slice(start..end).to_vec(), "wrong bytes in {start}..{end}");
        match pieces.last_mut().filter(|piece| piece.end == start && !start.is_multiple_of(PIECE)) {
            Some(piece) => piece.end = end,
            None => pieces.push(start..end),
        }
    }
}

#[test]
fn a_scan_plays_one_piece_of_every_few_on_each_layout() {
    let cluster = Cluster::start(Shape { nodes: 4, ..Shape::SMALL });
    let play = |key, options| cluster.block_on(cluster.client().play("media", key, options));
    for (key, options) in [("random", ""), ("striped", "--width 2"), ("chunked", "--chunk 2 --overlap 1")] {
        let options = format!("--bitrate 8Mbps --block-size 128KiB --layout {key} {options}");
        let film = cluster.store(key, Data::new(PIECES * PIECE), &options);
        // Which run of four each piece is from, counting from where the scan begins.
        let runs = |pieces: Vec<Range<u64>>, first: u64| -> Vec<u64> {
            assert!(pieces.iter().all(|it| it.start % PIECE == 0 && it.end - it.start == PIECE), "{key}: {pieces:?}");
            pieces.iter().map(|piece| (piece.start / PIECE).abs_diff(first).div_ceil(4)).collect()
        };
        let mut player = play(key, PlayOptions::new().speed(4)).unwrap();
        assert_eq!(runs(pieces(&cluster, &mut player, &film), 0), Vec::from_iter(0..=8), "{key}");
        player.set_speed(-4).unwrap();
        assert_eq!(runs(pieces(&cluster, &mut player, &film), PIECES - 1), Vec::from_iter(0..=8), "{key}");
        player.set_speed(1).unwrap();
        film.slice(0..PIECE + 5).expect_next(&mut cluster.library().blocking(&mut player));
        player.set_speed(-1).unwrap();
        assert_eq!(pieces(&cluster, &mut player, &film), [PIECE..PIECE + 5, 0..PIECE], "{key}");
        assert!(matches!(player.set_speed(0), Err(Error::Invalid(_))) && player.speed() == -1);
    }
    assert_eq!(cluster.coordinators[0].metric("capstan_coordinator_admissions_total"), 3.0, "each kept its lease");
    assert!(matches!(play("random", PlayOptions::new().speed(i32::MIN)), Err(Error::Invalid(_))));
}

#[test]
fn the_command_scans_a_transport_stream_in_whole_packets() {
    let cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film.ts", Data::new(188 * 3480), "--bitrate 8Mbps --block-size 128KiB");
    let piece = |number: u64| {
        let end = film.len().min((number + 1) * PIECE);
        film.slice((number * PIECE).next_multiple_of(188)..end - end % 188).to_vec()
    };
    for (options, wanted) in [("--speed 2", [0, 2, 4]), ("--speed -2", [4, 2, 0])] {
        let played = cluster.capstan("play media/film.ts").args(options).run();
        played.ok();
        assert!(played.stdout == wanted.map(piece).concat(), "{options} gave {} bytes", played.stdout.len());
    }
    let rewound = cluster.capstan("play media/film.ts --from 0.1s --speed -8").run();
    film.slice(0..100_000 / 188 * 188).expect_all(&rewound.stdout[..]);
    cluster.capstan("play media/film.ts --speed 65").fails(2, "cannot play at speed 65");
}
