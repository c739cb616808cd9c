//! Generates the RPC code with a compiler written in Rust, so no `protoc` is needed.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

const FILES: &[&str] = &[
    "common",
    "backup",
    "blocks",
    "bucket_limits",
    "catalogue",
    "checkup",
    "cluster",
    "credentials",
    "events",
    "index",
    "keys",
    "layout",
    "lifecycle",
    "maintenance",
    "multipart",
    "package",
    "peer",
    "playback",
    "properties",
    "recordings",
    "seats",
    "secrets",
    "tails",
    "titles",
    "upkeep",
    "versioning",
    "versions",
    "viewings",
    "windows",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=capstan");
    let descriptors = protox::compile(FILES.iter().map(|name| format!("capstan/v1/{name}.proto")), ["."])?;
    let out_dir = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out_dir.join("descriptors.bin"), descriptors.encode_to_vec())?;
    let grpc = env::var_os("CARGO_FEATURE_GRPC").is_some();
    tonic_prost_build::configure()
        .build_client(grpc)
        .build_server(grpc)
        .bytes(".")
        .boxed(".capstan.v1.ReportOutcome.outcome.finished")
        .btree_map(".")
        .compile_fds(descriptors)?;
    Ok(())
}
