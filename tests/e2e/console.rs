//! The console in a real browser. `console/browser.py` drives that, and asks for the kill.

use std::{
    io::{BufRead, BufReader},
    path::Path,
};

use crate::harness::{Cluster, Shape};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/e2e/console/browser.py");
const FILM: &str = "-nostdin -loglevel error -f lavfi -i testsrc2=size=320x180:rate=25 -t 30 -c:v libx264 \
    -preset ultrafast -g 25 -b:v 4M -minrate 4M -maxrate 4M -bufsize 1M -x264-params nal-hrd=cbr film.mp4";

#[test]
fn a_browser_signs_in_uploads_plays_organises_and_sees_a_node_die() {
    let mut cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    // On the gateway's host, so that the browser counts them as one site.
    cluster.add_gateway(&format!("--console {}:0", cluster.ip));
    let url = cluster.gateways[1].printed[0].strip_prefix("console ").unwrap();
    let link = cluster.capstan("console --url").arg(url).ok();
    cluster.program("ffmpeg").args(FILM).ok();

    let tools = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("python-tools");
    assert!(
        tools.join("bin/playwright").exists(),
        "install tests/e2e/console/requirements.txt into a venv at {tools:?}"
    );
    let script = cluster.program(tools.join("bin/python")).arg(SCRIPT);
    let mut browser = script.arg(link.trim()).arg(&cluster.nodes[2].address).spawn();
    for line in BufReader::new(&mut browser).lines() {
        assert_eq!(line.unwrap(), "kill the node");
        cluster.nodes[2].kill();
    }
    browser.finish().ok();

    assert!(!cluster.nodes[2].is_running());
    assert!(cluster.capstan("get own/film.mp4 -").run().stdout == cluster.read("film.mp4"));
}
