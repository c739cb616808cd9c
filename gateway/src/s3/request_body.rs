//! Carries a request's body to `s3s`, adding the time limits and checks that `s3s` lacks.

use std::{collections::VecDeque, io, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::stream;
use http::Method;
use http_body::Frame;
use http_body_util::StreamBody;
use parking_lot::Mutex;
use s3s::{
    S3Error, S3Result,
    crypto::{Checksum, Sha256},
    s3_error,
};

use super::{
    chunks::Chunks,
    head::{self, text},
    routes::Kind,
    validate::Validated,
    verifier::{BodyVerifier, payload_mismatch},
};
use crate::upload_body::{BodyError, Unread};

/// How long a client may send nothing when the gateway is ready for more.
pub(super) const SILENCE: Duration = Duration::from_secs(20);

/// Why a body was cut off.
pub(super) type Fault = Arc<Mutex<Option<S3Error>>>;

impl From<BodyError> for S3Error {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::Silent(_) | BodyError::TooSlow(_) => s3_error!(RequestTimeout, "{error}"),
            BodyError::CutShort => s3_error!(IncompleteBody, "{error}"),
        }
    }
}

struct CheckedBody {
    unread: Unread,
    chunks: Option<Chunks>,
    digests: Option<Digests>,
    ready: VecDeque<Bytes>,
}

/// The digests that neither `s3s` nor an operation checks. For an XML body `s3s` ignores most digests, and reports a
/// wrong SHA-256 as an internal error.
struct Digests {
    verifier: Option<BodyVerifier>,
    payload: Option<(Sha256, Vec<u8>)>,
}

pub(super) fn open(unread: Unread, validated: &Validated) -> S3Result<(s3s::Body, Fault)> {
    let Validated { request, route, is_payload_checked } = validated;
    let (headers, fault) = (&request.headers, Fault::default());
    let payload = text(headers, "x-amz-content-sha256").unwrap_or_default();
    let chunks = head::is_framed(headers)
        .then(|| Chunks::new(!payload.contains("UNSIGNED"), head::body_bytes(headers).unwrap_or_default()));
    let is_document = route.kind() == Kind::Other && chunks.is_none() && !unread.is_finished();
    let verifier = if is_document {
        let mut headers = headers.clone();
        if request.method == Method::POST && head::parameters(request)?.contains_key("uploadId") {
            // Here a checksum is that of the object to be completed.
            let is_kept = |name: &&http::HeaderName| !name.as_str().contains("-checksum-");
            headers = headers.keys().filter(is_kept).map(|name| (name.clone(), headers[name].clone())).collect();
        }
        Some(BodyVerifier::of_body(&headers, None)?)
    } else {
        None
    };
    let payload = hex_simd::decode_to_vec(payload).ok().filter(|digest| !digest.is_empty());
    let payload = payload.filter(|_| is_document || !is_payload_checked).map(|digest| (Sha256::new(), digest));
    let digests = Digests { verifier, payload };
    if unread.is_finished() {
        return digests.finish().map(|()| (s3s::Body::empty(), fault));
    }
    let body = CheckedBody { unread, chunks, digests: Some(digests), ready: VecDeque::new() };
    let frames = stream::try_unfold((body, fault.clone()), |(mut body, fault)| async move {
        match body.next().await {
            Ok(data) => Ok(data.map(|data| (Frame::data(data), (body, fault)))),
            Err(error) => {
                *fault.lock() = Some(error);
                Err(io::Error::other("the body was refused"))
            }
        }
    });
    Ok((s3s::Body::http_body_unsync(StreamBody::new(frames)), fault))
}

impl CheckedBody {
    async fn next(&mut self) -> S3Result<Option<Bytes>> {
        while self.ready.is_empty() {
            let Some(data) = self.unread.next().await? else {
                self.digests.take().map_or(Ok(()), Digests::finish)?;
                return self.chunks.as_ref().map_or(Ok(()), Chunks::finish).map(|()| None);
            };
            if let Some(digests) = &mut self.digests {
                digests.take(&data)?;
            }
            // The digests are checked before `s3s` gets the last bytes, since it may act on them at once.
            if let Some(digests) = self.digests.take_if(|_| self.unread.is_finished()) {
                digests.finish()?;
            }
            match &mut self.chunks {
                Some(chunks) => chunks.feed(data, &mut self.ready)?,
                None => self.ready.push_back(data),
            }
        }
        Ok(self.ready.pop_front())
    }
}

impl Digests {
    fn take(&mut self, data: &[u8]) -> S3Result {
        if let Some((hasher, _)) = &mut self.payload {
            hasher.update(data);
        }
        self.verifier.as_mut().map_or(Ok(()), |verifier| verifier.take(data))
    }

    fn finish(self) -> S3Result {
        if self.payload.is_some_and(|(hasher, stated)| hasher.finalize()[..] != stated[..]) {
            return Err(payload_mismatch());
        }
        self.verifier.map_or(Ok(()), |verifier| verifier.finish().map(drop))
    }
}
