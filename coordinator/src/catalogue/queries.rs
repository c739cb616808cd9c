//! Reads of the catalogue. Each read sees one consistent state, and costs in proportion to what it returns.

use std::collections::{BTreeMap, BTreeSet};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId, DiskId, NodeId, SessionId},
    limits::{MAP_EXCERPT_BLOCKS, MAP_REPLY_BLOCKS, PAGE_BLOCKS},
    names,
    v1::{self, Reason},
};

pub(crate) use super::listing::objects as list;
use super::{
    errors::{no_such_bucket, no_such_upload},
    format::FORMAT,
    page::Page,
    records::{Bucket, Class, Disk, Group, Layout, MaintenanceState, Node, Retired, Totals, Upload, Usage, Version},
    tables::{
        BOOSTED, BUCKET_PROPERTIES, BUCKETS, CLASSES, CORS, DEFERRED, DISKS, FOLDER_RENAMES, GARBAGE, MAINTENANCE,
        METADATA, NODES, OBJECTS, PAGES, PageRow, REMOVED, RETIRED, SESSIONS, TOTALS, UPLOADS, USAGE, VERSIONS,
        damaged, object_row, page_row, text,
    },
};
use crate::consensus::kv::{KvError, View};

/// Fails if a newer release wrote the catalogue.
pub(crate) fn totals(view: &dyn View) -> Result<Totals, KvError> {
    match TOTALS.get(view, "")?.unwrap_or_default() {
        totals if totals.format <= FORMAT => Ok(totals),
        _ => Err(KvError("a newer release wrote it; upgrade Capstan on this machine".to_owned())),
    }
}

/// Returns a number that rises with every change that is worth a backup. Viewers, elections and unfinished uploads do
/// not raise it.
pub(crate) fn edition(view: &dyn View) -> Result<u64, KvError> {
    let Totals { revision, replies_ever, drains, last_disk_id, .. } = totals(view)?;
    Ok(revision + replies_ever + drains + u64::from(last_disk_id) + removed_disks(view)?.len() as u64)
}

pub(crate) fn buckets(view: &dyn View) -> Result<Vec<v1::Bucket>, KvError> {
    BUCKETS.scan(view, "", "").map(|row| row.and_then(|(name, bucket)| Ok(bucket.describe(text(&name)?)))).collect()
}

/// Returns the name and the layout of each bucket that sets a layout for new objects.
pub(crate) fn bucket_layouts(view: &dyn View) -> Result<Vec<(String, Layout)>, KvError> {
    let named = |(name, bucket): (Vec<u8>, Bucket)| bucket.layout.map(|layout| Ok((text(&name)?, layout))).transpose();
    BUCKETS.scan(view, "", "").filter_map(|row| row.and_then(named).transpose()).collect()
}

pub(crate) fn bucket(view: &dyn View, name: &str) -> Result<v1::Bucket, Failure> {
    names::check_bucket(name)?;
    let bucket = BUCKETS.get(view, name)?.ok_or_else(|| no_such_bucket(name))?.describe(name.to_owned());
    let public_prefixes = BUCKET_PROPERTIES.get(view, name)?.unwrap_or_default().policy.public_prefixes;
    Ok(v1::Bucket { cors: CORS.get(view, name)?.unwrap_or_default().into(), public_prefixes, ..bucket })
}

pub(crate) fn stat(view: &dyn View, request: v1::StatObjectRequest) -> Result<v1::StatObjectResponse, Failure> {
    names::check_key(&request.key)?;
    let bucket = Some(bucket(view, &request.bucket)?);
    let object = OBJECTS.get(view, &object_row(&request.bucket, &request.key))?;
    let mut object = object.map(|object| object.describe(request.bucket, request.key));
    object.iter_mut().try_for_each(|object| add_details(view, object))?;
    Ok(v1::StatObjectResponse { bucket, object })
}

/// Adds what a look-up says of an object, and a listing does not.
pub(super) fn add_details(view: &dyn View, object: &mut v1::Object) -> Result<(), Failure> {
    let Version { layout, next, .. } = version(view, BlobId(object.version_id))?;
    (object.old_layout, object.extra_copies) = (next.map(|_| layout.shape().into()), layout.extra_copies);
    let metadata = METADATA.get(view, object.version_id)?.unwrap_or_default();
    (object.metadata, object.tags) = (metadata.fields, metadata.tags);
    Ok(())
}

pub(crate) fn upload(view: &dyn View, blob: BlobId) -> Result<Upload, Failure> {
    UPLOADS.get(view, blob.0)?.ok_or_else(|| no_such_upload(blob))
}

/// Finds a version that is current, or that is retired but not yet freed.
pub(crate) fn version(view: &dyn View, id: BlobId) -> Result<Version, Failure> {
    VERSIONS.get(view, id.0)?.ok_or_else(|| gone(id))
}

fn gone(id: BlobId) -> Failure {
    Failure::new(Reason::NoSuchObject, format!("version {id} of the object has been deleted or replaced"))
}

/// Finds a version only if it is the current or an old version of a key, a part of such a version, or a part of an unfinished
/// multipart upload.
pub(crate) fn current_version(view: &dyn View, id: BlobId) -> Result<Option<Version>, KvError> {
    let Some(version) = VERSIONS.get(view, id.0)? else { return Ok(None) };
    Ok((!RETIRED.has(view, version.owner.unwrap_or(id.0))?).then_some(version))
}

/// Returns the title that a blob belongs to: the version that it has been joined into, or else the blob itself. Returns
/// `None` for an object of one block.
pub(crate) fn title_of(view: &dyn View, blob: BlobId) -> Result<Option<BlobId>, KvError> {
    Ok(match VERSIONS.get(view, blob.0)? {
        Some(Version { owner: Some(owner), .. }) => Some(BlobId(owner)),
        Some(version) if version.parts.iter().all(|part| part.block_count <= 1) => None,
        _ => Some(blob),
    })
}

/// Returns the size of each version that has an extra copy because it is popular.
pub(crate) fn boosted(view: &dyn View) -> Result<BTreeMap<BlobId, u64>, KvError> {
    BOOSTED.scan_numbered(view, 0).map(|row| row.map(|(id, size)| (BlobId(id), size))).collect()
}

/// A page and its place in the map.
pub(crate) struct MapPage {
    pub(crate) blob: BlobId,
    /// The index of the page's first block within its blob.
    pub(crate) first_index: u32,
    /// The index of the page's first block within the whole version.
    pub(crate) position: u32,
    pub(crate) page: Page,
}

/// Returns a version's pages in order, from the page that holds the block at `position`. Pages are read lazily.
pub(crate) fn pages<'a>(
    view: &'a dyn View,
    version: &'a Version,
    position: u32,
) -> impl Iterator<Item = Result<MapPage, KvError>> + 'a {
    let parts = version.parts.iter().scan(0, |end, part| Some((std::mem::replace(end, *end + part.block_count), part)));
    parts.filter(move |(start, part)| position < start + part.block_count).flat_map(move |(start, part)| {
        let from_index = position.saturating_sub(start) / PAGE_BLOCKS * PAGE_BLOCKS;
        (from_index..part.block_count).step_by(PAGE_BLOCKS as usize).map(move |first_index| {
            let page = PAGES.get(view, &page_row(part.blob_id, first_index))?;
            let page = page.ok_or_else(|| damaged("a page of the map"))?;
            Ok(MapPage { blob: BlobId(part.blob_id), first_index, position: start + first_index, page })
        })
    })
}

/// Finds an upload that has been neither committed nor aborted.
pub(crate) fn open_upload(view: &dyn View, blob: BlobId) -> Result<Option<Upload>, KvError> {
    UPLOADS.get(view, blob.0)
}

/// Presents the blocks that an upload has recorded as a version, so that `pages` and `runs` can read them.
pub(crate) fn recorded(blob: BlobId, upload: &Upload) -> Version {
    Version { parts: vec![upload.recorded.part(blob.0)], ..Version::default() }
}

/// The bucket that a version or an upload belongs to.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Owner {
    /// Its bucket, followed by any that it was renamed out of.
    Buckets(Vec<String>),
    /// Release 0.1.0 stored the version, and its bucket has not been filled in yet.
    Unrecorded,
    /// The id names nothing, or only a part of a multipart upload.
    Nobody,
}

/// Finds the bucket of a version or an upload. A version that is replaced or deleted keeps its bucket until it is
/// freed.
pub(crate) fn owner(view: &dyn View, id: BlobId) -> Result<Owner, KvError> {
    Ok(match VERSIONS.get(view, id.0)? {
        Some(Version { is_part: true, .. }) => Owner::Nobody,
        Some(Version { bucket, .. }) if bucket.is_empty() => Owner::Unrecorded,
        Some(Version { bucket, former_buckets, .. }) => Owner::Buckets([vec![bucket], former_buckets].concat()),
        None => open_upload(view, id)?.map_or(Owner::Nobody, |upload| Owner::Buckets(vec![upload.bucket])),
    })
}

/// Whether `Change::RunDeferred` would find anything to do.
pub(crate) fn has_deferred(view: &dyn View) -> Result<bool, KvError> {
    Ok(!totals(view)?.versions_have_buckets
        || DEFERRED.scan(view, "", "").next().transpose()?.is_some()
        || FOLDER_RENAMES.scan(view, "", "").next().transpose()?.is_some())
}

/// Returns a version's blocks after the first `skip_blocks`, as many as fit in one reply.
pub(crate) fn map(view: &dyn View, id: BlobId, skip_blocks: u32) -> Result<Vec<v1::BlockRun>, Failure> {
    map_of_at_most(MAP_REPLY_BLOCKS, view, id, skip_blocks)
}

/// Like `map`, for only a few blocks.
pub(crate) fn map_excerpt(view: &dyn View, id: BlobId, skip_blocks: u32) -> Result<Vec<v1::BlockRun>, Failure> {
    map_of_at_most(MAP_EXCERPT_BLOCKS, view, id, skip_blocks)
}

fn map_of_at_most(blocks: u32, view: &dyn View, id: BlobId, skip_blocks: u32) -> Result<Vec<v1::BlockRun>, Failure> {
    let version = version(view, id)?;
    // Retention may have freed the head of a recording's earlier version.
    runs_of_at_most(blocks, view, &version, skip_blocks)
        .map_err(|error| if version.is_outdated { gone(id) } else { error.into() })
}

/// Like `map`, for a version that need not be stored, such as the result of `recorded`.
pub(crate) fn runs(view: &dyn View, version: &Version, skip_blocks: u32) -> Result<Vec<v1::BlockRun>, KvError> {
    runs_of_at_most(MAP_REPLY_BLOCKS, view, version, skip_blocks)
}

fn runs_of_at_most(
    blocks: u32,
    view: &dyn View,
    version: &Version,
    skip_blocks: u32,
) -> Result<Vec<v1::BlockRun>, KvError> {
    let mut runs = Vec::new();
    let mut room = blocks as usize;
    for found in pages(view, version, skip_blocks) {
        let MapPage { blob, first_index, position, page } = found?;
        let skip = skip_blocks.saturating_sub(position);
        let blocks: Vec<_> = page.blocks().skip(skip as usize).take(room).map(Into::into).collect();
        room -= blocks.len();
        let indexes = first_index + skip..first_index + skip + blocks.len() as u32;
        let groups = page.groups.iter().filter_map(Group::describe).filter(|it| indexes.contains(&it.first_index));
        let (first_index, groups) = (indexes.start, groups.collect());
        runs.push(v1::BlockRun { blob_id: blob.0, first_index, blocks, groups, ..Default::default() });
        if room == 0 {
            break;
        }
    }
    Ok(runs)
}

/// Returns the versions in order of id, from `start` on, including the retired ones.
pub(crate) fn versions(view: &dyn View, start: u64) -> impl Iterator<Item = Result<(u64, Version), KvError>> {
    VERSIONS.scan_numbered(view, start)
}

/// What the catalogue knows of a blob.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Blob {
    /// The blob belongs to a current version, and maintenance should bring it to this layout.
    Current(Layout),
    /// The blob is being written with this layout. Maintenance repairs and drains its recorded blocks.
    Open(Layout),
    /// Maintenance leaves the blob alone: it waits to be freed, or is being written to a catalogue that is not upgraded
    /// yet.
    Unmaintained,
    Unknown,
}

impl Blob {
    /// Returns the layout, if maintenance looks after the blob's blocks.
    pub(crate) fn layout(self) -> Option<Layout> {
        match self {
            Self::Current(layout) | Self::Open(layout) => Some(layout),
            Self::Unmaintained | Self::Unknown => None,
        }
    }
}

/// Looks a blob up. The cost does not grow with the parts of the blob's object, since each part has its own `Version`.
pub(crate) fn blob(view: &dyn View, blob_id: u64) -> Result<Blob, KvError> {
    if RETIRED.has(view, blob_id)? {
        return Ok(Blob::Unmaintained);
    }
    Ok(match VERSIONS.get(view, blob_id)? {
        Some(Version { owner: Some(owner), .. }) if RETIRED.has(view, owner)? => Blob::Unmaintained,
        Some(version) => Blob::Current(version.target_layout()),
        None => match UPLOADS.get(view, blob_id)? {
            Some(upload) if totals(view)?.is_upgraded() => Blob::Open(upload.layout),
            Some(_) => Blob::Unmaintained,
            None => Blob::Unknown,
        },
    })
}

/// Returns the map's pages in order, each with the id of its first block, from the page that would hold `start`.
pub(crate) fn all_pages(view: &dyn View, start: BlockId) -> impl Iterator<Item = Result<(BlockId, Page), KvError>> {
    PAGES.scan(view, "", PageRow(start)).map(|row| {
        let (name, page) = row?;
        let (blob, number) = name.split_first_chunk().ok_or_else(|| damaged("a key"))?;
        let number = u32::from_be_bytes(number.try_into().map_err(|_| damaged("a key"))?);
        Ok((BlockId { blob: BlobId(u64::from_be_bytes(*blob)), index: number * PAGE_BLOCKS }, page))
    })
}

/// The page that holds a block.
pub(crate) fn page(view: &dyn View, block: BlockId) -> Result<Option<Page>, KvError> {
    PAGES.get(view, &page_row(block.blob.0, block.index))
}

pub(crate) fn maintenance_state(view: &dyn View) -> Result<MaintenanceState, KvError> {
    Ok(MAINTENANCE.get(view, "")?.unwrap_or_default())
}

pub(crate) fn classes(view: &dyn View) -> Result<Vec<Class>, KvError> {
    CLASSES.scan_numbered(view, 0).map(|row| Ok(row?.1)).collect()
}

pub(crate) fn removed_disks(view: &dyn View) -> Result<BTreeSet<DiskId>, KvError> {
    REMOVED.scan_numbered(view, 0).map(|row| Ok(DiskId(row?.0 as u32))).collect()
}

/// Returns the unfinished uploads in order of id, from `start` on.
pub(crate) fn uploads(view: &dyn View, start: u64) -> impl Iterator<Item = Result<(u64, Upload), KvError>> {
    UPLOADS.scan_numbered(view, start)
}

/// Returns the versions and uploads that wait to be freed, in order of id, from `start` on.
pub(crate) fn retired(view: &dyn View, start: u64) -> impl Iterator<Item = Result<(u64, Retired), KvError>> {
    RETIRED.scan_numbered(view, start)
}

/// Up to `limit` blob ids of the garbage log, from `position` on.
pub(crate) fn garbage(view: &dyn View, position: u64, limit: usize) -> Result<Vec<u64>, KvError> {
    GARBAGE.scan_numbered(view, position).take(limit).map(|row| Ok(row?.1)).collect()
}

pub(crate) fn nodes(view: &dyn View) -> Result<Vec<(NodeId, Node)>, KvError> {
    NODES.scan_numbered(view, 0).map(|row| row.map(|(id, node)| (NodeId(id), node))).collect()
}

pub(crate) fn disks(view: &dyn View) -> Result<Vec<(DiskId, Disk)>, KvError> {
    DISKS.scan_numbered(view, 0).map(|row| row.map(|(id, disk)| (DiskId(id as u32), disk))).collect()
}

/// Returns what the map puts on each disk that has ever had a block, including unfinished and retired blobs.
pub(crate) fn usage(view: &dyn View) -> Result<Vec<(DiskId, Usage)>, KvError> {
    USAGE.scan_numbered(view, 0).map(|row| row.map(|(id, usage)| (DiskId(id as u32), usage))).collect()
}

/// The sessions that may hold leases.
pub(crate) fn sessions(view: &dyn View) -> Result<Vec<SessionId>, KvError> {
    SESSIONS.scan_numbered(view, 0).map(|row| Ok(SessionId(row?.0))).collect()
}
