//! Checks that a version or an upload is in one of the caller's buckets, so that a client can lease and hold only its
//! own.
//!
//! The answer comes from the catalogue, not from anything that the client presents. It is therefore the same for a
//! client of any release, under any leader, and after the version has been replaced.

use std::collections::{HashMap, HashSet};

use capstan_proto::{failure::Failure, ids::BlobId};
use capstan_rpc::trust::Holder;
use parking_lot::Mutex;

use crate::{
    catalogue::queries::{self, Owner},
    replicated::ReplicatedCatalogue,
};

const MAX_REMEMBERED: usize = 1 << 17;
/// Writes wait for each read of the catalogue, so ids are looked up in small batches.
const IDS_PER_READ: usize = 256;

pub(crate) struct BucketAccess {
    catalogue: ReplicatedCatalogue,
    /// Caches the bucket of each id that was asked about lately. Sessions name their ids every second, and an id never
    /// changes its bucket.
    buckets: Mutex<HashMap<BlobId, String>>,
}

impl BucketAccess {
    pub(crate) fn new(catalogue: ReplicatedCatalogue) -> Self {
        Self { catalogue, buckets: Mutex::default() }
    }

    /// Returns the `ids` that name a version or an upload which `caller` may use.
    pub(crate) async fn allowed(&self, caller: &Holder, mut ids: HashSet<BlobId>) -> Result<HashSet<BlobId>, Failure> {
        if caller.buckets.is_empty() {
            return Ok(ids);
        }
        let mut unknown = Vec::new();
        {
            let known = self.buckets.lock();
            ids.retain(|&id| {
                let bucket = known.get(&id);
                unknown.extend(bucket.is_none().then_some(id));
                bucket.is_some_and(|bucket| caller.reaches(bucket))
            });
        }
        for batch in unknown.chunks(IDS_PER_READ) {
            let asked = batch.to_vec();
            let found = self.catalogue.read(move |view| {
                Ok(asked.into_iter().map(|id| queries::owner(view, id)).collect::<Result<Vec<_>, _>>()?)
            });
            for (&id, owner) in batch.iter().zip(found.await?) {
                match owner {
                    Owner::Bucket(bucket) => {
                        ids.extend(caller.reaches(&bucket).then_some(id));
                        self.remember(id, bucket);
                    }
                    // The bucket is not recorded until an upgrade has ended, and the version's readers must play on
                    // meanwhile.
                    Owner::Unrecorded => drop(ids.insert(id)),
                    Owner::Nobody => {}
                }
            }
        }
        Ok(ids)
    }

    fn remember(&self, id: BlobId, bucket: String) {
        let mut known = self.buckets.lock();
        if known.len() >= MAX_REMEMBERED {
            known.clear();
        }
        known.insert(id, bucket);
    }
}
