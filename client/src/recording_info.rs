//! Describes recordings, whether they are growing or finished.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use capstan_proto::{
    limits::LAST_DATE_UNIX_MS,
    units::BitRate,
    v1::{self, recordings_client::RecordingsClient},
};

use crate::{
    Client, ObjectInfo, Result,
    client::check_name,
    connection::Connection,
    leader::{TIMEOUT, to_error, unless_too_old},
};

/// A recording.
///
/// A *position* counts bytes from the first that it ever had. It is an offset in the object plus
/// [`trimmed`](ObjectInfo::trimmed), so it stays the same when retention cuts the head off.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct RecordingInfo {
    /// Its object.
    pub object: ObjectInfo,
    /// Names it through renames, trims and appends. The last two give the object a new version.
    pub id: u64,
    /// The rate that is reserved for it, or last was.
    pub bit_rate: BitRate,
    /// The position after its last byte. While it grows this is up to a second old, and is ahead of the object's size.
    pub end: u64,
    /// When it was first begun.
    pub began: SystemTime,
    /// How long its writer has had nothing to send, or has not been heard from. Zero if it is finished.
    pub idle: Duration,
    /// A disk is behind, so it is being written in short blocks, which take more of a disk's time to play.
    pub has_short_blocks: bool,
    /// How many gaps it has had.
    pub gap_count: u64,
    /// Their lengths together.
    pub gap_time: Duration,
    /// The latest 16 of them, in order.
    pub gaps: Vec<Gap>,
}

/// A time in which nothing was recorded, because the writer or its source was away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gap {
    /// The position of the first byte after it.
    pub position: u64,
    /// When the last byte before it arrived.
    pub began: SystemTime,
    /// How long it lasted.
    pub length: Duration,
}

impl RecordingInfo {
    pub(crate) fn new(status: v1::RecordingStatus) -> Self {
        let time = |unix_ms: u64| UNIX_EPOCH + Duration::from_millis(unix_ms.min(LAST_DATE_UNIX_MS));
        let gap = |gap: v1::Gap| Gap {
            position: gap.position,
            began: time(gap.began_unix_ms),
            length: Duration::from_millis(gap.length_ms),
        };
        Self {
            object: ObjectInfo::new(status.object.unwrap_or_default()),
            id: status.id,
            bit_rate: BitRate::from_bits_per_second(status.bits_per_second),
            end: status.end,
            began: time(status.began_unix_ms),
            idle: Duration::from_millis(status.idle_ms),
            has_short_blocks: status.has_short_blocks,
            gap_count: status.gap_count,
            gap_time: Duration::from_millis(status.gap_ms),
            gaps: status.gaps.into_iter().map(gap).collect(),
        }
    }
}

impl Client {
    /// Describes the recording with exactly this key. An object that was not recorded gives [`Error::Invalid`](crate::Error::Invalid).
    pub async fn recording(&self, bucket: &str, key: &str) -> Result<RecordingInfo> {
        Ok(RecordingInfo::new(look_up(&self.connection, bucket, key).await?.recording.unwrap_or_default()))
    }
}

pub(crate) async fn look_up(connection: &Connection, bucket: &str, key: &str) -> Result<v1::GetRecordingResponse> {
    check_name(bucket, key)?;
    get(connection, &v1::GetRecordingRequest { id: 0, bucket: bucket.to_owned(), key: key.to_owned() }, TIMEOUT).await
}

pub(crate) async fn get(
    connection: &Connection,
    request: &v1::GetRecordingRequest,
    time_limit: Duration,
) -> Result<v1::GetRecordingResponse> {
    let call =
        |channel| async move { unless_too_old(RecordingsClient::new(channel).get_recording(request.clone()).await) };
    connection.coordinators.call(time_limit, call).await.map_err(to_error)
}
