use std::{fs::OpenOptions, os::unix::fs::FileExt};

use super::*;
use crate::PlatterConfig;

const BLOCK_BYTES: u32 = 200_000;
/// On a busy machine the disk could be measured as a hard one, which cannot hold its own fast replicas.
const SOLID_STATE: &str = include_str!("solid-state.toml");

fn setup(openings: &str) -> Setup {
    let mut setup = Setup::new(&["disk"]);
    std::fs::create_dir(setup.path("disk")).unwrap();
    std::fs::write(setup.path("disk/profile.toml"), SOLID_STATE).unwrap();
    let openings = openings.replace("FAST", setup.path("fast").to_str().unwrap());
    setup.config.disks[0].size = Some(4 << 20);
    setup.config.disks[0].platter = PlatterConfig::parse("sequential", "", 2, &openings).unwrap();
    setup
}

/// Waits until the disk reports so many titles kept, and reads served from them.
async fn await_openings(setup: &Setup, titles: u32, reads: u64) {
    let openings = || setup.coordinator.disk(1).platter.and_then(|platter| platter.openings);
    eventually(|| openings().is_some_and(|it| (it.titles, it.reads) == (titles, reads))).await;
}

fn start(blob: u64, data: &Bytes) -> ReadBlockRequest {
    ReadBlockRequest { class: ReadClass::Start.into(), deadline_ms: 3000, ..whole(1, blob, data) }
}

#[tokio::test]
async fn a_replica_serves_starts_and_goes_with_its_title() {
    let serve = async |openings| {
        let setup = setup(openings);
        let (node, data) = setup.start_with_block(BLOCK_BYTES).await;
        await_openings(&setup, 1, 0).await;
        let part = ReadBlockRequest { offset: 70_000, length: 100_000, ..start(1, &data) };
        assert!(node.read(part).await.unwrap() == data[70_000..170_000]);
        await_openings(&setup, 1, 1).await;
        node.delete(1, vec![1]).await.unwrap();
        assert_eq!(node.read(start(1, &data)).await.unwrap_err().reason, Reason::NoSuchBlock);
        await_openings(&setup, 0, 1).await;
    };
    tokio::join!(serve("memory"), serve("spread"), serve("disk:FAST"));
}

#[tokio::test]
async fn a_damaged_replica_falls_back_to_the_block_and_is_made_again() {
    let mut setup = setup("none");
    let (node, data) = (setup.start().await, noise(BLOCK_BYTES));
    let (path, first_bytes) = (setup.path("disk/data.00000"), &data[..64]);
    let copies = || -> Vec<u64> {
        let file = std::fs::read(&path).unwrap();
        (0..file.len()).step_by(4096).filter(|&at| file[at..].starts_with(first_bytes)).map(|at| at as u64).collect()
    };
    node.write(parts(1, 1, &data)).await.unwrap();
    let block = copies()[0];
    node.stop().await;
    setup.config.disks[0].platter.openings = "spread".parse().ok();
    let node = setup.start().await;
    await_openings(&setup, 1, 0).await;
    let replica = copies().into_iter().find(|&at| at != block).unwrap();
    OpenOptions::new().write(true).open(&path).unwrap().write_all_at(b"rot", replica).unwrap();

    assert!(node.read(start(1, &data)).await.unwrap() == data);
    eventually(|| copies().len() == 2).await;
    assert_eq!(setup.coordinator.disk(1).damaged_blocks, 0);
}

#[tokio::test]
async fn replicas_cost_a_disk_none_of_its_room() {
    let setup = setup("spread:1:2MiB");
    let (node, data) = setup.start_with_block(1_000_000).await;
    await_openings(&setup, 1, 0).await;
    for blob in 2..=4 {
        node.write(parts(1, blob, &data)).await.unwrap();
    }
    await_openings(&setup, 0, 0).await;
}
