//! Recomputes every count of the catalogue from its rows, and follows every reference between its tables.
//!
//! This reads the whole catalogue, and damaged data could make it fail, so only tests run it.

use std::collections::{BTreeMap, BTreeSet};

use capstan_proto::ids::{BlobId, BlockId};

use crate::{
    catalogue::{
        apply::Task,
        groups,
        queries::{self, Blob},
        records::{Class, Usage},
        tables::*,
    },
    consensus::kv::View,
};

/// Panics unless the catalogue is consistent.
pub(crate) fn assert_consistent(view: &dyn View) {
    check_names(view);
    check_disks(view);
    check_map(view);
    check_sizes(view);
}

fn rows<T: prost::Message + Default>(view: &dyn View, table: &Table<T>) -> Vec<(Vec<u8>, T)> {
    table.scan(view, "", "").map(Result::unwrap).collect()
}

fn by_id<T: prost::Message + Default>(view: &dyn View, table: &Table<T>) -> BTreeMap<u64, T> {
    table.scan_numbered(view, 0).map(Result::unwrap).collect()
}

fn check_names(view: &dyn View) {
    let (totals, objects, versions) = (queries::totals(view).unwrap(), rows(view, &OBJECTS), by_id(view, &VERSIONS));
    let (retired, keys) = (by_id(view, &RETIRED), rows(view, &KEYS));
    let buckets: BTreeSet<_> = rows(view, &BUCKETS).into_iter().map(|(name, _)| name).collect();
    assert_eq!(
        [totals.buckets, totals.objects, totals.retired, totals.sessions, totals.access_keys],
        [buckets.len(), objects.len(), retired.len(), rows(view, &SESSIONS).len(), keys.len()].map(|rows| rows as u64)
    );
    assert_eq!(totals.object_bytes, objects.iter().map(|(_, object)| object.size).sum::<u64>());
    let key_names = keys.into_iter().map(|(_, key)| (key.name.into_bytes(), key.access_key));
    assert_eq!(BTreeMap::from_iter(key_names), BTreeMap::from_iter(rows(view, &KEY_NAMES)));

    let mut named = BTreeSet::new();
    for (row, object) in &objects {
        let (id, bucket) = (object.version_id, row.split(|&byte| byte == 0).next().unwrap());
        let version = &versions[&id];
        assert!(buckets.contains(bucket) && named.insert(id) && !version.is_part, "version {id}");
        assert!(version.bucket.as_bytes() == bucket || version.bucket.is_empty() && !totals.versions_have_buckets);
        assert_eq!(object.block_count, version.parts.iter().map(|part| part.block_count).sum::<u32>());
    }
    check_history(view, &mut named);
    assert!(by_id(view, &METADATA).keys().chain(by_id(view, &BOOSTED).keys()).all(|id| named.contains(id)));
    assert!(by_id(view, &INDEXES).keys().all(|id| versions.get(id).is_some_and(|version| !version.is_part)));
    assert!(rows(view, &BUCKET_PROPERTIES).iter().all(|(bucket, _)| buckets.contains(bucket)));
    assert!(rows(view, &CORS).iter().all(|(bucket, _)| buckets.contains(bucket)));

    let renames = by_id(view, &FOLDER_RENAMES);
    assert!(renames.values().all(|it| buckets.contains(it.to.bucket.as_bytes()) && !it.from.contains(&it.to)));

    let multiparts = rows(view, &MULTIPARTS);
    assert!(multiparts.iter().all(|(_, upload)| buckets.contains(upload.name.bucket.as_bytes())));
    for (row, part) in rows(view, &PARTS) {
        let id = u64::from_be_bytes(*row.first_chunk().unwrap());
        let is_open = multiparts.iter().any(|(_, upload)| upload.name.id == id);
        assert!(is_open || DEFERRED.has(view, &Task::DropParts.row(id)).unwrap(), "a part of upload {id} is orphaned");
        assert!(versions[&part.version_id].is_part && named.insert(part.version_id));
    }
    for (id, version) in &versions {
        let owner = version.owner.unwrap_or(*id);
        assert!(named.contains(&owner) != retired.contains_key(&owner), "version {id} is either named or retired");
    }
}

/// Also adds the ids of the old versions to `named`.
fn check_history(view: &dyn View, named: &mut BTreeSet<u64>) {
    let (totals, versions) = (queries::totals(view).unwrap(), by_id(view, &VERSIONS));
    assert!(named.iter().all(|id| !versions[id].is_old));
    let (mut sums, mut nulls, mut last_name) = (BTreeMap::<Vec<u8>, (u64, u64)>::new(), BTreeMap::new(), Vec::new());
    for (row, old) in rows(view, &HISTORY) {
        let (name, bucket) = (row[..row.len() - 9].to_vec(), row.split(|&byte| byte == 0).next().unwrap());
        assert!(row.ends_with(&(!old.position).to_be_bytes()) && old.position <= totals.last_position);
        assert!(old.has_own_serial || nulls.insert(name.clone(), old.position).is_none(), "two null versions");
        match OBJECTS.get(view, &name).unwrap() {
            Some(current) => assert!(current.position > old.position && (current.has_own_serial || old.has_own_serial)),
            None => assert!(old.is_marker() || name == last_name, "a key with no object has a marker on top"),
        }
        last_name = name;
        let (count, bytes) = sums.entry(bucket.to_vec()).or_default();
        if let Some(object) = old.object {
            let version = &versions[&object.version_id];
            assert!(named.insert(object.version_id) && version.is_old && version.bucket.as_bytes() == bucket);
            assert_eq!((object.position, object.has_own_serial), (old.position, old.has_own_serial));
            (*count, *bytes) = (*count + 1, *bytes + object.size);
        }
    }
    assert_eq!(nulls, BTreeMap::from_iter(rows(view, &NULL_VERSIONS)));
    let total = sums.values().fold((0, 0), |total, sum| (total.0 + sum.0, total.1 + sum.1));
    assert_eq!(total, (totals.old_versions, totals.old_bytes));
    for (name, bucket) in rows(view, &BUCKETS) {
        assert_eq!(sums.remove(&name).unwrap_or_default(), (bucket.old_versions, bucket.old_bytes));
    }
    assert!(sums.is_empty(), "old versions have outlived their bucket");
}

fn check_sizes(view: &dyn View) {
    for (name, bucket) in rows(view, &BUCKETS) {
        let within = [name, vec![0]].concat();
        let objects: u64 = OBJECTS.scan(view, &within, "").map(|row| row.unwrap().1.size).sum();
        assert!(bucket.is_being_counted || bucket.object_bytes == if bucket.is_measured() { objects } else { 0 });
        assert_eq!(
            bucket.part_bytes,
            MULTIPARTS.scan(view, &within, "").map(|row| row.unwrap().1.part_bytes).sum::<u64>()
        );
    }
}

fn check_disks(view: &dyn View) {
    let (totals, disks, removed) = (queries::totals(view).unwrap(), by_id(view, &DISKS), by_id(view, &REMOVED));
    assert!(by_id(view, &GARBAGE).into_keys().eq(totals.garbage_start..totals.garbage_end));
    let mut disk_counts = BTreeMap::<u64, u32>::new();
    for (id, disk) in &disks {
        assert!(*id <= totals.last_disk_id.into() && !removed.contains_key(id), "disk {id}");
        assert!((totals.garbage_start..=totals.garbage_end).contains(&disk.swept_to), "disk {id}");
        *disk_counts.entry(disk.node_id).or_default() += 1;
    }
    assert_eq!(disk_counts, by_id(view, &NODES).into_iter().map(|(id, node)| (id, node.disk_count)).collect());
    let known: BTreeSet<_> = disks.into_keys().chain(removed.into_keys()).collect();
    assert_eq!(known, by_id(view, &LABELS).into_values().map(u64::from).collect());
    assert!(by_id(view, &USAGE).keys().all(|id| known.contains(id)));
}

fn check_map(view: &dyn View) {
    let versions = by_id(view, &VERSIONS);
    // For each blob, the blocks that the map should have, and the first block that counts as current.
    let (mut block_counts, mut counted_from) = (BTreeMap::new(), BTreeMap::new());
    for (&id, version) in versions.iter().filter(|(_, version)| !version.is_joined) {
        block_counts.insert(id, version.parts[0].block_count);
        counted_from.extend(matches!(queries::blob(view, id), Ok(Blob::Current(_))).then_some((id, 0)));
    }
    block_counts.extend(by_id(view, &UPLOADS).into_iter().map(|(id, upload)| (id, upload.recorded.block_count)));
    for (id, retired) in by_id(view, &RETIRED) {
        block_counts.extend(retired.parts.iter().map(|part| (part.blob_id, part.block_count)));
        // A large retired version still counts as current from the point that its deferred task has reached.
        if let Some(at) = DEFERRED.get(view, &Task::Uncount.row(id)).unwrap() {
            let left = &retired.parts[at.part as usize..];
            counted_from.extend(left.iter().map(|part| (part.blob_id, 0)).chain([(left[0].blob_id, at.block)]));
        }
    }

    let (mut usage, mut extents) = (BTreeMap::<u64, Usage>::new(), BTreeMap::<u64, (u32, u64)>::new());
    for row in queries::all_pages(view, BlockId { blob: BlobId(0), index: 0 }) {
        let (BlockId { blob: BlobId(id), index }, page) = row.unwrap();
        let is_current = counted_from.get(&id).is_some_and(|&first| first <= index);
        let is_pinned = is_current && versions[&id].target_layout().is_pinned();
        let (block_count, size) = extents.entry(id).or_default();
        assert_eq!(index, *block_count, "the pages of blob {id} have a gap");
        *block_count += page.block_count();
        *size += page.blocks().map(|block| u64::from(block.length)).sum::<u64>();
        let groups = groups::of_page(view, BlockId { blob: BlobId(id), index }, &page).unwrap();
        let listed = page.groups.iter().filter(|group| !group.is_lone_block()).count();
        assert!(!is_current || groups.len() == listed, "a group of blob {id} lacks members");
        for block in page.blocks_with_parity() {
            let bytes = u64::from(block.length);
            for &disk_id in block.disk_ids {
                let sums = usage.entry(disk_id.into()).or_default();
                sums.blocks += 1;
                sums.bytes += bytes;
                sums.current_bytes += bytes * u64::from(is_current);
                sums.pinned_bytes += bytes * u64::from(is_pinned);
            }
        }
    }
    block_counts.retain(|_, blocks| *blocks > 0);
    assert_eq!(block_counts, extents.iter().map(|(&id, &(blocks, _))| (id, blocks)).collect());
    assert_eq!(usage, by_id(view, &USAGE).into_iter().filter(|(_, sums)| *sums != Usage::default()).collect());

    let mut classes = BTreeMap::new();
    for id in counted_from.keys() {
        let (layout, row) = versions[id].target_layout().usage_class();
        let class = classes.entry(row).or_insert(Class { layout, ..Class::default() });
        class.objects += 1;
        class.bytes += extents.get(id).map_or(0, |&(_, size)| size);
        class.squared_block_kib += u64::from(versions[id].longest_block_bytes.div_ceil(1024)).pow(2);
    }
    assert_eq!(classes, by_id(view, &CLASSES));
}
