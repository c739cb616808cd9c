//! Works out what one version can lose without harm, for `capstan stat`.

use std::time::Instant;

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId, DiskId},
    v1::Tolerance,
};

use crate::{
    catalogue::{
        groups,
        queries::{self, MapPage},
    },
    consensus::kv::View,
    fleet::Fleet,
    placement::{Candidate, tolerance::Weakest},
    replicated::ReplicatedCatalogue,
};

/// A read holds up writes to the catalogue, so a long map is read this many pages at a time.
const STEP_PAGES: usize = 128;

/// Goes by the map and the disks that work now. Damage that has not been repaired yet is not known here.
pub(super) async fn of_version(
    catalogue: &ReplicatedCatalogue,
    id: BlobId,
    fleet: &Fleet,
) -> Result<Option<Tolerance>, Failure> {
    let now = Instant::now();
    let readable = |&id: &u32| Some(Candidate::of(fleet.disk(DiskId(id)).filter(|disk| disk.is_readable(now))?, fleet));
    let (mut weakest, mut position) = (Weakest::default(), 0);
    loop {
        let read = move |view: &dyn View| {
            let version = queries::version(view, id)?;
            let with_groups = |found: MapPage| {
                let first = BlockId { blob: found.blob, index: found.first_index };
                Ok((groups::of_page(view, first, &found.page)?, found))
            };
            let pages = queries::pages(view, &version, position).take(STEP_PAGES);
            Ok(pages.map(|found| found.and_then(with_groups)).collect::<Result<Vec<_>, _>>()?)
        };
        let pages = catalogue.query(read).await?;
        for (groups, found) in &pages {
            for (block, index) in found.page.blocks().zip(found.first_index..) {
                let own = block.disk_ids.iter().filter_map(readable);
                match groups.iter().find(|group| group.member(BlockId { blob: found.blob, index }).is_some()) {
                    Some(group) => {
                        let members =
                            group.members.iter().filter_map(|it| it.record.disk_ids.iter().find_map(readable));
                        weakest.add_grouped(own, &members.collect::<Vec<_>>(), group.data_blocks());
                    }
                    None => weakest.add_copies(own),
                }
            }
            position = found.position + found.page.block_count();
        }
        if pages.len() < STEP_PAGES {
            return Ok(weakest.tolerance());
        }
    }
}
