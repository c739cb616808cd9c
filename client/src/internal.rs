//! What Capstan's own gateway needs from inside the library. **Nothing here is stable**: any release may change it.
//!
//! | The gateway | Uses |
//! |---|---|
//! | caches reads | [`ReadCache`], given to [`connect`] |
//! | lets viewers share leases | [`Session`], [`PooledLease`] and [`lease`] |
//! | makes the calls that only S3 needs | [`connection`], for the leader |
//! | checks a body before it commits it | [`Upload`] |

use std::sync::Arc;

use capstan_proto::{failure::Failure, units::BitRate, v1};
use capstan_rpc::cluster_file::ClusterFile;

use crate::{BucketInfo, Client, Error, Lease, Object, ObjectInfo, Result, grant::Grant};
pub use crate::{
    client::{check_name, no_such_object},
    connection::{Connection, Settings},
    content_type::{content_type_for, extension, general_type, media_type},
    grant::{Admission, Backing, PooledLease},
    info::quoted_name,
    leader::{MID_UPLOAD_TIMEOUT, TIMEOUT},
    put::Upload,
    read::{Fetch, Progress, ReadBuffer, ReadCache, StartRead, Task, Urgency},
    session::{LeaseGuard, Session},
    tasks::blocking,
};

/// Connects with a gateway's settings.
pub async fn connect(file: &ClusterFile, settings: Settings) -> Result<Client> {
    Ok(Client { connection: Connection::open(file, settings).await? })
}

/// The connection that a client and its clones share.
pub fn connection(client: &Client) -> &Arc<Connection> {
    &client.connection
}

/// The library's error for a failure.
pub fn error(failure: Failure) -> Error {
    Error::from_failure(failure)
}

/// The library's description of an object that the leader has sent.
pub fn object_info(object: v1::Object) -> ObjectInfo {
    ObjectInfo::new(object)
}

/// An object's rate as the leader sent it, and where the rate came from.
pub fn rate_of(info: &ObjectInfo) -> (Option<v1::MediaRate>, v1::RateSource) {
    let rate = info.bit_rate.zip(info.peak_bit_rate).map(|(mean, peak)| v1::MediaRate {
        mean_bits_per_second: mean.bits_per_second(),
        peak_bits_per_second: peak.bits_per_second(),
        duration_ms: info.duration.unwrap_or_default().as_millis() as u64,
    });
    (rate, info.rate_source)
}

/// Describes the object with exactly this key. A caller that is about to change the key must not find another Unicode
/// form of it, as [`Client::stat`] would.
pub async fn stat_exactly(client: &Client, bucket: &str, key: &str) -> Result<Option<ObjectInfo>> {
    Ok(client.look_up_exactly(bucket, key).await?.1)
}

/// Like [`Client::open`], but also describes the bucket, whose access matters even when the key is absent.
pub async fn open_in_bucket(client: &Client, bucket: &str, key: &str) -> Result<(BucketInfo, Option<Object>)> {
    let (bucket, info) = client.look_up(bucket, key).await?;
    Ok((bucket, info.map(|info| open_version(client, info)).transpose()?))
}

/// Opens a version without looking up its key, which lets a part of a multipart upload be read like an object.
pub fn open_version(client: &Client, info: ObjectInfo) -> Result<Object> {
    Object::hold(&client.connection, info)
}

/// The length of each part that an object was joined from, or else its size. An empty part comes last.
pub async fn part_sizes(object: &Object) -> Result<Vec<u64>> {
    object.version.load_map().await?;
    let blocks = object.version.map.blocks();
    let parts = blocks.chunk_by(|a, b| a.id.blob == b.id.blob);
    let mut sizes: Vec<_> = parts.map(|part| part.iter().map(|block| u64::from(block.length)).sum()).collect();
    sizes.resize(object.info().parts.max(1) as usize, 0);
    Ok(sizes)
}

/// Like [`Object::reserve`], but `admit` gets the room, at the rate that it is given.
pub async fn lease<F>(object: &Object, admit: impl FnOnce(BitRate) -> F) -> Result<Lease>
where
    F: Future<Output = Result<Admission>>,
{
    let rate = object.rate_to_reserve()?;
    Ok(Lease { grant: Grant::new(&object.version, rate, admit(rate).await?).await? })
}
