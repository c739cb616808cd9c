use std::fs;

use capstan_scheduler::CostModel;

use super::*;
use crate::PlanError;

const SAMPLE: &str = r#"version = 1
name = "Büro 8 TB"
price = 180
rpm = 7200
shortest_seek = "0.8ms"
longest_seek = "16ms"
capacity = "8TB"
rate = "250MB/s"
inner_rate = "960Mbps"
"#;

fn load(content: impl AsRef<[u8]>) -> Result<Drive, PlanError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, content).unwrap();
    Drive::load(file.path())
}

#[track_caller]
fn assert_alike(found: &Drive, wanted: &Drive, distances: &[f64]) {
    let figures = |drive: &Drive| -> Vec<f64> {
        let zones = drive.zones.iter().flat_map(|zone| [zone.bytes, zone.bytes_per_second]);
        let seeks = distances.iter().map(|&distance| drive.worst_positioning_seconds(distance));
        zones.chain(seeks).chain([drive.write_ratio]).collect()
    };
    let close = figures(found).into_iter().zip(figures(wanted)).all(|(a, b)| (a / b - 1.0).abs() < 1e-6);
    assert!(close && found.zones.len() == wanted.zones.len(), "{found:?} is not {wanted:?}");
    assert_eq!(found.is_rotational(), wanted.is_rotational());
}

#[test]
fn the_barracuda_seeks_as_published() {
    let drive = Drive::preset("Barracuda-2HP").unwrap();
    for (cylinders, milliseconds) in [(0.0, 8.73), (100.0, 10.73), (400.0, 12.71), (1000.0, 15.83), (2710.0, 24.722)] {
        assert!((drive.worst_positioning_seconds(cylinders / 2710.0) * 1e3 - milliseconds).abs() < 1e-9, "{cylinders}");
    }
}

/// Table 3 of Santos, Muntz and Ribeiro-Neto, measured on the real drive.
#[test]
fn the_clusters_cost_model_predicts_the_st15150w() {
    let profile = Drive::preset("barracuda-st15150w").unwrap().profile();
    for (kib, milliseconds) in [(2, 13.82), (16, 16.21), (64, 24.52), (128, 35.44), (1024, 189.7), (4096, 720.4)] {
        assert!((profile.read_seconds(kib << 10) * 1e3 / milliseconds - 1.0).abs() < 0.03, "{kib} KiB");
    }
}

#[test]
fn presets_survive_a_file_and_a_profile() {
    for drive in Drive::presets() {
        let loaded = load(drive.to_toml()).unwrap();
        assert_eq!((&loaded.name, loaded.price), (&drive.name, drive.price));
        assert_alike(&loaded, &drive, &[0.0, 0.1, 0.5, 1.0]);
        // A profile has no knee, so only the ends of the curve are kept.
        let measured = Drive::from_profile("it", &drive.profile(), drive.capacity_bytes() as u64).unwrap();
        assert_alike(&measured, &drive, &[0.0, 1.0]);
    }
    assert!(Drive::from_profile("it", &Default::default(), 1 << 30).is_err());
}

#[test]
fn a_drive_that_is_partly_filled_is_faster() {
    let drive = Drive::preset("hp-c2247").unwrap();
    let rim = drive.profile_filled(0.3);
    assert!((rim.read_bytes_per_second - 3.4e6).abs() < 1.0 && (rim.span - 0.3).abs() < 1e-9);
    assert!((drive.profile().read_bytes_per_second - 1003e6 / 356.7).abs() < 1e3);
}

#[test]
fn a_file_is_read_as_editors_save_it() {
    let plain = load(SAMPLE).unwrap();
    assert_eq!((plain.name.as_str(), plain.capacity_bytes(), plain.zones.len()), ("Büro 8 TB", 8e12, 16));
    let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
    let utf16 = |order: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(order).collect::<Vec<_>>();
    for bytes in [windows.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        assert_eq!(load(bytes).unwrap(), plain);
    }
    let latin_1: Vec<_> = SAMPLE.chars().map(|c| c as u8).collect();
    assert!(load(latin_1).unwrap_err().to_string().contains("save the file as UTF-8"));
}

#[test]
fn mistakes_in_a_file_are_named() {
    for (from, to, complaint) in [
        ("version = 1", "version = 2", "upgrade"),
        ("longest_seek", "longest_sek", "line 6: unknown field `longest_sek`"),
        ("rpm = 7200", "", "give rpm"),
        ("7200", "nan", "rpm must be"),
        ("16ms", "16", "longest_seek: \"16\" is not a time"),
        ("16ms", "0.1ms", "less than shortest_seek"),
        ("8TB", "0TB", "capacity: "),
        ("250MB/s", "250MB", "rate: "),
        ("250MB/s", "25MB/s", "inner_rate is more"),
        ("180", "-180", "price must be"),
        ("price = 180", "zones = []", "either capacity and rate"),
    ] {
        let message = load(SAMPLE.replace(from, to)).unwrap_err().to_string();
        assert!(message.contains(complaint), "{message}");
    }
}
