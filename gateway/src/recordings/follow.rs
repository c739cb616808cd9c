//! Answers a player's GET or HEAD of a recording that is growing.
//!
//! The object's own size covers only its sealed blocks, and ranges within that are served like any other object's. This
//! module serves what goes beyond: a response with no end, or a range in the newest bytes.

use capstan_client::{
    Client, Error, ObjectInfo,
    internal::{LiveCursor, RecordingName},
};
use capstan_proto::v1::LinkInfo;
use futures::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header, request::Parts};

use crate::{
    body::Body,
    link,
    port::Activity,
    problem::Problem,
    range::{self, Selection},
    viewings::{Excerpt, Read, Viewings},
};

/// A range that ends at or after this asks for whatever is still to come. RFC 8673 recommends the number.
const ENDLESS: u64 = (1 << 53) - 1;

/// Marks a response as a part of something that is still changing.
pub(crate) fn forbid_caching(headers: &mut HeaderMap) {
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert("capstan-recording", HeaderValue::from_static("growing"));
    headers.remove(header::EXPIRES);
}

/// The ETag and the size of the earlier state of a recording that `If-Match` names. The AWS CLI downloads in ranges under the
/// ETag that it saw first. Those bytes are still there, so it can finish however the recording has grown.
pub(crate) fn named_prefix<'a>(info: &ObjectInfo, request: &'a HeaderMap) -> Option<(&'a str, u64)> {
    let etag = request.get(header::IF_MATCH).filter(|_| info.recording_id != 0)?.to_str().ok()?.trim_matches('"');
    let size = u64::from_str_radix(etag.rsplit_once('.')?.1, 16).ok().filter(|&size| size <= info.size)?;
    (etag == format!("{:016x}.{size:x}", info.version)).then_some((etag, size))
}

/// Returns `None` if the request is one for the sealed blocks. The caller adds the headers that describe the object.
pub(crate) async fn answer(
    (client, viewings): (&Client, &Viewings),
    request: &Parts,
    asked: Option<&str>,
    (is_from_now, link): (bool, Option<LinkInfo>),
    read: Read<'_>,
) -> Result<Option<Response<Body>>, Problem> {
    let ObjectInfo { bucket, key, size: sealed, recording_id, .. } = read.object.info();
    // Players begin with an open range, and ffmpeg cannot take a reply to it that states no total.
    let asked = asked.filter(|asked| *asked != "bytes=0-" && !is_from_now);
    let wanted = asked.map_or(Selection::Whole, |asked| range::select(asked, u64::MAX));
    let is_endless = match &wanted {
        Selection::Part(range) if range.end > ENDLESS && range.end < u64::MAX => true,
        Selection::Part(range) if range.start < *sealed => return Ok(None),
        Selection::Part(_) | Selection::Unsatisfiable => false,
        Selection::Whole => true,
    };
    let recording = match client.recording(bucket, key).await {
        Ok(recording) if recording.id == *recording_id => recording,
        // Another object has taken the key since it was looked up.
        Ok(_) | Err(Error::Invalid(_)) => return Ok(None),
        Err(error) => return Err(error.into()),
    };
    let (name, first) = (RecordingName::of(&recording), recording.object.trimmed);
    let (size, mut response) = (recording.end - first, Response::<Body>::default());
    let selection = asked.filter(|_| !is_endless).map_or(wanted, |asked| range::select(asked, size));
    let positions = match selection {
        Selection::Unsatisfiable => return Err(Problem::Unsatisfiable { size }),
        Selection::Part(range) if range.start >= ENDLESS => return Err(Problem::Unsatisfiable { size }),
        Selection::Whole if is_from_now => recording.end..u64::MAX,
        Selection::Whole => first..if is_endless { u64::MAX } else { recording.end },
        Selection::Part(range) => {
            let total = if is_endless { "*".to_owned() } else { size.to_string() };
            let stated = format!("bytes {}-{}/{total}", range.start, range.end - 1);
            response
                .headers_mut()
                .insert(header::CONTENT_RANGE, stated.try_into().expect("numbers are fit for a header"));
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            first + range.start..if is_endless { u64::MAX } else { first + range.end }
        }
    };
    let headers = response.headers_mut();
    if is_endless {
        // nginx would hold the bytes back until it had filled a buffer.
        headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
    } else {
        headers.insert(header::CONTENT_LENGTH, (positions.end - positions.start).into());
    }
    headers.insert("capstan-recorded-bytes", size.into());
    if request.method != Method::GET {
        return Ok(Some(response));
    }
    if is_endless {
        let body = viewings.follow(read, Excerpt { name, positions }, is_from_now).await?;
        // The response has no end of its own, and a link must not show what is recorded after its time.
        *response.body_mut() = match link {
            Some(link) => body.until(link::until_invalid(client.clone(), link)),
            None => body,
        };
        response.extensions_mut().insert(Activity::Streaming);
    } else {
        // The newest bytes are in the nodes' memory, so they need no lease.
        let (cursor, end) = (LiveCursor::new(client, name, positions.start, None), positions.end);
        let next =
            move |mut cursor: LiveCursor| async move { Ok(cursor.chunk(end).await?.map(|bytes| (bytes, cursor))) };
        *response.body_mut() = Body::best_effort(stream::try_unfold(cursor, next).boxed()).await?;
    }
    Ok(Some(response))
}
