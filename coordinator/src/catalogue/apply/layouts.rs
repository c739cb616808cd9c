//! Applies changes to the layout that an object should have. Maintenance then moves the object's copies to match.

use std::collections::BTreeSet;

use capstan_proto::{failure::Failure, ids::BlobId, v1::Reason};

use super::machine::{BATCH_PARTS, Machine, Outcome};
use crate::{
    catalogue::{
        command::{Boost, Relayout, SetCopies, Switch},
        errors::{no_such_bucket, no_such_object},
        queries,
        recordings::being_recorded,
        records::{Bucket, Layout, MaintenanceState, Object, Part, Popularity, Version},
        tables::{BOOSTED, BUCKETS, MAINTENANCE, OBJECTS, VERSIONS, object_row},
    },
    consensus::kv::KvError,
};

impl Machine<'_> {
    pub(super) fn set_copies(&mut self, SetCopies { bucket, key, copies }: SetCopies) -> Outcome<()> {
        let object = self.object(&bucket, &key)?;
        let layout = Layout { copies, is_default: false, ..object.layout };
        Ok(self.retarget(&object_row(&bucket, &key), Object { layout, ..object })?)
    }

    pub(super) fn relayout(&mut self, Relayout { bucket, key, version_id, layout }: Relayout) -> Outcome<()> {
        if key.is_empty() {
            let old = BUCKETS.get(self.txn, bucket.as_str())?.ok_or_else(|| no_such_bucket(&bucket))?;
            BUCKETS.put(self.txn, bucket.as_str(), &Bucket { layout: Some(layout), ..old });
            self.totals.revision += 1;
            return Ok(());
        }
        let object = self.object(&bucket, &key)?;
        if object.is_recording {
            return Err(being_recorded(&key).into());
        }
        if object.version_id != version_id {
            return Err(Failure::new(Reason::Conflict, "the object was replaced meanwhile; try again").into());
        }
        Ok(self.retarget(&object_row(&bucket, &key), Object { layout, ..object })?)
    }

    pub(super) fn object(&self, bucket: &str, key: &str) -> Outcome<Object> {
        self.require_bucket(bucket)?;
        Ok(OBJECTS.get(self.txn, &object_row(bucket, key))?.ok_or_else(|| no_such_object(bucket, key))?)
    }

    /// Gives an object the layout in its record as its target. A new shape comes into force only once its copies exist,
    /// unless the shape asks for no particular disks.
    pub(super) fn retarget(&mut self, row: &Vec<u8>, object: Object) -> Result<(), KvError> {
        OBJECTS.put(self.txn, row, &Object { layout: Layout { copyset_seed: 0, ..object.layout }, ..object.clone() });
        // A bucket must not turn an object to parity as soon as somebody has chosen copies for it.
        let used_unix_ms = if self.totals.is_upgraded() { self.unix_ms } else { 0 };
        let retargeted = |old: &Version| {
            let Layout { extra_copies, ring, ring_disks, .. } = old.layout;
            let wanted = Layout { extra_copies, ring: 0, ring_disks: 0, ..object.layout };
            let (layout, next) = match wanted.shape() {
                shape if shape == old.layout.shape() => (Layout { ring, ring_disks, ..wanted }, None),
                shape if !shape.is_pinned() || old.most_bytes() == 0 => (wanted, None),
                _ => (old.layout, Some(wanted)),
            };
            Version { layout, next, used_unix_ms, ..old.clone() }
        };
        self.revise(object.version_id, retargeted).map(drop)
    }

    /// Changes the records of a current version and of its parts, keeps the sums right, and returns the version's size.
    fn revise(&mut self, id: u64, change: impl Fn(&Version) -> Version) -> Result<u64, KvError> {
        self.totals.revision += 1;
        let (whole, mut size) = (self.version(id)?, 0);
        for (blob_id, old) in self.stored_versions(&whole)? {
            let new = change(&old);
            VERSIONS.put(self.txn, blob_id, &new);
            self.count_version(&old, -1)?;
            size += self.count_version(&new, 1)?;
        }
        if whole.is_joined {
            self.follow_parts(id, change(&whole))?;
        }
        Ok(size)
    }

    /// Stores a joined version. Its next layout comes into force if every part has switched already.
    pub(super) fn follow_parts(&mut self, id: u64, whole: Version) -> Result<(), KvError> {
        for part in &whole.parts {
            if whole.is_recording || self.version(part.blob_id)?.next.is_some() {
                VERSIONS.put(self.txn, id, &whole);
                return Ok(());
            }
        }
        VERSIONS.put(self.txn, id, &Version { layout: whole.target_layout(), next: None, ..whole });
        Ok(())
    }

    pub(super) fn switch(&mut self, switches: Vec<Switch>) -> Result<(), KvError> {
        let mut owners = BTreeSet::new();
        for Switch { version_id, layout } in switches {
            let version = queries::current_version(self.txn, BlobId(version_id))?;
            if let Some(version) = version.filter(|version| version.target_layout().shape() == layout.shape()) {
                let Layout { ring, ring_disks, .. } = layout;
                let layout = Layout { ring, ring_disks, copyset_seed: 0, ..version.target_layout() };
                owners.extend(version.owner);
                VERSIONS.put(self.txn, version_id, &Version { layout, next: None, ..version });
                self.totals.revision += 1;
            }
        }
        owners.into_iter().try_for_each(|id| self.follow_parts(id, self.version(id)?))
    }

    pub(super) fn boost(&mut self, Boost { gain_ids, lose_ids }: Boost) -> Result<(), KvError> {
        let changes = lose_ids.into_iter().map(|id| (id, 0)).chain(gain_ids.into_iter().map(|id| (id, 1)));
        let mut parts = 0;
        for (id, extra_copies) in changes {
            // The command has done enough work. The popularity policy will ask again for the remaining versions.
            if parts >= BATCH_PARTS || self.budget == 0 {
                break;
            }
            let Some(whole) =
                queries::current_version(self.txn, BlobId(id))?.filter(|it| !it.is_part && !it.is_recording)
            else {
                continue;
            };
            parts += whole.parts.len();
            self.budget = self.budget.saturating_sub(whole.parts.iter().map(Part::work).sum());
            let with_extra = |layout| Layout { extra_copies, ..layout };
            let boosted = |old: &Version| Version {
                layout: with_extra(old.layout),
                next: old.next.map(with_extra),
                ..old.clone()
            };
            let size = self.revise(id, boosted)?;
            match extra_copies {
                0 => BOOSTED.delete(self.txn, id),
                _ => BOOSTED.put(self.txn, id, &size),
            }
        }
        Ok(())
    }

    pub(super) fn set_popularity(&mut self, popularity: Popularity) -> Result<(), KvError> {
        let state = MaintenanceState { popularity, ..queries::maintenance_state(self.txn)? };
        MAINTENANCE.put(self.txn, "", &state);
        self.totals.revision += 1;
        Ok(())
    }
}
