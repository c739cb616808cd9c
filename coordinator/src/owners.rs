//! Which bucket a version or an upload belongs to, so that a client can book and hold only its own.
//!
//! The answer comes from the catalogue and not from anything that the client shows. So it is the same for a client of
//! any release, under any leader, and after the version has been replaced.

use std::collections::{HashMap, HashSet};

use capstan_proto::{failure::Failure, ids::BlobId};
use capstan_rpc::trust::Holder;
use parking_lot::Mutex;

use crate::{
    catalogue::queries::{self, Owner},
    leader::Leader,
};

const MAX_REMEMBERED: usize = 1 << 17;
/// Writes wait for each read of the catalogue.
const IDS_PER_READ: usize = 256;

/// The buckets of the ids that were asked about lately. Sessions name theirs every second, and none ever changes.
#[derive(Default)]
pub(crate) struct Owners(Mutex<HashMap<BlobId, String>>);

impl Owners {
    /// Those of `ids` that name a version or an upload which `caller` may use.
    pub(crate) async fn reached(
        &self,
        leader: &Leader,
        caller: &Holder,
        mut ids: HashSet<BlobId>,
    ) -> Result<HashSet<BlobId>, Failure> {
        if caller.buckets.is_empty() {
            return Ok(ids);
        }
        let mut unknown = Vec::new();
        {
            let known = self.0.lock();
            ids.retain(|&id| {
                let bucket = known.get(&id);
                unknown.extend(bucket.is_none().then_some(id));
                bucket.is_some_and(|bucket| caller.reaches(bucket))
            });
        }
        for batch in unknown.chunks(IDS_PER_READ) {
            let asked = batch.to_vec();
            let found = leader.consensus.read(move |view| {
                Ok(asked.into_iter().map(|id| queries::owner(view, id)).collect::<Result<Vec<_>, _>>()?)
            });
            for (&id, owner) in batch.iter().zip(found.await?) {
                match owner {
                    Owner::Bucket(bucket) => {
                        ids.extend(caller.reaches(&bucket).then_some(id));
                        self.remember(id, bucket);
                    }
                    // Until an upgrade has ended, its own readers cannot be told from others, and must play on.
                    Owner::Unrecorded => drop(ids.insert(id)),
                    Owner::Nobody => {}
                }
            }
        }
        Ok(ids)
    }

    fn remember(&self, id: BlobId, bucket: String) {
        let mut known = self.0.lock();
        if known.len() >= MAX_REMEMBERED {
            known.clear();
        }
        known.insert(id, bucket);
    }
}
