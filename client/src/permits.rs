//! Keeps a client's permits valid through a rotation of the cluster's secret.
//!
//! A permit is the leader's signed statement that a client with limited credentials may read or write some blocks. It
//! ends with the secret that signed it. Between the switch to a new secret and the end of the old one, every permit
//! that is still in use is traded for a new one, so streams and uploads notice nothing.

use std::{
    fmt,
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use capstan_proto::{
    limits::MAX_RENEWED_PERMITS,
    v1::{HeldPermit, RenewPermitsRequest, catalogue_client::CatalogueClient},
};
use capstan_rpc::{
    cluster_file::Secret,
    leader::Coordinators,
    trust::{Access, AuthorityKey},
};
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::leader::TIMEOUT;

/// How often permits are checked during a rotation. One pass is not enough, since permits under the old secret may go
/// on arriving until the connection to the leader has been replaced.
const RENEW_INTERVAL: Duration = Duration::from_millis(200);

/// A permit whose clones all see its renewals. The default is empty, for credentials that need no permit.
#[derive(Clone, Default)]
pub(crate) struct Permit(Option<Arc<Mutex<Slot>>>);

struct Slot {
    id: u64,
    access: Access,
    bytes: Bytes,
    /// The authority under which the permit is known to be valid, or under which the leader has refused to renew it.
    settled_for: Option<AuthorityKey>,
}

impl Permit {
    pub(crate) fn bytes(&self) -> Bytes {
        self.0.as_ref().map(|slot| slot.lock().bytes.clone()).unwrap_or_default()
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Permit(..)")
    }
}

/// The permits that are in use. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct Permits(Arc<Mutex<Vec<Weak<Mutex<Slot>>>>>);

impl Permits {
    /// Renews a permit for as long as the result is kept.
    pub(crate) fn track(&self, id: u64, access: Access, bytes: Bytes) -> Permit {
        if bytes.is_empty() {
            return Permit(None);
        }
        let (slot, mut slots) = (Arc::new(Mutex::new(Slot { id, access, bytes, settled_for: None })), self.0.lock());
        if slots.len() == slots.capacity() {
            slots.retain(|slot| slot.strong_count() > 0);
        }
        slots.push(Arc::downgrade(&slot));
        Permit(Some(slot))
    }

    /// Renews the permits during each rotation. It never returns.
    pub(crate) async fn keep_valid(self, secret: Secret, coordinators: Coordinators) {
        let mut authority = secret.authority();
        loop {
            secret.switched_from(authority).await;
            authority = secret.authority();
            while secret.is_rotating() {
                self.renew(&secret, &coordinators).await;
                sleep(RENEW_INTERVAL).await;
            }
        }
    }

    async fn renew(&self, secret: &Secret, coordinators: &Coordinators) {
        let authority = Some(secret.authority());
        let mut due: Vec<_> = self.0.lock().iter().filter_map(Weak::upgrade).collect();
        due.retain(|slot| {
            let mut slot = slot.lock();
            if slot.settled_for != authority && secret.is_permit_current(slot.id, slot.access, &slot.bytes) {
                slot.settled_for = authority;
            }
            slot.settled_for != authority
        });
        for batch in due.chunks(MAX_RENEWED_PERMITS) {
            let describe = |slot: &Arc<Mutex<Slot>>| {
                let slot = slot.lock();
                HeldPermit { id: slot.id, write: slot.access == Access::Write, permit: slot.bytes.clone() }
            };
            let request = &RenewPermitsRequest { permits: batch.iter().map(describe).collect() };
            let renew = |channel| async move { CatalogueClient::new(channel).renew_permits(request.clone()).await };
            let Ok(reply) = coordinators.call(TIMEOUT, renew).await else { return };
            for (slot, bytes) in batch.iter().zip(reply.permits) {
                let mut slot = slot.lock();
                if bytes.is_empty() {
                    slot.settled_for = authority;
                } else {
                    slot.bytes = bytes;
                }
            }
        }
    }
}
