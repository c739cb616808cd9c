//! A node with one full disk: its memory, and how soon it serves after a restart.

use std::{
    fs,
    path::Path,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Error, Result, ensure};
use capstan_proto::ids::{BlobId, BlockId};
use serde_json::Value;

use crate::{
    Options, Size,
    library::scramble,
    seconds,
    server::{self, Server},
    show,
};

const BLOCKS: u64 = 5_000_000;
/// One block in this many has been deleted again, and has left a hole.
const DELETED_ONE_IN: usize = 5;
/// Long enough for the leader to audit it.
const SERVICE: Duration = Duration::from_secs(4);

pub(crate) fn run(options: &Options, size: Size, scratch: &Path) -> Result<()> {
    let blocks = size.of(BLOCKS);
    println!("A node with {blocks} blocks on one disk");
    let program = fs::canonicalize(&options.capstan)?;
    let capstan = |line: &str| {
        let mut command = Command::new(&program);
        command.current_dir(scratch).args(line.split(' '));
        command
    };
    let ask = |line: &str| {
        let output = capstan(line).args(["--cluster", "coordinator/cluster.toml"]).output()?;
        ensure!(output.status.success(), "`capstan {line}` failed: {}", String::from_utf8_lossy(&output.stderr));
        Ok(output.stdout)
    };
    let start_node = |address: &str| {
        let line = format!("node --cluster coordinator/cluster.toml --dir node --disk disk:30TB --listen {address}");
        Server::start(&mut capstan(&line), &scratch.join("node.log"))
    };
    let mut found = capstan("coordinator --init --dir coordinator --listen 127.0.0.1:0");
    let _coordinator = Server::start(&mut found, &scratch.join("coordinator.log"))?;
    let node = start_node("127.0.0.1:0")?;
    let (address, film) = (node.address.clone(), (0..100_000).map(|_| rand::random()).collect::<Vec<u8>>());
    fs::write(scratch.join("film"), &film)?;
    ask("bucket create media")?;
    ask("put film media/film")?;
    node.stop()?;

    // In a large cluster few blocks of a disk share a blob, so the index grows in no order at all.
    let written = blocks + blocks / (DELETED_ONE_IN as u64 - 1);
    let written: Vec<_> = (0..written).map(|number| BlockId { blob: BlobId(scramble(number)), index: 0 }).collect();
    let deleted: Vec<_> = written.iter().step_by(DELETED_ONE_IN).map(|block| block.blob).collect();
    capstan_node::extend_index(&scratch.join("disk"), &written, &deleted).map_err(Error::from_boxed)?;

    let restart = |what| {
        server::chill(&scratch.join("disk"))?;
        let began = Instant::now();
        let node = start_node(&address)?;
        ensure!(ask("get media/film -")? == film, "the node served other bytes");
        show(what, seconds(began.elapsed()));
        thread::sleep(SERVICE);
        let status: Value = serde_json::from_slice(&ask("status --json")?)?;
        ensure!(status["disks"][0]["blocks"] == blocks + 1, "the disk is not as it was made: {}", status["disks"]);
        let bytes = node.peak_memory_bytes()?;
        show("  peak memory since its start", format_args!("{} MiB, {} bytes a block", bytes >> 20, bytes / blocks));
        Ok(node)
    };
    restart("serving after a clean stop")?.kill();
    restart("serving after kill -9")?.stop()
}
