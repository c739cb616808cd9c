//! Compares the copies that blocks have with those that they should have, a few pages at a time.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use capstan_proto::ids::BlobId;

use crate::{
    catalogue::{queries, records::Layout},
    consensus::kv::{KvError, View},
    fleet::Fleet,
    placement::{Candidate, Domain},
};

/// Versions and pages read in one step, which holds up writes.
const STEP_ROWS: usize = 128;

/// What a pass over the map found among current versions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Census {
    /// Short of copies, or with copies that share a domain although they need not.
    pub(crate) pending_blocks: u64,
    /// Those of them with no copy that can be read.
    pub(crate) unreadable_blocks: u64,
}

/// All that a census needs to know of the fleet.
#[derive(Clone, PartialEq)]
pub(super) struct Terrain {
    readable: BTreeMap<u32, Domain>,
    domains: usize,
    registered_disks: usize,
}

impl Terrain {
    pub(super) fn of(fleet: &Fleet, now: Instant) -> Self {
        let disks = fleet.disks().filter(|disk| disk.is_readable(now));
        let readable: BTreeMap<_, _> = disks.map(|disk| (disk.id.0, Candidate::of(disk, fleet).site.domain)).collect();
        let domains = readable.values().collect::<BTreeSet<_>>().len();
        Self { readable, domains, registered_disks: fleet.disks().len() }
    }
}

/// A census under way.
pub(super) struct Pass {
    terrain: Terrain,
    version_id: u64,
    /// Of the next block in that version.
    position: u32,
    found: Census,
}

impl Pass {
    pub(super) fn new(terrain: Terrain) -> Self {
        Self { terrain, version_id: 0, position: 0, found: Census::default() }
    }

    /// Reads on, and returns the result at the end of the map.
    pub(super) fn step(&mut self, view: &dyn View) -> Result<Option<Census>, KvError> {
        let mut rows = 0;
        for row in queries::versions(view, self.version_id) {
            let (id, version) = row?;
            if id != self.version_id {
                (self.version_id, self.position) = (id, 0);
            }
            rows += 1;
            if rows > STEP_ROWS {
                return Ok(None);
            }
            if queries::is_retired(view, BlobId(id))? {
                continue;
            }
            for found in queries::pages(view, &version, self.position) {
                let page = found?.page;
                page.blocks().for_each(|block| self.count(block.disk_ids, version.layout));
                self.position += page.block_count();
                rows += 1;
                if rows > STEP_ROWS {
                    return Ok(None);
                }
            }
        }
        Ok(Some(self.found))
    }

    fn count(&mut self, disk_ids: &[u32], layout: Layout) {
        let wanted = layout.wanted_copies(self.terrain.registered_disks) as usize;
        let mut domains: Vec<_> = disk_ids.iter().filter_map(|id| self.terrain.readable.get(id)).collect();
        let copies = domains.len();
        domains.sort_unstable();
        domains.dedup();
        self.found.pending_blocks += u64::from(copies < wanted || domains.len() < wanted.min(self.terrain.domains));
        self.found.unreadable_blocks += u64::from(copies == 0);
    }
}
