//! Fuzz targets: see docs/design/testing.md.

use std::fs;

use capstan_fuzz::run;
use serde::Deserialize;

use crate::state_file;

#[test]
fn state_files() {
    #[derive(Deserialize)]
    struct State {
        value: u8,
    }

    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("state.toml");
    state_file::write(&path, "version = 1\nvalue = 7\n").unwrap();
    run("state_files", &[fs::read(&path).unwrap()], |bytes| {
        fs::write(state_file::spare_of(&path), bytes).unwrap();
        assert_eq!(state_file::peek::<State>(&path, 1).unwrap().unwrap().value, 7);
    });
}
