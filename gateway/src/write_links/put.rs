//! Stores an object under a write link. It becomes visible only when the whole body has arrived.

use std::{io, sync::Arc, time::Duration};

use bytes::Bytes;
use capstan_client::internal::{content_type_for, extension, media_type};
use capstan_media::playlist::{Format, MAX_PLAYLIST_BYTES};
use futures::{StreamExt, stream};
use http::{Response, StatusCode, header};
use percent_encoding::percent_decode;
use tokio::time::{Instant, sleep};
use tokio_util::io::StreamReader;

use super::{
    change::{Change, unchanged, with_leader},
    order::Order,
    refusal::Refusal,
};
use crate::{
    body::Body,
    problem::{Problem, text_response},
    store::{self, Description, Digests},
    upload_body::Unread,
    upload_memory::{Progress, Reservation, UploadMemory},
};

/// How long an upload waits for memory. ffmpeg can send hundreds of segments at once, and none of them twice.
const MEMORY_TIMEOUT: Duration = Duration::from_secs(120);
/// The memory of an upload of unknown length, in blocks: two of its own, and as much again for its index or its text.
const FEED_BLOCKS: u64 = 4;
/// An upload of unknown length is a feed once the gateway has waited this long for its bytes, in all.
const FEED_TIME: Duration = Duration::from_secs(2);
/// If there is still no room for another feed after this long, it is refused, before much of it is wasted.
const FEED_TIMEOUT: Duration = Duration::from_secs(10);
const REVOCATION_CHECK_INTERVAL: Duration = Duration::from_secs(5);

/// A request's body.
pub(super) struct Source<'a> {
    pub(super) body: &'a mut Unread,
    pub(super) length: Option<u64>,
    pub(super) progress: Progress,
}

pub(super) async fn put(
    change: &Change<'_>,
    order: &Order,
    memory: &Arc<UploadMemory>,
    source: Source<'_>,
) -> Result<Response<Body>, Refusal> {
    check_head(change, source.length)?;
    // This is how ffmpeg's requests look with `-http_persistent 1`. Browsers state a length, and curl sends no such header.
    let may_have_backlog =
        source.length.is_none() && change.headers.get(header::CONNECTION).is_some_and(|it| it == "keep-alive");
    let ticket = order.enter(&change.link.id, &change.key, change.arrived_at, may_have_backlog)?;
    // This only saves sending the body. The look-up before the commit is what protects an object.
    change.look_up().await?;
    let stated = store::Stated::of_size(source.length);
    let mut pending = with_leader(|| store::begin_object(change.client, &change.bucket, &change.key, stated)).await?;
    let format = Format::of(&change.key, "");
    let bytes = match source.length {
        Some(length) => length.saturating_mul(if format.is_some() { 2 } else { 1 }),
        None => FEED_BLOCKS * u64::from(pending.upload.save_memory()) - 1,
    };
    let share = memory.reserve_within(MEMORY_TIMEOUT, Some(bytes), &source.progress).await;
    let mut receiver = Receiver {
        share: share.ok_or(Refusal::Busy("uploads"))?,
        max_bytes: change.rights.max_bytes.unwrap_or(u64::MAX),
        received_bytes: 0,
        waited: Duration::ZERO,
        playlist: format.map(|_| Vec::new()),
        source,
    };
    let pieces = stream::try_unfold(&mut receiver, |receiver| async move {
        io::Result::Ok(receiver.next().await.map_err(io::Error::other)?.map(|piece| (piece, receiver)))
    });
    tokio::select! {
        written = pending.upload.write_all(StreamReader::new(pieces.fuse())) => written?,
        () = until_revoked(change) => return Err(Problem::RevokedLink.into()),
    }

    // The memory goes back before the wait, since the uploads that are waited for may need it.
    let Receiver { share, playlist, source: Source { length, .. }, received_bytes, .. } = receiver;
    let text = String::from(percent_decode(&playlist.unwrap_or_default()).decode_utf8_lossy());
    let named = ticket.after(move |key| format.is_some_and(|format| may_name(format, &text, key)));
    drop(share);
    named.await?;
    let commit = async {
        let found = change.look_up().await?;
        // ffmpeg sends an empty body when it fails to start. A proxy may have given that a length.
        if received_bytes == 0 && (length.is_none() || found.as_ref().is_some_and(|object| object.size > 0)) {
            return Err(Refusal::Empty);
        }
        let content_type = Some(passive_type(&change.key).to_owned());
        let description = Description { content_type, metadata: change.metadata(), ..Description::default() };
        let stored = pending.commit(description, Digests::default(), unchanged(found.as_ref())).await?;
        let status = if found.is_some() { StatusCode::OK } else { StatusCode::CREATED };
        let mut response = text_response(status, &format!("stored {} bytes", stored.size));
        response.headers_mut().extend(format!("\"{}\"", stored.etag).parse().ok().map(|etag| (header::ETAG, etag)));
        Ok(response)
    };
    ticket.commit(commit).await
}

pub(super) fn check_head(change: &Change<'_>, length: Option<u64>) -> Result<(), Refusal> {
    // With either of these, the body is not the file.
    if change.headers.contains_key(header::CONTENT_RANGE) {
        return Err(Refusal::Unsupported("Content-Range"));
    }
    if change.headers.get(header::CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
        return Err(Refusal::Unsupported("Content-Encoding"));
    }
    match change.rights.max_bytes.zip(length) {
        Some((max_bytes, length)) if length > max_bytes => Err(Refusal::TooLarge(max_bytes)),
        _ => Ok(()),
    }
}

/// An upload goes on while there is no leader to ask.
pub(super) async fn until_revoked(change: &Change<'_>) {
    loop {
        sleep(REVOCATION_CHECK_INTERVAL).await;
        if matches!(change.is_revoked().await, Ok(true)) {
            return;
        }
    }
}

/// Takes the pieces of a body, within the link's limit on size and the gateway's on feeds.
struct Receiver<'a> {
    source: Source<'a>,
    share: Reservation,
    max_bytes: u64,
    received_bytes: u64,
    waited: Duration,
    /// The start of the body, if it is a playlist.
    playlist: Option<Vec<u8>>,
}

impl Receiver<'_> {
    async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        let began = Instant::now();
        let Some(piece) = self.source.body.next().await? else { return Ok(None) };
        self.waited += began.elapsed();
        self.received_bytes += piece.len() as u64;
        if self.received_bytes > self.max_bytes {
            return Err(Refusal::TooLarge(self.max_bytes));
        }
        let is_feed = self.source.length.is_none() && self.waited > FEED_TIME;
        if is_feed && !self.share.keep_for_feed() && self.waited > FEED_TIMEOUT {
            return Err(Refusal::Busy("live feeds"));
        }
        if let Some(playlist) = &mut self.playlist {
            playlist.extend_from_slice(&piece[..piece.len().min(MAX_PLAYLIST_BYTES - playlist.len())]);
        }
        Ok(Some(piece))
    }
}

/// Whether a playlist may name the object with this key. It waits for those objects only, since an endless feed may be
/// arriving under the same link. A DASH manifest has templates for its numbers, so only the start of a name is looked for.
fn may_name(format: Format, playlist: &str, key: &str) -> bool {
    let name = key.rsplit('/').next().unwrap_or(key);
    match format {
        Format::Hls => playlist.contains(name),
        Format::Dash => playlist.contains(name.split(|c: char| c.is_ascii_digit()).next().unwrap_or(name)),
    }
}

/// The type that a key's extension suggests, if a browser can only show or play that. The sender's own word is not taken.
pub(super) fn passive_type(key: &str) -> &'static str {
    let suggested = content_type_for(key);
    let is_picture = suggested.starts_with("image/") && !suggested.contains("xml");
    let is_passive = media_type(&extension(key)).is_some() || is_picture || suggested == "text/plain";
    if is_passive { suggested } else { "application/octet-stream" }
}
