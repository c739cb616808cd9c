//! Works out what one version can lose without harm, for `capstan stat`.

use std::time::Instant;

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, DiskId},
    v1::Tolerance,
};

use crate::{
    catalogue::queries,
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
            Ok(queries::pages(view, &version, position).take(STEP_PAGES).collect::<Result<Vec<_>, _>>()?)
        };
        let pages = catalogue.query(read).await?;
        for found in &pages {
            found.page.blocks().for_each(|block| weakest.add_copies(block.disk_ids.iter().filter_map(readable)));
            position = found.position + found.page.block_count();
        }
        if pages.len() < STEP_PAGES {
            return Ok(weakest.tolerance());
        }
    }
}
