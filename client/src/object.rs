//! One version of an object, held open.

use std::{
    fmt,
    ops::{Range, RangeBounds},
    sync::Arc,
    time::Duration,
};

use capstan_proto::{
    limits::{PROBE_BYTES, SMALL_OBJECT_BYTES},
    units::BitRate,
    v1,
};

use crate::{
    BlockInfo, Error, GroupInfo, Lease, ObjectInfo, PlayOptions, Player, Reader, Result,
    connection::Connection,
    grant::Grant,
    read::{Pipeline, Service},
    version::OpenVersion,
};

/// One version of an object. It stays readable, whatever happens to its key, for as long as this,
/// a clone, or a reader or player made from it lives.
#[derive(Clone)]
pub struct Object {
    pub(crate) version: Arc<OpenVersion>,
}

impl Object {
    pub(crate) fn hold(connection: &Arc<Connection>, info: ObjectInfo) -> Result<Self> {
        Ok(Self { version: OpenVersion::new(connection, info)? })
    }

    /// The version's description.
    pub fn info(&self) -> &ObjectInfo {
        &self.version.info
    }

    /// Reads a range on the disk time that streams leave. An end past the size means the size.
    ///
    /// A range of up to 1 MiB, or any range of an object of up to 8 MiB, goes ahead of other
    /// best-effort work.
    pub async fn read(&self, range: impl RangeBounds<u64>) -> Result<Reader> {
        let range = self.version.resolve(range)?;
        self.version.load_map().await?;
        Ok(self.reader(range, false))
    }

    /// Like [`read`](Self::read), for work that nobody is waiting for: small ranges do not go first.
    pub async fn read_bulk(&self, range: impl RangeBounds<u64>) -> Result<Reader> {
        let range = self.version.resolve(range)?;
        self.version.load_map().await?;
        Ok(self.reader(range, true))
    }

    /// The map must be loaded.
    pub(crate) fn reader(&self, range: Range<u64>, is_bulk: bool) -> Reader {
        let is_small = range.end - range.start <= PROBE_BYTES || self.info().size <= SMALL_OBJECT_BYTES;
        let service = if is_small && !is_bulk { Service::Prompt } else { Service::Bulk };
        Reader::new(Pipeline::new(self.version.clone(), range, service))
    }

    /// Plays the object, or fails with [`Error::NoRoom`] if the cluster could not keep it on time.
    ///
    /// An object with no bit rate, and none in `options`, plays without a lease and so without the
    /// promise.
    pub async fn play(&self, options: PlayOptions) -> Result<Player> {
        Player::start(&self.version, options).await
    }

    /// The offset of the key frame at or before `time`, or the size if the title has ended by then.
    ///
    /// Where no key frames are known, it is the offset of the byte that plays at `time`. For an object that has no
    /// index, that goes by the mean rate. An object with no bit rate has no times, and gives [`Error::Invalid`].
    pub async fn start_offset(&self, time: Duration) -> Result<u64> {
        self.version.load_index().await?;
        self.version.start_offset(time)
    }

    /// Reserves room for one stream at the object's peak rate, standing in line for up to `wait`.
    /// For servers that keep a viewer's place between requests; others need only [`play`](Self::play).
    pub async fn reserve(&self, wait: Duration) -> Result<Lease> {
        Ok(Lease { grant: Grant::admit(&self.version, self.rate_to_reserve()?, wait).await? })
    }

    fn rate_to_reserve(&self) -> Result<BitRate> {
        let no_rate = || Error::Invalid(format!("{} has no bit rate to reserve", self.info().quoted_name()));
        self.info().peak_bit_rate.ok_or_else(no_rate)
    }

    /// Where its blocks lie now, in order.
    pub async fn blocks(&self) -> Result<Vec<BlockInfo>> {
        self.version.refresh_map(Duration::ZERO).await?;
        let blocks = self.version.map.blocks().into_iter().take(self.info().blocks as usize).map(|block| {
            let mut disk_ids: Vec<_> = block.disks.iter().map(|disk| disk.0).collect();
            disk_ids.sort_unstable();
            let group = block.group.filter(|group| group.first == block.id).map(|group| GroupInfo {
                data_blocks: group.data.len() as u32,
                parity_length: group.parity[0].length,
                parity_disk_ids: group.parity.iter().map(|it| it.disks.iter().map(|disk| disk.0).collect()).collect(),
            });
            BlockInfo { offset: block.start, length: block.length, disk_ids, group }
        });
        Ok(blocks.collect())
    }

    /// How many disks, nodes or failure domains can be lost with all of it still readable, going by where it lies and
    /// the disks that work now. `None` if it is empty, or if some of it cannot be read even now.
    pub async fn tolerance(&self) -> Result<Option<crate::admin::reports::Tolerance>> {
        self.version.fetch_tolerance().await
    }

    /// The node of a disk that [`blocks`](Self::blocks) has named. `None` if the disk has left the cluster.
    pub fn disk_address(&self, disk_id: u32) -> Option<v1::DiskAddress> {
        self.version.connection.nodes.place_of(capstan_proto::ids::DiskId(disk_id))
    }
}

impl fmt::Debug for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.info().fmt(f)
    }
}
