//! Keeps a player's lease from one request to the next, since over HTTP a seek is a new request.

mod table;
#[cfg(test)]
mod tests;
mod viewer;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_client::{Error, Lease, Object};
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    time::{sleep, timeout},
};

use self::table::{EntryId, LINGER, Table};
pub(crate) use self::viewer::{MAX_VIEWER_BYTES, Viewer};
use crate::{
    followers::Followers,
    meters::{self, Counted},
};

/// How long a newcomer waits before it takes the lease of a viewer who looks the same. In that time a hang-up is
/// noticed, or a seeking player comes back. Refusals may take this much longer.
const GRACE: Duration = Duration::from_millis(25);
/// How long a player that has a lease waits for a second one before it makes do with the first.
const SECOND_LEASE_TIMEOUT: Duration = Duration::from_millis(100);

pub(crate) struct Leases {
    table: Arc<Mutex<Table<Lease>>>,
    /// Each request that waits in line holds a clone, so the reference count gives the length of the line.
    line: Arc<()>,
    /// Set if the gateway has a cache.
    followers: Option<Arc<Followers>>,
}

/// A response's use of a lease. When the last use is dropped, the lease lingers for a moment and is then given back.
pub(crate) struct ActiveLease {
    table: Arc<Mutex<Table<Lease>>>,
    id: EntryId,
    /// Whether a next request is to be expected.
    pub(crate) lingers: bool,
    runtime: Handle,
    _counted: Counted,
}

impl Leases {
    pub(crate) fn new(followers: Option<Arc<Followers>>) -> Self {
        Self { table: Arc::new(Mutex::new(Table::new())), line: Arc::default(), followers }
    }

    /// Finds the viewer a lease. `offset` is where the request starts.
    ///
    /// It first tries a lease that an ended response left behind, and then asks for a new one. If there is no room, it
    /// takes the lease of this viewer's older response, or of a viewer who looks the same. Last, it waits in line.
    pub(crate) async fn acquire(
        &self,
        object: &Object,
        viewer: Viewer,
        offset: u64,
        wait: Duration,
    ) -> Result<(Lease, ActiveLease), Error> {
        let (version, is_seek) = (object.info().version, offset > 0);
        let inherit = |lingered| self.take(|table| table.inherit(version, &viewer, lingered, Instant::now()));
        let record = |lease| self.activate(self.table.lock().insert(version, viewer.clone(), lease));

        let reserve = |wait| async move {
            match &self.followers {
                Some(followers) => followers.reserve(object, offset, wait).await,
                None => object.reserve(wait).await,
            }
        };

        let lingering = self.take(|table| table.resume(version, &viewer));
        if let Some(taken) = lingering.or_else(|| is_seek.then(|| inherit(Duration::ZERO))?) {
            return Ok(taken);
        }
        if self.table.lock().has_owner(version, |owner| owner.is(&viewer)) {
            // The older response may be a second tab, which should keep its lease if there is room.
            if let Ok(Ok(lease)) = timeout(SECOND_LEASE_TIMEOUT, reserve(Duration::ZERO)).await {
                return Ok(record(lease));
            }
            if let Some(taken) = self.take(|table| table.displace(version, &viewer)) {
                return Ok(taken);
            }
        }
        let refusal = match reserve(Duration::ZERO).await {
            Err(refusal @ Error::NoRoom { .. }) => refusal,
            granted => return granted.map(record),
        };
        // A request for the first byte is most likely a newcomer's, who must not pass those in line.
        let may_inherit = is_seek || Arc::strong_count(&self.line) == 1;
        if may_inherit && self.table.lock().has_owner(version, |owner| owner.resembles(&viewer)) {
            sleep(GRACE).await;
            if let Some(taken) = inherit(if is_seek { Duration::ZERO } else { GRACE }) {
                return Ok(taken);
            }
        }
        if wait.is_zero() {
            return Err(refusal);
        }
        let _place = self.line.clone();
        reserve(wait).await.map(record)
    }

    fn take(&self, find: impl FnOnce(&mut Table<Lease>) -> Option<(Lease, EntryId)>) -> Option<(Lease, ActiveLease)> {
        let found = find(&mut self.table.lock())?;
        metrics::counter!(meters::HANDOVERS).increment(1);
        Some(self.activate(found))
    }

    fn activate(&self, (lease, id): (Lease, EntryId)) -> (Lease, ActiveLease) {
        let _counted = Counted::new(meters::STREAMS);
        (lease, ActiveLease { table: self.table.clone(), id, lingers: true, runtime: Handle::current(), _counted })
    }
}

impl Drop for ActiveLease {
    fn drop(&mut self) {
        let now = Instant::now();
        if !self.lingers
            && let Some(long_ago) = now.checked_sub(LINGER)
        {
            let mut table = self.table.lock();
            table.finish(self.id, long_ago);
            return table.expire(self.id.version, now);
        }
        self.table.lock().finish(self.id, now);
        let (table, version) = (Arc::downgrade(&self.table), self.id.version);
        self.runtime.spawn(async move {
            sleep(LINGER).await;
            if let Some(table) = table.upgrade() {
                table.lock().expire(version, Instant::now());
            }
        });
    }
}
