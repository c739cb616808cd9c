//! Checks that a version or an upload is in one of the caller's buckets, so that a client can lease and hold only its
//! own.
//!
//! The answer comes from the catalogue, not from anything that the client presents. It is therefore the same for a
//! client of any release, under any leader, and after the version has been replaced or moved to another bucket.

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
    /// Caches the buckets of each id that was asked about lately, since sessions name their ids every second. A rename
    /// can add a bucket, so the cache is never the reason for a refusal.
    buckets: Mutex<HashMap<BlobId, Vec<String>>>,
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
        let is_reached = |buckets: &Vec<String>| buckets.iter().any(|bucket| caller.reaches(bucket));
        let mut unknown = Vec::new();
        {
            let known = self.buckets.lock();
            ids.retain(|&id| {
                let is_allowed = known.get(&id).is_some_and(is_reached);
                unknown.extend((!is_allowed).then_some(id));
                is_allowed
            });
        }
        for batch in unknown.chunks(IDS_PER_READ) {
            let asked = batch.to_vec();
            let found = self.catalogue.read(move |view| {
                Ok(asked.into_iter().map(|id| queries::owner(view, id)).collect::<Result<Vec<_>, _>>()?)
            });
            for (&id, owner) in batch.iter().zip(found.await?) {
                match owner {
                    Owner::Buckets(buckets) => {
                        ids.extend(is_reached(&buckets).then_some(id));
                        self.remember(id, buckets);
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

    fn remember(&self, id: BlobId, buckets: Vec<String>) {
        let mut known = self.buckets.lock();
        if known.len() >= MAX_REMEMBERED {
            known.clear();
        }
        known.insert(id, buckets);
    }
}
