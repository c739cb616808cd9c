//! Admission's record of one stream.

use std::sync::Arc;

use capstan_proto::{
    ids::{BlobId, LeaseId, SessionId},
    v1,
};

use super::{footprint::Footprint, lease_params::LeaseParams};

/// A stream that has a lease or is queued for one.
#[derive(Clone)]
pub(super) struct Stream {
    pub(super) session: SessionId,
    pub(super) id: LeaseId,
    pub(super) version: BlobId,
    pub(super) title: Arc<Footprint>,
    pub(super) params: LeaseParams,
    /// The session's sequence number in the last message that named this stream.
    pub(super) sequence: u64,
}

impl Stream {
    pub(super) fn new(session: &v1::Session, lease: &v1::Lease, title: Arc<Footprint>) -> Self {
        Self {
            session: SessionId(session.id),
            id: LeaseId(lease.id),
            version: BlobId(lease.version_id),
            title,
            params: LeaseParams::of(lease),
            sequence: session.sequence,
        }
    }

    pub(super) fn lease(&self) -> v1::Lease {
        self.params.lease(self.id.0, self.version.0)
    }
}
