//! The built-in drives, which `--drive` takes by name.

use super::{Drive, Knee, Seek, Zone, taper};
use crate::MEGABYTE;

const MILLISECOND: f64 = 1e-3;
const TERABYTE: f64 = 1e12;

impl Drive {
    /// Typical modern drives, the benchmarks' emulated disk, and the drives of the papers.
    pub fn presets() -> Vec<Self> {
        vec![
            hard_disk("hdd", 7200.0, (0.8, 16.0), taper(20.0 * TERABYTE, 270e6, 125e6))
                .about("typical figures, not measured: a 20 TB data-centre disk", Some(400.0)),
            hard_disk("hdd-5400", 5400.0, (1.5, 22.0), taper(4.0 * TERABYTE, 180e6, 80e6))
                .about("typical figures, not measured: a 4 TB disk for a home server", Some(100.0)),
            solid_state("sata-ssd", 4.0 * TERABYTE, 0.15, 530e6, 0.85)
                .about("typical figures, not measured: a 4 TB SATA drive", Some(300.0)),
            solid_state("nvme", 4.0 * TERABYTE, 0.1, 3500e6, 0.6)
                .about("typical figures, not measured: a 4 TB NVMe drive on four lanes of PCIe 3", Some(350.0)),
            hard_disk("spindle", 7200.0, (0.5, 17.5), taper((16u64 << 30) as f64, 175e6, 83e6))
                .about("the emulated disk of Capstan's benchmarks", None),
            barracuda_2hp(),
            hp_c2247(),
            // Santos et al. give 13.82 ms for a random 2 KB read, and this shortest seek makes the model agree.
            hard_disk("barracuda-st15150w", 7200.0, (0.9, 16.86), taper(4096e6, 7.32e6, 4.8e6))
                .about("Santos, Muntz and Ribeiro-Neto; the shortest seek is fitted, the zones interpolated", None),
        ]
    }

    /// The preset of this name, in either case.
    pub fn preset(name: &str) -> Option<Self> {
        Self::presets().into_iter().find(|drive| drive.name.eq_ignore_ascii_case(name))
    }

    fn about(self, source: &str, price: Option<f64>) -> Self {
        Self { source: source.to_owned(), price, ..self }
    }
}

fn hard_disk(name: &str, rpm: f64, (shortest_ms, longest_ms): (f64, f64), zones: Vec<Zone>) -> Drive {
    Drive {
        name: name.to_owned(),
        source: String::new(),
        price: None,
        rotation_seconds: 60.0 / rpm,
        seek: Seek::between(shortest_ms * MILLISECOND, longest_ms * MILLISECOND),
        zones,
        write_ratio: 1.0,
    }
}

fn solid_state(name: &str, capacity_bytes: f64, latency_ms: f64, bytes_per_second: f64, write_ratio: f64) -> Drive {
    let zones = vec![Zone { bytes: capacity_bytes, bytes_per_second }];
    Drive { write_ratio, ..hard_disk(name, f64::INFINITY, (latency_ms, latency_ms), zones) }
}

/// From Ghandeharizadeh and Kim, *Striping in Multi-Disk Video Servers*, and Chang and Garcia-Molina, *Reducing Initial
/// Latency in a Multimedia Storage System*. Both give only the slowest zone's rate.
fn barracuda_2hp() -> Drive {
    const CYLINDERS: f64 = 2710.0;
    const KNEE_CYLINDERS: f64 = 400.0;
    let short_ms = |cylinders: f64| 0.4 + 0.2 * cylinders.sqrt();
    let long_ms = |cylinders: f64| 2.3 + 0.0052 * cylinders;
    let zones = vec![Zone { bytes: 2.08e9, bytes_per_second: 68.6e6 / 8.0 }];
    let mut drive = hard_disk("barracuda-2hp", 60e3 / 8.33, (short_ms(0.0), long_ms(CYLINDERS)), zones);
    drive.seek.knee = Some(Knee {
        distance: KNEE_CYLINDERS / CYLINDERS,
        before_seconds: short_ms(KNEE_CYLINDERS) * MILLISECOND,
        after_seconds: long_ms(KNEE_CYLINDERS) * MILLISECOND,
    });
    drive.about("Ghandeharizadeh and Kim; Chang and Garcia-Molina", Some(1000.0))
}

/// The zones are from Ghandeharizadeh, Kim and Shahabi, *Continuous Display of Video Objects Using Multi-Zone Disks*.
fn hp_c2247() -> Drive {
    let megabytes = [324.0, 112.0, 76.0, 77.0, 71.0, 145.0, 109.0, 89.0];
    let rates = [3.40, 3.17, 3.04, 2.92, 2.78, 2.54, 2.27, 2.02];
    let zone = |(size, rate): (f64, f64)| Zone { bytes: size * MEGABYTE, bytes_per_second: rate * MEGABYTE };
    hard_disk("hp-c2247", 5400.0, (2.5, 22.0), megabytes.into_iter().zip(rates).map(zone).collect())
        .about("Ghandeharizadeh, Kim and Shahabi; the seeks, rotation and price are assumed", Some(1000.0))
}
