//! PostObject: an upload by an HTML form, under a policy that a key has signed.
//!
//! `s3s` would hold the whole file in memory, so it has no part in this. The `reader` takes the `fields` from the
//! `parser`, up to the file. Once the `signature` and the `policy` have passed them, the file is stored as it arrives,
//! by the code that stores a PUT. The form chooses its own answer to `success`.

mod fields;
#[cfg(test)]
mod fuzz;
mod parser;
mod policy;
mod reader;
mod signature;
mod success;

use std::time::{Duration, SystemTime};

use capstan_client::Client;
use capstan_proto::names;
use capstan_proto::v1::UploadOrigin;
use http::{HeaderName, Response, request::Parts};
use s3s::{S3Result, s3_error};
use tokio::time::timeout;

use self::{
    policy::Policy,
    reader::{MAX_FIELDS_BYTES, Reader, too_large},
    success::Success,
};
use super::{
    access::{self, Authorizer},
    head::{self, text},
    objects::store_object,
    operations::Right,
    verifier::BodyVerifier,
    versions::{self, VERSION_ID},
};
use crate::{body::Body, objects::stored_header, upload_body::Unread, upload_memory::Progress};

/// The time for all the fields before the file, during which the sender is still unknown.
const FIELDS_TIMEOUT: Duration = Duration::from_secs(20);

pub(super) async fn post_object(
    client: &Client,
    authorizer: &Authorizer,
    request: &Parts,
    bucket: &str,
    body: Unread,
    progress: &Progress,
) -> S3Result<Response<Body>> {
    names::check_bucket(bucket).map_err(|failure| s3_error!(InvalidBucketName, "{}", failure.message))?;
    let mut reader = Reader::new(body, text(&request.headers, "content-type").unwrap_or_default())?;
    let fields = timeout(FIELDS_TIMEOUT, reader.fields()).await;
    let fields = fields.map_err(|_| s3_error!(RequestTimeout, "the form's fields took too long to arrive"))??;

    let (key, signer) = (fields.require("key")?, signature::signer(&fields, &authorizer.keys).await?);
    let policy = Policy::parse(fields.require("policy")?)?;
    policy.check(&fields, bucket, SystemTime::now())?;
    access::require(&signer, Right::Upload, "PostObject", bucket, key)?;
    let (headers, success) = (fields.headers()?, Success::asked_by(&fields)?);
    access::require_for_headers(&signer, &headers, bucket, key)?;
    // The file's own length is known only at its end, but one that is far too long can be refused at once.
    let form_bytes = head::body_bytes(&request.headers);
    if form_bytes.is_some_and(|bytes| bytes.saturating_sub(MAX_FIELDS_BYTES) > *policy.lengths.end()) {
        return Err(too_large(&policy.lengths));
    }

    let _share = authorizer.reserve_memory(form_bytes, progress).await?;
    let verifier = BodyVerifier::with_digests(None, &headers, None)?;
    let stored =
        store_object(client, (bucket, key), UploadOrigin::Form, &headers, verifier, reader.file(policy.lengths))
            .await?;
    let mut response = success.answer(request, bucket, key, &stored.etag);
    response.headers_mut().extend(stored.checksums.iter().filter_map(stored_header));
    let version = versions::id_of(&stored).map(|id| id.try_into().expect("an id is fit for a header"));
    response.headers_mut().extend(version.map(|id| (HeaderName::from_static(VERSION_ID), id)));
    Ok(response)
}
