//! A read of part of one block, and how a copy is asked for it.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use capstan_proto::{
    ids::DiskId,
    v1::{self, Reason},
};
use tokio::{sync::Notify, time::Instant};

use super::{copy::CopyRead, hedge::Miss, urgency::Urgency};
use crate::{
    kept::{self, KeptGroup, Origin, Promise},
    map::{self, Block},
    meters,
    version::OpenVersion,
};

#[derive(Clone)]
pub(super) struct Request<'a> {
    pub(super) version: &'a Arc<OpenVersion>,
    pub(super) block: &'a Block,
    /// Offsets within the block.
    pub(super) range: Range<u32>,
    pub(super) urgency: Urgency,
}

impl Request<'_> {
    /// Asks one copy, and returns when its first data has arrived.
    pub(super) async fn ask(
        &self,
        disk: DiskId,
        has_alternative: bool,
        alarm: &Notify,
    ) -> Result<(CopyRead, Vec<Bytes>), Miss> {
        let (Self { version, block, range, .. }, Urgency { class, deadline, lease, .. }) = (self, self.urgency);
        let request = v1::ReadBlockRequest {
            disk_id: disk.0,
            block: Some(block.id.into()),
            block_checksum: block.checksum,
            offset: range.start,
            length: range.len() as u32,
            class: class.into(),
            deadline_ms: (deadline - Instant::now()).as_millis() as u32,
            lease_id: lease.map_or(0, |(id, _)| id.0),
            bits_per_second: lease.map_or(0, |(_, rate)| rate.bits_per_second()),
            has_alternative,
            permit: block.permit.bytes(),
        };
        CopyRead::open(version.connection.clone(), request, alarm).await.inspect_err(|Miss { failure, .. }| {
            tracing::debug!(block = %block.id, %disk, %failure, "a copy failed a read");
            metrics::counter!(meters::FAILED_COPY_READS).increment(1);
            if failure.reason != Reason::DiskSlow {
                version.refresh_map_soon(map::SUSPECT_AGE);
            }
        })
    }

    pub(super) fn due(&self) -> Option<Instant> {
        kept::due(self.urgency.class, self.urgency.deadline)
    }

    /// Announces that these bytes will be kept with their group.
    pub(super) fn promise(&self, kept: &KeptGroup, origin: Origin) -> Option<Promise> {
        let (block, spare) = ((self.block.id, self.block.length), &self.version.connection.spare_buffer);
        kept.promise(block, self.range.clone(), origin, self.due(), spare)
    }

    /// Whether every copy of the block is on a disk that has just failed a read.
    pub(super) fn is_distrusted(&self) -> bool {
        self.block.disks.iter().all(|&disk| self.version.connection.nodes.is_distrusted(disk))
    }
}
