//! Checks the catalogue against the disks, in both directions: that every copy in the map is on its disk and sound,
//! and that every block on a disk is known to the catalogue.

mod check;
mod findings;
mod subjects;

use std::{collections::BTreeMap, fmt, future::ready, sync::Arc};

use capstan_proto::v1::{self, catalogue_client::CatalogueClient, maintenance_client::MaintenanceClient};
use futures::{Stream, StreamExt, TryStreamExt, stream};

use self::check::Checker;
pub use self::{findings::Findings, subjects::Subject};
use super::connection::{Admin, call};
use crate::{Error, Result};

const OBJECTS_AT_ONCE: usize = 8;
/// Leaders can list their open uploads from this protocol version on.
const LISTING_PROTOCOL: u32 = 2;

/// What to verify. By default every copy of everything is read and compared with its checksum.
#[derive(Clone, Default)]
#[must_use]
pub struct VerifyOptions {
    scope: Option<v1::ListObjectsRequest>,
    quick: bool,
    on_progress: Option<Arc<dyn Fn(u64) + Send + Sync>>,
}

impl VerifyOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Checks only the keys in `bucket` that start with `prefix`.
    pub fn only(self, bucket: impl Into<String>, prefix: impl Into<String>) -> Self {
        let scope = v1::ListObjectsRequest { bucket: bucket.into(), prefix: prefix.into(), ..Default::default() };
        Self { scope: Some(scope), ..self }
    }

    /// Compares only the disks' indexes, and reads no data.
    pub fn quick(self, quick: bool) -> Self {
        Self { quick, ..self }
    }

    /// Called with the number of bytes that have been checked so far, counting one copy of each.
    pub fn on_progress(self, callback: impl Fn(u64) + Send + Sync + 'static) -> Self {
        Self { on_progress: Some(Arc::new(callback)), ..self }
    }
}

impl fmt::Debug for VerifyOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VerifyOptions").field("scope", &self.scope).field("quick", &self.quick).finish_non_exhaustive()
    }
}

/// Blocks on the working disks that belong to nothing in the catalogue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct UnknownBlocks {
    /// Their number.
    pub blocks: u64,
    /// Their total size.
    pub bytes: u64,
}

impl Admin {
    /// Checks the copies of objects, old versions and unfinished uploads, on the disk time that viewers leave.
    ///
    /// The stream has an item for each, whether or not anything is wrong with it. Copies that are found damaged are
    /// then repaired in the background. Dropping the stream ends the check.
    pub async fn verify(
        &self,
        options: VerifyOptions,
    ) -> Result<impl Stream<Item = Result<(Subject, Findings)>> + Send + Unpin + use<>> {
        let (status, VerifyOptions { scope, quick, on_progress }) = (self.status().await?, options);
        let nodes = status.nodes.iter().filter_map(|node| Some((node.id, self.channel(&node.address).ok()?)));
        let nodes: BTreeMap<_, _> = nodes.collect();
        let disks =
            status.disks.iter().map(|disk| (disk.id(), nodes.get(&disk.node_id).filter(|_| disk.works()).cloned()));
        let (admin, disks) = (self.clone(), disks.collect());
        let checker = Arc::new(Checker { admin, disks, quick, on_progress, checked_bytes: Default::default() });

        let scopes: Vec<_> = match &scope {
            Some(scope) => vec![scope.clone()],
            None => {
                let buckets = call!(self, CatalogueClient.list_buckets(v1::ListBucketsRequest {})).await?.buckets;
                buckets.into_iter().map(|it| v1::ListObjectsRequest { bucket: it.name, ..Default::default() }).collect()
            }
        };
        // An open upload may become a part, and a part an object. Listing in that order misses none that moves on.
        let mut listings = Vec::new();
        let mut leaders = status.members.iter().filter(|member| member.leader).filter_map(|it| it.version.as_ref());
        if leaders.any(|version| version.protocol >= LISTING_PROTOCOL) {
            let is_wanted = move |it: &Subject| {
                ready(scope.as_ref().is_none_or(|scope| scope.bucket == it.bucket && it.key.starts_with(&scope.prefix)))
            };
            listings.push(subjects::open_uploads(self.clone()).try_filter(is_wanted).boxed());
        }
        listings.extend(scopes.iter().map(|scope| subjects::parts(self.clone(), scope.clone())));
        listings.extend(scopes.iter().map(|scope| subjects::objects(self.clone(), scope.clone())));
        listings.extend(scopes.iter().map(|scope| subjects::old_versions(self, scope)));
        let checks = stream::iter(listings).flatten().map_ok(move |subject| checker.clone().check(subject));
        Ok(checks.try_buffered(OBJECTS_AT_ONCE).try_filter_map(|checked| ready(Ok(checked))).boxed())
    }

    /// Counts the blocks that the catalogue does not know. They are kept until they are discarded, because they may be
    /// all that is left of objects that a restored catalogue has forgotten.
    pub async fn unknown_blocks(&self) -> Result<UnknownBlocks> {
        self.find_unknown(&self.working_disks().await?, false).await
    }

    /// Frees the unknown blocks for good, if there are exactly `expected` of them, and returns what it freed.
    pub async fn discard_unknown_blocks(&self, expected: u64) -> Result<UnknownBlocks> {
        // Only the disks that were counted are cleared, even if another one comes up meanwhile.
        let disk_ids = self.working_disks().await?;
        let found = self.find_unknown(&disk_ids, false).await?;
        if found.blocks != expected {
            let blocks = format!("{} unknown block{}", found.blocks, if found.blocks == 1 { "" } else { "s" });
            return Err(Error::Conflict(format!("the disks have {blocks}, not {expected}; nothing was discarded")));
        }
        self.find_unknown(&disk_ids, true).await.map(|_| found)
    }

    async fn find_unknown(&self, disk_ids: &[u32], discard: bool) -> Result<UnknownBlocks> {
        let mut total = UnknownBlocks::default();
        for &disk_id in disk_ids {
            let mut start = None;
            loop {
                let request = v1::FindUnknownRequest { disk_id, start, discard };
                let found = call!(self, MaintenanceClient.find_unknown(request)).await?;
                total = UnknownBlocks { blocks: total.blocks + found.blocks, bytes: total.bytes + found.bytes };
                start = found.next;
                if start.is_none() {
                    break;
                }
            }
        }
        Ok(total)
    }

    async fn working_disks(&self) -> Result<Vec<u32>> {
        Ok(self.status().await?.disks.iter().filter(|disk| disk.works()).map(v1::DiskStatus::id).collect())
    }
}
