//! The headers of a packaged title's parts.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use headers::{ETag, HeaderMapExt, IfNoneMatch, IfRange};
use http::{HeaderValue, Method, Response, StatusCode, header, request::Parts};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::names::{LivePart, Name};
use crate::{
    body::Body,
    objects::describe_type,
    problem::Problem,
    range::{self, Selection},
};

pub(super) const PLAYLIST: &str = "application/vnd.apple.mpegurl";
pub(super) const MANIFEST: &str = "application/dash+xml";
pub(super) const JSON: &str = "application/json";
pub(super) const TRANSPORT_STREAM: &str = "video/mp2t";
pub(super) const WEBVTT: &str = "text/vtt; charset=utf-8";

/// A shorter playlist or track of subtitles is not counted, since the number of connections is limited too.
const SHORT_TEXT_BYTES: usize = 256 << 10;
const TEXT_MEMORY_BYTES: usize = 256 << 20;

/// Limits the memory of long playlists and subtitles that clients have yet to take.
pub(super) struct TextMemory(Arc<Semaphore>);

struct CountedText {
    bytes: Bytes,
    _memory: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for CountedText {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl TextMemory {
    pub(super) fn new() -> Self {
        Self(Arc::new(Semaphore::new(TEXT_MEMORY_BYTES)))
    }

    /// The same bytes, which count until the last of them has been dropped.
    fn count(&self, bytes: Bytes) -> Result<Bytes, Problem> {
        if bytes.len() <= SHORT_TEXT_BYTES {
            return Ok(bytes);
        }
        let memory = self.0.clone().try_acquire_many_owned(bytes.len().min(TEXT_MEMORY_BYTES) as u32);
        let _memory = memory.map_err(|_| Problem::NoRoom { retry_after: Duration::from_secs(5) })?;
        Ok(Bytes::from_owner(CountedText { bytes, _memory }))
    }
}

/// A response whose length and body are still to come.
pub(super) struct Reply<'a> {
    request: &'a Parts,
    response: Response<Body>,
    /// Only a part whose bytes never change has one, and only such a part is sent in ranges.
    etag: Option<ETag>,
    text_memory: &'a TextMemory,
}

impl<'a> Reply<'a> {
    pub(super) fn new(request: &'a Parts, name: &Name, is_public: bool, text_memory: &'a TextMemory) -> Self {
        let (mut response, is_fixed) =
            (Response::<Body>::default(), matches!(name, Name::Part(..) | Name::Live(_, LivePart::Segment { .. })));
        // The bytes of a part never change, but the title may be deleted or made private. A cache that kept a master
        // playlist would give many viewers one token.
        let caching = match (is_fixed, is_public) {
            (true, true) => "max-age=3600",
            (true, false) => "private, max-age=3600",
            (false, _) => "no-store",
        };
        response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static(caching));
        let etag = format!("\"{name}\"").parse::<ETag>().ok().filter(|_| is_fixed);
        if let Some(etag) = &etag {
            response.headers_mut().typed_insert(etag.clone());
            response.headers_mut().insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        }
        Self { request, response, etag, text_memory }
    }

    /// Whether the caller says that it has the part already.
    pub(super) fn is_known(&self) -> bool {
        let known = self.request.headers.typed_get::<IfNoneMatch>().zip(self.etag.as_ref());
        known.is_some_and(|(known, etag)| !known.precondition_passes(etag))
    }

    pub(super) fn not_modified(mut self) -> Response<Body> {
        *self.response.status_mut() = StatusCode::NOT_MODIFIED;
        self.response
    }

    /// Chooses what to send of a part that is `length` bytes long, and states that.
    pub(super) fn select(&mut self, length: u64) -> Result<Range<u64>, Problem> {
        let asked = self.request.headers.get(header::RANGE).and_then(|range| range.to_str().ok());
        let is_stale =
            self.request.headers.typed_get::<IfRange>().is_some_and(|it| it.is_modified(self.etag.as_ref(), None));
        let asked = asked.filter(|_| self.etag.is_some() && !is_stale && self.request.method == Method::GET);
        let range = match asked.map_or(Selection::Whole, |asked| range::select(asked, length)) {
            Selection::Whole => 0..length,
            Selection::Part(range) => {
                let stated = format!("bytes {}-{}/{length}", range.start, range.end - 1);
                self.response
                    .headers_mut()
                    .insert(header::CONTENT_RANGE, stated.try_into().expect("numbers are fit for a header"));
                *self.response.status_mut() = StatusCode::PARTIAL_CONTENT;
                range
            }
            Selection::Unsatisfiable => return Err(Problem::Unsatisfiable { size: length }),
        };
        self.response.headers_mut().insert(header::CONTENT_LENGTH, (range.end - range.start).into());
        Ok(range)
    }

    pub(super) fn with_body(mut self, content_type: &str, body: Body) -> Response<Body> {
        describe_type(self.response.headers_mut(), content_type);
        *self.response.body_mut() = body;
        self.response
    }

    pub(super) fn with_bytes(mut self, content_type: &str, bytes: impl Into<Bytes>) -> Result<Response<Body>, Problem> {
        let bytes = self.text_memory.count(bytes.into())?;
        let range = self.select(bytes.len() as u64)?;
        let sent = if self.request.method == Method::GET { range } else { 0..0 };
        Ok(self.with_body(content_type, Body::text(bytes.slice(sent.start as usize..sent.end as usize))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_texts_are_refused_while_unsent_ones_fill_the_memory() {
        let (memory, long) = (TextMemory::new(), Bytes::from(vec![0; TEXT_MEMORY_BYTES / 16]));
        let mut unsent: Vec<_> = (0..16).map(|_| memory.count(long.clone()).unwrap().slice(..1)).collect();
        assert!(memory.count(long.clone()).is_err() && memory.count(long.slice(..SHORT_TEXT_BYTES)).is_ok());
        unsent.pop();
        assert!(memory.count(long).is_ok());
    }
}
