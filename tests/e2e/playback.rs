//! Real players on a full cluster, and the manual's recipes for proxies. The cases are in `playback/`, and each starts
//! a cluster of its own.

use std::{io, path::Path};

use crate::harness::Sandbox;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/e2e/playback/main.py");

fn run_cases(patterns: &str) {
    let tools = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("python-tools");
    assert!(
        tools.join("bin/playwright").exists() && tools.join("bin/aws").exists(),
        "install tests/e2e/console/requirements.txt and tests/e2e/s3-requirements.txt into a venv at {tools:?}"
    );
    let script = Sandbox::new().program(tools.join("bin/python")).arg("-B").arg(SCRIPT);
    let mut cases = script.arg(env!("CARGO_BIN_EXE_capstan")).args(patterns).spawn();
    // The script limits each case's time. Together they may take longer than `finish` would wait.
    io::copy(&mut cases, &mut io::sink()).unwrap();
    cases.finish().ok();
}

#[test]
fn chromium_pauses_and_seeks_on_a_full_cluster() {
    run_cases("chromium-*");
}

#[test]
fn the_pages_to_watch_and_browse_work_in_chromium() {
    run_cases("page-*");
}

#[test]
fn the_recipes_for_nginx_caddy_and_dns_work() {
    run_cases("proxy-*");
}

#[test]
fn rclone_litmus_and_ffmpeg_read_by_webdav() {
    run_cases("dav-*");
}

#[test]
#[ignore = "it takes minutes, and needs Firefox, mpv, VLC and Kodi"]
fn firefox_mpv_vlc_kodi_and_ffmpeg_pause_and_seek_on_a_full_cluster() {
    run_cases("firefox-* mpv-* vlc-* kodi-* ffmpeg-*");
}
