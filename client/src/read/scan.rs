//! Fast forward and rewind: plays one unit out of every few.
//!
//! Each piece is a whole read, and the pieces are played at the lease's rate, so the disks see no more reads than in
//! normal play. A fixed stride would send them all to a few disks of a round-robin layout. So from each run of units,
//! the scan picks the one whose disks have served least of their share so far.

use std::{collections::HashMap, ops::Range, sync::Arc};

use capstan_proto::ids::DiskId;

use super::unit::{ReadUnit, parts};
use crate::{ObjectInfo, version::OpenVersion};

/// The weight of a block, which is split among its copies. Every number of copies from 1 to 8 divides it.
const BLOCK_WEIGHT: i64 = 840;
const TS_PACKET_BYTES: u64 = 188;
/// A transport stream's packet with a time stamp before it, as on Blu-ray and AVCHD.
const M2TS_PACKET_BYTES: u64 = 192;

/// The pieces to play, in order. The bytes within each run forwards.
pub(super) struct Scan {
    version: Arc<OpenVersion>,
    read_unit: ReadUnit,
    speed: i32,
    /// The offset up to which units have been played or skipped.
    reached: u64,
    has_begun: bool,
    balance: Balance,
}

impl Scan {
    pub(super) fn new(version: Arc<OpenVersion>, read_unit: ReadUnit, offset: u64, speed: i32) -> Self {
        Self { version, read_unit, speed, reached: offset, has_begun: false, balance: Balance::default() }
    }

    /// The player's position once the scan is over.
    pub(super) fn end(&self) -> u64 {
        if self.speed > 0 { self.version.info.size } else { 0 }
    }

    fn pass_unit(&mut self) -> Option<Range<u64>> {
        let (from, is_forward) = (self.reached, self.speed > 0);
        let offset = (from != self.end()).then(|| if is_forward { from } else { from - 1 })?;
        let unit = self.read_unit.unit_at(&self.version.map, offset, self.version.info.size);
        self.reached = if is_forward { unit.end } else { unit.start };
        Some(from.min(self.reached)..from.max(self.reached))
    }

    fn next_unit(&mut self) -> Option<Range<u64>> {
        // The first piece is the one at the player's position. After that there is one piece for every `speed` units.
        let length = if std::mem::replace(&mut self.has_begun, true) { self.speed.unsigned_abs() } else { 1 };
        let run: Vec<_> = (0..length).map_while(|_| self.pass_unit()).collect();
        let shares = |unit: &Range<u64>| -> Shares {
            let blocks = parts(&self.version.map, unit.clone()).map(|(block, _)| block.disks);
            let share_out = |disks: Box<[DiskId]>| {
                let weight = BLOCK_WEIGHT / disks.len().max(1) as i64;
                disks.into_iter().map(move |disk| (disk, weight))
            };
            blocks.flat_map(share_out).collect()
        };
        let chosen = self.balance.choose(&run.iter().map(shares).collect::<Vec<_>>())?;
        Some(run[chosen].clone())
    }
}

impl Iterator for Scan {
    type Item = Range<u64>;

    fn next(&mut self) -> Option<Range<u64>> {
        // A transport stream is cut between packets, so that a decoder can keep its place across the jumps.
        let packet = packet_bytes(&self.version.info);
        let whole_packets = |unit: Range<u64>| unit.start.next_multiple_of(packet)..unit.end - unit.end % packet;
        std::iter::from_fn(|| self.next_unit()).map(whole_packets).find(|piece| !piece.is_empty())
    }
}

/// The length of a transport stream's packets; 1 for other media.
fn packet_bytes(info: &ObjectInfo) -> u64 {
    if !info.content_type.eq_ignore_ascii_case("video/mp2t") {
        return 1;
    }
    let extension = info.key.rsplit('.').next().unwrap_or_default().to_ascii_lowercase();
    let is_stamped = match [TS_PACKET_BYTES, M2TS_PACKET_BYTES].map(|packet| info.size.is_multiple_of(packet)) {
        [bare, stamped] if bare != stamped => stamped,
        _ => matches!(extension.as_str(), "m2ts" | "mts"),
    };
    if is_stamped { M2TS_PACKET_BYTES } else { TS_PACKET_BYTES }
}

/// What reading a unit asks of each disk.
type Shares = Vec<(DiskId, i64)>;

/// How far each disk is below its share of the pieces.
#[derive(Default)]
struct Balance(HashMap<DiskId, i64>);

impl Balance {
    /// Picks one of a run of units: among equals the last, which keeps the stride regular.
    fn choose(&mut self, run: &[Shares]) -> Option<usize> {
        // This is a weighted round robin. Each disk earns credit for every unit passed, and the disks of the chosen
        // unit pay for the whole run.
        run.iter().flatten().for_each(|&(disk, weight)| *self.0.entry(disk).or_default() += weight);
        let owed = |shares: &Shares| {
            let total: i64 = shares.iter().map(|(_, weight)| weight).sum();
            shares.iter().map(|(disk, weight)| self.0[disk] * weight).sum::<i64>() / total.max(1)
        };
        let chosen = (0..run.len()).max_by_key(|&index| owed(&run[index]))?;
        run[chosen].iter().for_each(|&(disk, weight)| *self.0.entry(disk).or_default() -= weight * run.len() as i64);
        Some(chosen)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 240 pieces each disk serves, if the title's units lie on the disks of `pattern` in turn.
    fn pieces_by_disk(pattern: &[u32], speed: usize) -> Vec<usize> {
        let units: Vec<Shares> = pattern.iter().cycle().take(240 * speed).map(|&id| vec![(DiskId(id), 840)]).collect();
        let (mut balance, mut counts) = (Balance::default(), vec![0; *pattern.iter().max().unwrap() as usize + 1]);
        for run in units.chunks(speed) {
            counts[run[balance.choose(run).unwrap()][0].0.0 as usize] += 1;
        }
        counts
    }

    #[test]
    fn each_disk_serves_the_same_part_of_a_scan_as_of_the_title() {
        for speed in [1, 2, 3, 4, 8, 64] {
            for (pattern, wanted) in [(&[0, 1, 2, 3], &[60; 4][..]), (&[0, 1, 0, 2], &[120, 60, 60])] {
                let counts = pieces_by_disk(pattern, speed);
                assert!(
                    counts.iter().zip(wanted).all(|(got, &wanted)| got.abs_diff(wanted) <= 1),
                    "{speed}: {counts:?}"
                );
            }
        }
    }
}
