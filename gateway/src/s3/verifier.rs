//! Counts and hashes a body's bytes on their way into the cluster, and compares them with the length and checksums that
//! the request stated.

use std::{io, pin::Pin};

use base64_simd::STANDARD as BASE64;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use http::{HeaderMap, StatusCode};
use s3s::{
    S3Error, S3Result, StdError, TrailingHeaders,
    checksum::ChecksumHasher,
    crypto::{Checksum, Md5},
    dto::StreamingBlob,
    s3_error,
};
use tokio::io::AsyncRead;
use tokio_util::io::StreamReader;

use super::{
    checksums::{self, Algorithm, checksums_in},
    errors,
    head::{self, text},
};
use crate::store::{Digests, Fields};

pub(super) type Source = BoxStream<'static, S3Result<Bytes>>;

pub(super) struct BodyVerifier {
    /// `None` if only the framing of the body tells where it ends.
    pub(super) expected_bytes: Option<u64>,
    taken_bytes: u64,
    md5: Md5,
    hasher: ChecksumHasher,
    stated_md5: Option<Vec<u8>>,
    stated: Fields,
    /// The checksums that are to follow the body.
    promised: Vec<Algorithm>,
    trailers: Option<TrailingHeaders>,
}

impl BodyVerifier {
    pub(super) fn new(expected_bytes: Option<u64>) -> Self {
        let (md5, hasher, stated, promised) = Default::default();
        Self { expected_bytes, taken_bytes: 0, md5, hasher, stated_md5: None, stated, promised, trailers: None }
    }

    pub(super) fn of_body(headers: &HeaderMap, trailers: Option<TrailingHeaders>) -> S3Result<Self> {
        Self::with_digests(head::expected_bytes(headers), headers, trailers)
    }

    /// Checks the digests that `headers` state, but goes by `length` and not by any length that they state.
    pub(super) fn with_digests(
        length: Option<u64>,
        headers: &HeaderMap,
        trailers: Option<TrailingHeaders>,
    ) -> S3Result<Self> {
        let mut verifier = Self { trailers, ..Self::new(length) };
        if let Some(stated) = headers.get("content-md5") {
            let digest = BASE64.decode_to_vec(stated).ok().filter(|digest| digest.len() == 16);
            verifier.stated_md5 = Some(digest.ok_or_else(|| s3_error!(InvalidDigest, "Content-MD5 is malformed"))?);
        }
        for (name, value) in stated_checksums(headers) {
            verifier.compute(Algorithm::parse(&name)?);
            verifier.stated.insert(name, value);
        }
        for name in text(headers, "x-amz-trailer").into_iter().flat_map(|names| names.split(',')) {
            let algorithm = Algorithm::parse(name.trim())?;
            verifier.compute(algorithm);
            verifier.promised.push(algorithm);
        }
        let named = ["x-amz-sdk-checksum-algorithm", checksums::ALGORITHM].map(|name| text(headers, name));
        for name in named.into_iter().flatten().filter(|name| !name.is_empty()) {
            verifier.compute(Algorithm::parse(name)?);
        }
        Ok(verifier)
    }

    /// Adds a checksum to compute. It must be called before the first bytes are taken.
    pub(super) fn compute(&mut self, algorithm: Algorithm) {
        algorithm.add_to(&mut self.hasher);
    }

    pub(super) fn take(&mut self, data: &[u8]) -> S3Result {
        self.taken_bytes += data.len() as u64;
        if let Some(expected) = self.expected_bytes.filter(|&expected| self.taken_bytes > expected) {
            return Err(s3_error!(IncompleteBody, "the body is longer than the {expected} bytes stated"));
        }
        self.md5.update(data);
        self.hasher.update(data);
        Ok(())
    }

    /// Wraps `source`, so that its bytes are counted and hashed as they are read. Its errors pass through the client
    /// library, and [`errors::translate`] recovers them.
    pub(super) fn watch(&mut self, source: Source) -> Pin<Box<dyn AsyncRead + Send + '_>> {
        let taken = source.map(|data| data.and_then(|data| self.take(&data).map(|()| data)).map_err(io::Error::other));
        Box::pin(StreamReader::new(taken))
    }

    /// Returns the ETag and checksums, or an error if the bytes do not match what was stated.
    pub(super) fn finish(mut self) -> S3Result<Digests> {
        if let Some(expected) = self.expected_bytes.filter(|&expected| self.taken_bytes < expected) {
            return Err(s3_error!(IncompleteBody, "the body has {} bytes of {expected}", self.taken_bytes));
        }
        let (md5, checksums) = (self.md5.finalize(), checksums_in!(self.hasher.finalize()));
        if self.stated_md5.is_some_and(|stated| stated != md5) {
            return Err(s3_error!(BadDigest, "the body does not match its Content-MD5"));
        }
        let trailing = stated_checksums(&self.trailers.take().and_then(|it| it.take()).unwrap_or_default());
        if let Some(missing) = self.promised.iter().find(|algorithm| !trailing.contains_key(&algorithm.header())) {
            return Err(s3_error!(IncompleteBody, "the trailer {} is missing", missing.header()));
        }
        match self.stated.iter().chain(&trailing).find(|(name, value)| checksums.get(*name) != Some(value)) {
            Some((name, _)) => Err(s3_error!(BadDigest, "the body does not match its {name}")),
            None => Ok(Digests { etag: hex(&md5), checksums }),
        }
    }
}

pub(super) fn stated_checksums(headers: &HeaderMap) -> Fields {
    let is_checksum = |name: &str| {
        name.strip_prefix(checksums::PREFIX).is_some_and(|rest| !["algorithm", "mode", "type"].contains(&rest))
    };
    let stated = headers.iter().filter(|(name, _)| is_checksum(name.as_str()));
    stated.map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into())).collect()
}

pub(super) fn hex(digest: &[u8]) -> String {
    hex_simd::encode_to_string(digest, hex_simd::AsciiCase::Lower)
}

/// A request's body, decoded.
pub(super) fn source(body: Option<StreamingBlob>) -> Source {
    body.unwrap_or_else(|| s3s::Body::empty().into()).map_err(explain).boxed()
}

/// Tells `s3s`'s errors apart by their text, since their types are private.
fn explain(error: StdError) -> S3Error {
    match error.to_string() {
        text if text.contains("Sha256Mismatch") => payload_mismatch(),
        text if text.contains("SignatureMismatch") => s3_error!(SignatureDoesNotMatch, "a chunk's signature is wrong"),
        _ => s3_error!(IncompleteBody, "the body is cut short or malformed"),
    }
}

pub(super) fn payload_mismatch() -> S3Error {
    let message = "the body does not match its x-amz-content-sha256".to_owned();
    errors::custom("XAmzContentSHA256Mismatch", StatusCode::BAD_REQUEST, message)
}
