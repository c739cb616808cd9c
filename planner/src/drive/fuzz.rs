//! Fuzz targets: see docs/design/testing.md.

use std::fs;

use super::Drive;

#[test]
fn drive_files() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let seeds: Vec<_> = Drive::presets().iter().map(Drive::to_toml).collect();
    capstan_fuzz::run("drive_files", &seeds, |bytes| {
        fs::write(&file, bytes).unwrap();
        if let Ok(drive) = Drive::load(file.path()) {
            let figures = [drive.capacity_bytes(), drive.slowest_bytes_per_second(), drive.fastest_bytes_per_second()];
            assert!(figures.iter().all(|figure| figure.is_finite() && *figure > 0.0), "{figures:?}");
            assert!([0.0, 0.5, 1.0].iter().all(|&distance| drive.worst_positioning_seconds(distance).is_finite()));
            drive.to_toml();
        }
    });
}
