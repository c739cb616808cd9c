//! One version of an object, held open.

use std::{
    fmt,
    ops::{Bound, Range, RangeBounds},
    sync::Arc,
    time::Duration,
};

use capstan_proto::limits::{PROBE_BYTES, SMALL_OBJECT_BYTES};
use capstan_rpc::trust::Access;

use crate::{
    Client, Error, Lease, ObjectInfo, PlayOptions, Player, Reader, Result,
    map::Map,
    read::{Pipeline, Service},
    session::Hold,
};

/// One version of an object. It stays readable, whatever happens to its key, for as long as this,
/// a clone, or a reader or player made from it lives.
#[derive(Clone)]
pub struct Object {
    pub(crate) held: Arc<Held>,
}

pub(crate) struct Held {
    pub(crate) client: Client,
    pub(crate) info: ObjectInfo,
    pub(crate) map: Arc<Map>,
    _hold: Hold,
}

impl Object {
    pub(crate) fn hold(client: Client, info: ObjectInfo) -> Result<Self> {
        let (hold, map) = (client.shared.session.hold(info.version)?, client.shared.maps.get(info.version));
        *map.permit.lock() = client.shared.permits.track(info.version, Access::Read, info.permit.clone());
        Ok(Self { held: Arc::new(Held { client, info, map, _hold: hold }) })
    }

    /// What it is.
    pub fn info(&self) -> &ObjectInfo {
        &self.held.info
    }

    /// Reads a range on the disk time that streams leave. An end past the size means the size.
    ///
    /// A range of up to 1 MiB, or any range of an object of up to 8 MiB, goes ahead of other
    /// best-effort work.
    pub async fn read(&self, range: impl RangeBounds<u64>) -> Result<Reader> {
        let range = self.resolve(range)?;
        let is_small = range.end - range.start <= PROBE_BYTES || self.info().size <= SMALL_OBJECT_BYTES;
        self.reader(range, if is_small { Service::Prompt } else { Service::Bulk }).await
    }

    /// Like [`read`](Self::read), for work that nobody is waiting for: small ranges do not go first.
    pub async fn read_bulk(&self, range: impl RangeBounds<u64>) -> Result<Reader> {
        self.reader(self.resolve(range)?, Service::Bulk).await
    }

    async fn reader(&self, range: Range<u64>, service: Service) -> Result<Reader> {
        self.load_map().await?;
        Ok(Reader::new(Pipeline::new(self.clone(), range, service)))
    }

    /// Plays the object, or fails with [`Error::NoRoom`] if the cluster could not keep it on time.
    ///
    /// An object with no bit rate, and none in `options`, plays without a lease and so without the
    /// promise.
    pub async fn play(&self, options: PlayOptions) -> Result<Player> {
        Player::start(self, options).await
    }

    /// Reserves room for one stream at the object's peak rate, standing in line for up to `wait`.
    /// For servers that keep a viewer's place between requests; others need only [`play`](Self::play).
    pub async fn reserve(&self, wait: Duration) -> Result<Lease> {
        self.reserve_from(0, wait).await
    }

    /// For gateways, where a viewer who starts at `offset` may be able to follow others.
    #[doc(hidden)]
    pub async fn reserve_from(&self, offset: u64, wait: Duration) -> Result<Lease> {
        let no_rate = || Error::Invalid(format!("{} has no bit rate to reserve", self.info().quoted_name()));
        Lease::admit(self, self.info().peak_bit_rate.ok_or_else(no_rate)?, offset, wait).await
    }

    pub(crate) async fn load_map(&self) -> Result<()> {
        self.held.map.load(&self.held.client, self.info()).await
    }

    pub(crate) async fn refresh_map(&self, age: Duration) -> Result<()> {
        self.held.map.refresh(&self.held.client, self.info(), age).await
    }

    /// Refreshes the map in the background, since a read must not wait for a coordinator.
    pub(crate) fn refresh_map_soon(&self, age: Duration) {
        if self.held.map.is_older_than(age) {
            let object = self.clone();
            tokio::spawn(async move { object.refresh_map(age).await });
        }
    }

    pub(crate) fn resolve(&self, range: impl RangeBounds<u64>) -> Result<Range<u64>> {
        let size = self.info().size;
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        if start > size {
            let name = self.info().quoted_name();
            return Err(Error::Invalid(format!("offset {start} is past the end of {name}, which has {size} bytes")));
        }
        if start > end {
            return Err(Error::Invalid(format!("the range {start}..{end} ends before it starts")));
        }
        Ok(start..end.min(size))
    }
}

impl fmt::Debug for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.info().fmt(f)
    }
}
