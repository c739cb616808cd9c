//! Admission's record of one stream.

use std::sync::Arc;

use capstan_proto::{
    ids::{BlobId, LeaseId, SessionId},
    v1,
};

use super::{demand::Supply, footprint::Footprint, lease_params::LeaseParams};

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
    /// Whether both stand for one lease of one session.
    pub(super) fn is(&self, other: &Self) -> bool {
        (self.session, self.id) == (other.session, other.id)
    }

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

    /// Replaces the parameters that were asked for with those that suit the title. A striped title has no followers.
    pub(super) fn offer(&mut self, supply: Supply) {
        let follows = self.params.follows;
        self.params = supply.offer(&self.title, self.params.rate);
        self.params.follows = follows && self.params.width == 0;
    }

    pub(super) fn lease(&self) -> v1::Lease {
        self.params.lease(self.id.0, self.version.0)
    }
}
