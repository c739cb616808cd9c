//! What Capstan's own gateway and mount need from inside the library. **Nothing here is stable**: any release may change it.
//!
//! | The gateway | Uses |
//! |---|---|
//! | caches reads | [`ReadCache`], given to [`connect`] |
//! | lets viewers share leases | [`Session`], [`PooledLease`] and [`lease`] |
//! | keeps viewings | [`ViewingTable`], [`Applicant`] and [`play`] |
//! | serves recordings as they grow | [`LiveCursor`] and [`find_window`] |
//! | makes the calls that only S3 needs | [`connection`], for the leader |
//! | checks a body or a copy before it commits it | [`Upload`] |

use std::{ops::Range, sync::Arc, time::Duration};

use capstan_media::Index;
use capstan_proto::{failure::Failure, units::BitRate, v1};
use capstan_rpc::{cluster_file::ClusterFile, transport::Channel};
use futures::FutureExt;
use tokio::time::Instant;
use tonic::{Response, Status};

use crate::{
    BucketInfo, Client, Error, Lease, Object, ObjectInfo, Player, Reader, RecordingInfo, Result,
    grant::Grant,
    leader::{to_error, unless_too_old},
    map::Map,
};
pub use crate::{
    client::{check_name, no_such_object},
    connection::{Connection, Settings},
    content_type::{content_type_for, extension, general_type, media_type},
    file_attributes::FileAttributes,
    grant::{Admission, Backing, PooledLease},
    info::quoted_name,
    leader::{MID_UPLOAD_TIMEOUT, TIMEOUT},
    listing::{Listing, Page, list_page},
    live::play_live,
    live_cursor::{LiveCursor, RecordingName},
    pace::is_playing_pace,
    plural::counted,
    put::{Upload, rate_of, request_for_copy},
    read::{Fetch, Progress, ReadBuffer, ReadCache, Segments, StartRead, Task, Urgency},
    session::{Applicant, LeaseGuard, LeaseRequest, Session, ViewingTable},
    tasks::blocking,
    update::update_object,
    versions::{call_versions, list_versions, set_versioning, stat_version},
    window::{WINDOW_INTERVAL, find_window},
};

/// Connects with a gateway's settings.
pub async fn connect(file: &ClusterFile, settings: Settings) -> Result<Client> {
    Ok(Client { connection: Connection::open(file, settings).await? })
}

/// The connection that a client and its clones share.
pub fn connection(client: &Client) -> &Arc<Connection> {
    &client.connection
}

/// Makes a call at the leader that release 0.1.0 does not have. The call must be safe to repeat.
pub async fn call_leader<T, F>(client: &Client, time_limit: Duration, mut rpc: impl FnMut(Channel) -> F) -> Result<T>
where
    F: Future<Output = Result<Response<T>, Status>>,
{
    client.connection.coordinators.call(time_limit, |channel| rpc(channel).map(unless_too_old)).await.map_err(to_error)
}

/// The library's error for a failure.
pub fn error(failure: Failure) -> Error {
    Error::from_failure(failure)
}

/// The library's description of an object that the leader has sent.
pub fn object_info(object: v1::Object) -> ObjectInfo {
    ObjectInfo::new(object)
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

/// Makes a lease on `object` out of room that the gateway has been given at this rate.
pub async fn lease(object: &Object, rate: BitRate, admission: Admission) -> Result<Lease> {
    Ok(Lease { grant: Grant::new(&object.version, rate, admission).await? })
}

/// The size of the reads that a lease was priced for.
pub fn read_bytes(lease: &Lease) -> u32 {
    lease.grant.read_bytes()
}

/// A version's map. While it is kept, the version can be opened and read with no leader.
pub struct KeptMap(#[expect(dead_code, reason = "the client finds the map again for as long as it lives")] Arc<Map>);

/// Loads an object's map, which [`play`] and [`read`] need.
pub async fn load_map(object: &Object) -> Result<KeptMap> {
    object.version.load_map().await?;
    Ok(KeptMap(object.version.map.clone()))
}

/// Plays any object from `offset` under a lease, beside the lease's other players. The caller keeps them within its rate.
///
/// With `due`, the object is the next segment of a stream that is playing and is needed whole by then, so its first read
/// is sent at once. Otherwise it is a start or a seek.
pub fn play(lease: &Lease, object: &Object, offset: u64, due: Option<Instant>) -> Player {
    let (version, range) = (object.version.clone(), offset..object.info().size);
    let mut player = Player::new(version, range, Some(lease.grant.shared_use()), Instant::now());
    due.inspect(|&due| player.begin_segment(due));
    player
}

/// Brings a player's deadlines forward, for a consumer that uses its bytes only in whole segments.
pub fn set_segments(player: &mut Player, segments: Segments) {
    player.set_segments(segments);
}

/// The object's stored index with its package, or `None` if it has no index.
pub async fn fetch_index(object: &Object) -> Result<Option<Index>> {
    // A leader of release 0.1.0 states no source, and cannot be asked.
    if object.info().rate_source == v1::RateSource::Unspecified {
        return Ok(None);
    }
    object.version.fetch_index(true).await
}

/// Like [`Object::read`], or with `is_bulk` like [`Object::read_bulk`], once the map is loaded.
pub fn read(object: &Object, range: Range<u64>, is_bulk: bool) -> Reader {
    object.reader(range, is_bulk)
}

/// The recordings that are growing now, by bucket and key.
pub async fn recordings(client: &Client) -> Result<Vec<RecordingInfo>> {
    client.admin().recordings().await
}
