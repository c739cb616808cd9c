//! Fuzz targets: see docs/design/testing.md.

use super::reading;

#[test]
fn drive_health() {
    let seeds = [
        include_str!("samples/ata.json"),
        include_str!("samples/nvme.json"),
        include_str!("samples/scsi.json"),
        include_str!("samples/asleep.json"),
        include_str!("samples/denied.json"),
    ];
    // A drive's health goes into every report to the leader, so it must stay small.
    capstan_fuzz::run("drive_health", &seeds, |output| {
        assert!(reading::parse(output).is_none_or(|health| format!("{health:?}").len() < 4096));
    });
}
