//! Reads titles' footprints from the block map, and caches them for a few seconds.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId, DiskId},
    limits::{DEFAULT_BLOCK_BYTES, PAGE_BLOCKS},
    recording::BLOCK_BYTES,
};
use rand::{SeedableRng, rngs::StdRng};

use super::footprint::Footprint;
use crate::{
    catalogue::{
        groups::{self, Group},
        queries,
        records::Version,
    },
    consensus::kv::{KvError, View},
    fleet::Fleet,
    layout::{Arrangement, Policy, default_copies},
    placement::{self, Batch},
};

/// Maintenance moves blocks, so a footprint is read again at this age.
const FRESH: Duration = Duration::from_secs(5);
/// A longer title is judged by this many pages' worth of blocks, evenly spaced.
const TITLE_PAGES: u32 = 8;
/// How many titles, and about how many blocks, stand for the library in a forecast.
const SAMPLE_TITLES: usize = 256;
const SAMPLE_BLOCKS: u32 = 32 * PAGE_BLOCKS;

#[derive(Default)]
pub(super) struct TitleCache(HashMap<BlobId, (Arc<Footprint>, Instant)>);

impl TitleCache {
    pub(super) fn get(&self, id: BlobId, now: Instant) -> Option<Arc<Footprint>> {
        self.0.get(&id).filter(|(_, read)| now < *read + FRESH).map(|(footprint, _)| footprint.clone())
    }

    pub(super) fn insert(&mut self, id: BlobId, footprint: Arc<Footprint>, now: Instant) {
        self.0.insert(id, (footprint, now));
    }

    pub(super) fn forget_stale(&mut self, now: Instant) {
        self.0.retain(|_, (_, read)| now < *read + FRESH);
    }
}

pub(super) fn footprint(view: &dyn View, id: BlobId) -> Result<Footprint, Failure> {
    Ok(footprint_of(view, id, &queries::version(view, id)?)?)
}

/// The footprint of a playlist, from a sample of its segments. Those that have been deleted are left out.
pub(super) fn playlist_footprint(view: &dyn View, segment_ids: &[u64]) -> Result<Footprint, KvError> {
    let mut sample = Sample::default();
    for &id in segment_ids {
        if let Some(version) = queries::current_version(view, BlobId(id))? {
            // A rendition that is one long file is judged by fewer pages than a title, since there may be many.
            sample.add(view, &version, 1)?;
        }
    }
    Ok(Footprint::with_groups(sample.blocks, &sample.groups))
}

/// Reads how a title is arranged now, which costs far less than reading its footprint.
pub(super) fn arrangement(view: &dyn View, id: BlobId) -> Result<Arrangement, Failure> {
    Ok(arrangement_of(id, &queries::version(view, id)?))
}

fn arrangement_of(id: BlobId, version: &Version) -> Arrangement {
    // Each part of a joined version begins its pattern afresh, so the whole follows no pattern.
    if version.is_joined && version.layout.is_pinned() {
        Arrangement::default()
    } else {
        version.layout.arrangement(id)
    }
}

fn footprint_of(view: &dyn View, id: BlobId, version: &Version) -> Result<Footprint, KvError> {
    let mut sample = Sample::default();
    sample.add(view, version, TITLE_PAGES)?;
    let mut footprint = Footprint::with_groups(sample.blocks, &sample.groups).arranged(arrangement_of(id, version));
    if version.is_recording {
        // A lease's reads are sized once, and must suit the blocks that are yet to come.
        footprint.block_bytes = BLOCK_BYTES;
    }
    Ok(footprint)
}

#[derive(Default)]
struct Sample {
    /// The length and disks of each block that is in no parity group.
    blocks: Vec<(u32, Vec<DiskId>)>,
    groups: Vec<Group>,
}

impl Sample {
    /// Adds about `most_pages` evenly spaced pages.
    fn add(&mut self, view: &dyn View, version: &Version, most_pages: u32) -> Result<(), KvError> {
        // A part's last page may be short, so the pages are spaced to give as many blocks as full ones would.
        let pages = version.parts.iter().flat_map(|part| {
            (0..part.block_count)
                .step_by(PAGE_BLOCKS as usize)
                .map(|index| BlockId { blob: BlobId(part.blob_id), index })
        });
        for first in pages.step_by(block_count(version).div_ceil(most_pages * PAGE_BLOCKS).max(1) as usize) {
            let read = || {
                let page =
                    queries::page(view, first)?.ok_or_else(|| KvError("a page of the map is missing".to_owned()))?;
                groups::of_page(view, first, &page).map(|found| (page, found))
            };
            let (page, found) = match read() {
                // Retention may have freed the head of a recording's earlier version.
                Err(_) if version.is_outdated => continue,
                outcome => outcome?,
            };
            let grouped: HashSet<_> = found.iter().flat_map(Group::data).map(|member| member.id).collect();
            let plain =
                page.blocks().zip(first.index..).filter(|&(_, index)| !grouped.contains(&BlockId { index, ..first }));
            self.blocks
                .extend(plain.map(|(block, _)| (block.length, block.disk_ids.iter().copied().map(DiskId).collect())));
            // A group that spans two pages of the sample comes up twice in a row.
            let last = self.groups.last().map(|group| group.members[0].id);
            self.groups.extend(found.into_iter().filter(|group| Some(group.members[0].id) != last));
        }
        Ok(())
    }
}

fn block_count(version: &Version) -> u32 {
    version.parts.iter().map(|part| part.block_count).sum()
}

/// Samples titles of more than one block. Version ids are random, so the first in the table are a fair sample.
pub(super) fn sample(view: &dyn View) -> Result<Vec<Footprint>, KvError> {
    let (mut titles, mut blocks, mut seen) = (Vec::new(), 0, HashSet::new());
    for row in queries::versions(view, 0).take(SAMPLE_TITLES) {
        let (id, version) = row?;
        // A part of a multipart object is counted as its whole title, or parts would fill the sample.
        let id = BlobId(version.owner.unwrap_or(id));
        if blocks < SAMPLE_BLOCKS
            && seen.insert(id)
            && let Some(version) = queries::current_version(view, id)?
            && !version.is_part
            && block_count(&version) > 1
        {
            blocks += block_count(&version).min(TITLE_PAGES * PAGE_BLOCKS);
            titles.push(footprint_of(view, id, &version)?);
        }
    }
    Ok(titles)
}

/// Returns the footprint that a film would get now, for a forecast when the library is empty.
pub(super) fn hypothetical(fleet: &Fleet, now: Instant) -> Option<Footprint> {
    let layout = Policy::random(default_copies(fleet.disks().len()));
    let demand = Batch::new(layout, BlobId(0), SAMPLE_BLOCKS, DEFAULT_BLOCK_BYTES);
    // A fixed seed keeps the forecast steady.
    let blocks = placement::place(demand, fleet, now, &mut StdRng::seed_from_u64(0)).ok()?;
    Some(Footprint::of(blocks.into_iter().map(|disks| (DEFAULT_BLOCK_BYTES, disks))))
}
