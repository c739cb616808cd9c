//! The simulated library: where each title lies on the disks, and how often it is chosen.

use capstan_coordinator::model::{Model, Storage, Title};
use capstan_proto::units::{BitRate, format_bytes};
use rand::{Rng, rngs::StdRng, seq::SliceRandom};

use super::Scenario;
use crate::{PlanError, simulate::Progress};

pub(super) struct StoredTitle {
    pub(super) title: Title,
    pub(super) rate: BitRate,
    /// Where the title's part of each disk begins, as a fraction of the disk.
    start: f64,
    /// The mean fraction of each disk that one byte of the title takes.
    byte_width: f64,
}

impl StoredTitle {
    /// Where a byte lies on a disk that is filled from the rim, title after title.
    pub(super) fn position(&self, offset: u64) -> f64 {
        self.start + offset as f64 * self.byte_width
    }
}

/// The titles in order of popularity. A title's index here is its *rank*.
#[derive(Default)]
pub(super) struct Titles {
    pub(super) all: Vec<StoredTitle>,
    /// The cumulative weight of each title and all that are more popular.
    popularity: Vec<f64>,
}

impl Titles {
    pub(super) fn store(
        scenario: &Scenario,
        leader: &mut Model,
        rng: &mut StdRng,
        progress: Progress,
    ) -> Result<Self, PlanError> {
        let Scenario { hardware, library, audience, .. } = scenario;
        let cluster_bytes = hardware.drive.capacity_bytes() * f64::from(hardware.nodes * hardware.disks);
        let titles = f64::from(library.titles);
        let (mut all, mut used) = (Vec::new(), 0.0);
        let boosted = more_copies(library.storage, leader.copies(library.storage)?);
        for (rank, &rate) in (0..library.titles).zip(library.rates.iter().cycle()) {
            let storage = if f64::from(rank) < (library.boosted * titles).round() { boosted } else { library.storage };
            let bytes = (rate.bytes_per_second() * library.title_seconds) as u64;
            let title = leader.store(storage, bytes, rng, 0.0)?;
            let byte_width = title.copies() / cluster_bytes;
            used += title.bytes() as f64 * byte_width;
            if used > library.fill {
                let (room, percent) = (format_bytes((cluster_bytes * library.fill) as u64), library.fill * 100.0);
                return Err(PlanError::Impossible {
                    reason: format!(
                        "the titles and their copies need more than {room}, which is {percent:.0}% of the disks"
                    ),
                    nearest: format!(
                        "there is room for {rank} of these titles; ask for fewer or shorter ones, or more disks"
                    ),
                });
            }
            all.push(StoredTitle { title, rate, start: 0.0, byte_width });
            progress(1.0 / titles);
        }
        let mut from_rim: Vec<_> = all.iter_mut().collect();
        from_rim.shuffle(rng);
        let mut start = 0.0;
        for stored in from_rim {
            stored.start = start;
            start = stored.position(stored.title.bytes()) + (library.fill - used) / titles;
        }
        let weights = (1..=library.titles).map(|rank| f64::from(rank).powf(-audience.zipf));
        let add = |sum: &mut f64, weight| {
            *sum += weight;
            Some(*sum)
        };
        Ok(Self { all, popularity: weights.scan(0.0, add).collect() })
    }

    pub(super) fn choose(&self, rng: &mut StdRng) -> usize {
        let drawn = rng.random::<f64>() * self.popularity[self.all.len() - 1];
        self.popularity.partition_point(|&sum| sum < drawn)
    }
}

fn more_copies(storage: Storage, copies: f64) -> Storage {
    Storage { shape: storage.shape.for_copies(copies + 1.0), copies: copies + 1.0, ..storage }
}
