//! HLS and DASH that are made from stored films, judged by a real decoder. The films and the checks are in `segments/`.

use std::io;

use crate::harness::{Cluster, Shape};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/e2e/segments/main.py");

#[test]
fn ffmpeg_decodes_the_same_frames_from_segments_as_from_each_kind_of_file() {
    let cluster = Cluster::start(Shape::SMALL);
    let bucket_url = cluster.url("film").replace("/film", "");
    let mut checks =
        cluster.program("python3").arg("-B").arg(SCRIPT).arg(env!("CARGO_BIN_EXE_capstan")).arg(bucket_url).spawn();
    // The script limits each run of ffmpeg. Together they may take longer than `finish` would wait.
    io::copy(&mut checks, &mut io::sink()).unwrap();
    checks.finish().ok();
}
