//! Builds the index in memory from the records of its log.
//!
//! The log is not sorted by block, so on a large disk each record would miss the processor's caches many times. Records
//! of different blobs do not affect one another, so they are sorted by blob a batch at a time.

use super::{entries::Entries, page::Record, table};

const LEAST_BATCH: usize = if cfg!(test) { 8 } else { 1 << 14 };
/// A batch has one record for this many entries so far, so that each leaf gets several records at a visit.
const BATCH_DIVISOR: usize = 8;

#[derive(Default)]
pub(super) struct Replay {
    entries: Entries,
    batch: Vec<Record>,
}

impl Replay {
    pub(super) fn add(&mut self, record: Record) {
        self.batch.push(record);
        if self.batch.len() >= LEAST_BATCH.max(self.entries.len() / BATCH_DIVISOR) {
            self.apply_batch();
        }
    }

    pub(super) fn finish(mut self) -> Entries {
        self.apply_batch();
        self.entries
    }

    fn apply_batch(&mut self) {
        // The sort is stable, so each blob's records keep their order.
        self.batch.sort_by_key(|record| match *record {
            Record::Put(block, _) | Record::DeleteBlock(block) => block.blob,
            Record::DeleteBlob(blob) => blob,
        });
        self.batch.drain(..).for_each(|record| table::apply(&mut self.entries, record, drop));
    }
}

#[cfg(test)]
mod tests {
    use capstan_proto::ids::{BlobId, BlockId};
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::store::Entry;

    #[test]
    fn it_gives_what_applying_each_record_in_turn_does() {
        let (mut rng, mut replay, mut in_turn) = (StdRng::seed_from_u64(1), Replay::default(), Entries::default());
        for address in 0..20_003 {
            let block = BlockId { blob: BlobId(rng.random_range(1..60)), index: rng.random_range(0..40) };
            let record = match rng.random_range(0..50) {
                0 => Record::DeleteBlob(block.blob),
                1..10 => Record::DeleteBlock(block),
                _ => Record::Put(block, Entry { address, ..Entry::default() }),
            };
            replay.add(record);
            table::apply(&mut in_turn, record, drop);
        }
        let replayed = replay.finish();
        assert!(replayed.len() > 500 && replayed.iter().eq(in_turn.iter()));
    }
}
