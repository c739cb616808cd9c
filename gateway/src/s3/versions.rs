//! S3's versioning: a bucket's setting, and finding the version that a request names.

use std::time::{Duration, UNIX_EPOCH};

use capstan_client::{
    BucketInfo, Client, Error, Object, ObjectInfo, VersionId,
    internal::{object_info, open_in_bucket, open_version, set_versioning, stat_version},
};
use capstan_proto::v1::{self, VersioningState};
use http::{HeaderMap, HeaderValue, header};
use s3s::{S3Error, S3Request, S3Result, dto::*, s3_error};

use super::{errors::translate, routes::not_implemented};
use crate::{objects::Opened, problem::Problem};

pub(super) const VERSION_ID: &str = "x-amz-version-id";

pub(super) async fn get_bucket_versioning(
    client: &Client,
    request: S3Request<GetBucketVersioningInput>,
) -> S3Result<GetBucketVersioningOutput> {
    let status = match client.bucket(&request.input.bucket).await.map_err(translate)?.versioning.state() {
        VersioningState::Off => None,
        VersioningState::Enabled => Some(BucketVersioningStatus::ENABLED),
        VersioningState::Suspended => Some(BucketVersioningStatus::SUSPENDED),
    };
    Ok(GetBucketVersioningOutput { status: status.map(BucketVersioningStatus::from_static), mfa_delete: None })
}

pub(super) async fn put_bucket_versioning(
    client: &Client,
    request: S3Request<PutBucketVersioningInput>,
) -> S3Result<PutBucketVersioningOutput> {
    let PutBucketVersioningInput { bucket, versioning_configuration: asked, .. } = request.input;
    if asked.mfa_delete.is_some_and(|mfa| mfa.as_str() != MFADelete::DISABLED) {
        return Err(not_implemented("MFA delete"));
    }
    let state = match asked.status.as_ref().map(BucketVersioningStatus::as_str) {
        Some(BucketVersioningStatus::ENABLED) => VersioningState::Enabled,
        Some(BucketVersioningStatus::SUSPENDED) => VersioningState::Suspended,
        _ => return Err(s3_error!(MalformedXML, "Status must be Enabled or Suspended")),
    };
    configure(client, v1::SetVersioningRequest { bucket, state: Some(state.into()), ..Default::default() }).await?;
    Ok(Default::default())
}

pub(super) async fn configure(client: &Client, request: v1::SetVersioningRequest) -> S3Result {
    set_versioning(client, request).await.map_err(|error| match error {
        Error::Conflict(cause) => s3_error!(InvalidBucketState, "{cause}"),
        error => translate(error),
    })
}

pub(super) fn parse_id(text: Option<&str>) -> S3Result<Option<VersionId>> {
    text.map(str::parse).transpose().map_err(translate)
}

/// The id to state in the answer to a write. S3 states none for the null version.
pub(super) fn id_of(object: &ObjectInfo) -> Option<String> {
    (object.version_id != VersionId::NULL).then(|| object.version_id.to_string())
}

pub(super) fn has_versioning(bucket: &BucketInfo) -> bool {
    bucket.versioning.state() != VersioningState::Off
}

/// Describes the version with this id, or else the key's object, for a signer who may read it.
pub(super) async fn stat(client: &Client, bucket: &str, key: &str, id: Option<&str>) -> S3Result<ObjectInfo> {
    Ok(open(client, bucket, key, id).await?.info().clone())
}

/// Opens what [`stat`] describes.
pub(super) async fn open(client: &Client, bucket: &str, key: &str, id: Option<&str>) -> S3Result<Object> {
    let found = open_in_bucket(client, bucket, key).await.map_err(translate)?;
    Ok(choose(client, found, key, parse_id(id)?, |_| true).await?.object)
}

/// Opens the version with this id, given what a look-up of the key has found, and checks access as [`Opened::new`]
/// does. What has been deleted or replaced is never public.
pub(super) async fn choose(
    client: &Client,
    (bucket, current): (BucketInfo, Option<Object>),
    key: &str,
    id: Option<VersionId>,
    has_right: impl Fn(&str) -> bool,
) -> S3Result<Opened> {
    let is_current = current.as_ref().is_some_and(|it| id.is_none_or(|id| id == it.info().version_id));
    if is_current || id.is_none() && !(has_right(key) && has_versioning(&bucket)) {
        return Ok(Opened::new(bucket, key, current, has_right)?);
    }
    if !has_right(key) {
        return Err(Problem::Unauthorized.into());
    }
    let found = match has_versioning(&bucket) {
        true => stat_version(client, &bucket.name, key, id).await.map_err(translate)?,
        false => None,
    };
    match found {
        Some(v1::ObjectVersion { object: Some(marker), delete_marker: true, .. }) => {
            Err(marker_error(&marker, id.is_some()))
        }
        Some(v1::ObjectVersion { object: Some(object), .. }) => {
            let object = open_version(client, object_info(object)).map_err(translate)?;
            Ok(Opened { object, bucket, access: capstan_client::Access::Private, has_right: true, link: None })
        }
        _ if id.is_some() => Err(s3_error!(NoSuchVersion, "the key has no such version")),
        _ => Err(Problem::NoSuchObject.into()),
    }
}

fn marker_error(marker: &v1::Object, is_named: bool) -> S3Error {
    let value = |text: String| HeaderValue::try_from(text).expect("ids and dates are fit for a header");
    let mut headers = HeaderMap::new();
    headers.insert("x-amz-delete-marker", HeaderValue::from_static("true"));
    headers.insert(VERSION_ID, value(VersionId(marker.serial).to_string()));
    let mut error = S3Error::from(Problem::NoSuchObject);
    if is_named {
        let modified = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(marker.modified_unix_ms));
        headers.insert(header::LAST_MODIFIED, value(modified));
        headers.insert(header::ALLOW, HeaderValue::from_static("DELETE"));
        error = s3_error!(MethodNotAllowed, "that version is a delete marker");
    }
    error.set_headers(headers);
    error
}
