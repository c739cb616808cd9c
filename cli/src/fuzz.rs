//! Fuzz targets: see docs/design/testing.md.

use std::{ffi::OsString, fs};

use capstan_fuzz::{run, run_text};
use capstan_proto::names;
use capstan_scheduler::platter::Openings;

use crate::{
    args::command,
    settings::{Variables, gather},
    values::{self, Disk, Place},
};

#[test]
fn typed_values() {
    let seeds =
        ["media/a/b.mp4", "s3://media/", "/mnt/a:500GB", "[::1]:7410", "150MB/s", "spread:4:1GiB", "disk:/a:1GB"];
    run_text("typed_values", &seeds, |text| {
        if let Ok(place) = Place::object(text) {
            assert!(names::check_bucket(&place.bucket).is_ok() && names::check_key(&place.key).is_ok());
        }
        if let Ok(place) = text.parse::<Place>() {
            assert!(!place.quoted().contains(char::is_control) && !place.folder().contains('\0'));
            place.tidied();
        }
        let _ = (text.parse::<Disk>(), text.parse::<Openings>(), values::bucket(text), values::address(text));
        let _ = (values::block_bytes(text), values::disk_speed(text));
    });
}

/// Each line is a command line without the program's name.
#[test]
fn command_lines() {
    let seeds = [
        "up --disk a:1GB b --listen [::1] --peer a:1 --link 1Gbps --zones 1-2,3 --name a",
        "put a media/ --copies 1.5 --layout chunked --bitrate 8Mbps",
        "plan --viewers 500 --library 20TB",
        "url media/a --expires 1h",
    ];
    let mut root = command();
    run_text("command_lines", &seeds, |line| {
        let _ = root.try_get_matches_from_mut(["capstan"].into_iter().chain(line.split(' ')));
    });
}

#[test]
fn settings() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let seed = "CAPSTAN_DISK=/a /b\nCAPSTAN_NO_INVITE=yes\0port = 1_000\npeer = ['a', 'b']\n[up]\ndisk_speed = '1MB/s'";
    let (root, words) = (command(), ["capstan", "up"].map(OsString::from));
    run("settings", &[seed], |bytes| {
        let (lines, content) = bytes.split_at(bytes.iter().position(|&byte| byte == 0).map_or(0, |end| end + 1));
        fs::write(&file, content).unwrap();
        let lines = String::from_utf8_lossy(lines).replace('\0', "");
        let pairs = lines.lines().filter_map(|line| line.split_once('='));
        let mut variables: Variables = pairs.map(|(name, value)| (name.into(), value.into())).collect();
        variables.insert("CAPSTAN_CONFIG".into(), file.path().into());
        let _ = gather(root.clone(), &words, &variables);
    });
}
