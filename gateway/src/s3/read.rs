//! GetObject and HeadObject. `s3s` checks the signature, and the plain path's code does the rest.

use std::net::IpAddr;

use capstan_client::{
    Client, Object,
    internal::{open_in_bucket, part_sizes},
};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header, request::Parts};
use s3s::{S3ErrorCode, S3Result, s3_error};

use super::{
    description::STORAGE_CLASS,
    errors,
    head::{self, Parameters, text},
    header_case, locks,
    signature::Service,
    versions,
};
use crate::{
    body::Body,
    objects::{self, Caller, Objects, Reading, STORED_HEADERS},
    problem::Problem,
    query::Query,
    store::AccessKeys,
    target::Target,
    url,
    viewings::Viewer,
};

pub(super) async fn read(
    client: &Client,
    service: &Service,
    mut request: Parts,
    target: &Target<'_>,
    objects: &Objects,
    peer: IpAddr,
) -> S3Result<Response<Body>> {
    let verify = || service.verify(&request, s3s::Body::empty());
    let (verified, is_unconfirmed) = AccessKeys::with_patience(objects.viewings.patience(), verify()).await;
    let mut signer = match verified? {
        Ok((verified, _)) => verified.key,
        Err(refused) => return Ok(*refused),
    };
    let (bucket, key) = url::parse(&target.path, None)?;
    let (query, parameters) = (Query::parse(request.uri.query())?, head::parameters(&request)?);
    let reading = Reading {
        caller: if head::is_from_program(&request.headers) { Caller::Program } else { Caller::Presigned },
        viewer: Viewer::of(&request.headers, peer, &query),
        query,
        credential: signer.as_ref().map(|signer| signer.access_key.clone().into()),
        can_redirect: false,
    };
    let look_up = reading.look_up(&request, &bucket, &key);
    // A key that the leader has not confirmed lately is good only for a viewing that it has begun.
    let recalled = is_unconfirmed.then(|| objects.viewings.recall(&look_up)).flatten();
    if is_unconfirmed && recalled.is_none() {
        signer = match verify().await? {
            Ok((verified, _)) => verified.key,
            Err(refused) => return Ok(*refused),
        };
    }
    let has_right = |key: &str| signer.as_ref().is_some_and(|signer| signer.may_read_under(&bucket, key));
    let overrides = overrides(&parameters, has_right(&key))?;
    let at_leader = async { Ok(open_in_bucket(client, &bucket, &key).await?) };
    let found = match recalled {
        Some(recalled) => recalled,
        None => objects.viewings.look_up(&look_up, at_leader).await?,
    };
    let version = versions::parse_id(parameters.get("versionId").map(String::as_str))?;
    // rclone asks whether `a` is a file before it copies to the folder `a/`, and takes a refusal for a yes. To a key that
    // is limited to that folder there is no such file, whether or not one is stored.
    let is_own_folder =
        signer.as_ref().is_some_and(|it| it.may_use(&bucket) && it.prefix.strip_suffix('/') == Some(&key));
    let opened =
        versions::choose(client, found, &key, version, has_right).await.map_err(|error| match error.code() {
            S3ErrorCode::AccessDenied if is_own_folder => Problem::NoSuchObject.into(),
            _ => error,
        })?;
    let info = opened.object.info();
    if let Some(number) = parameters.get("partNumber") {
        ask_for_part(&opened.object, number, &mut request.headers).await?;
    }

    quote_tags(&mut request.headers);
    let mut response = objects.send(&request, &opened, reading).await?;
    let (is_whole, headers) = (response.status() == StatusCode::OK, response.headers_mut());
    for (name, value) in overrides {
        match name {
            header::CONTENT_TYPE => objects::describe_type(headers, value.to_str().unwrap_or_default()),
            header::CACHE_CONTROL if headers.contains_key(header::SET_COOKIE) => {}
            name => drop(headers.insert(name, value)),
        }
    }
    if is_whole && text(&request.headers, "x-amz-checksum-mode") == Some("ENABLED") {
        headers.extend(info.checksums.iter().filter_map(objects::stored_header));
    }
    headers.extend(info.metadata.get_key_value(STORAGE_CLASS).and_then(objects::stored_header));
    if versions::has_versioning(&opened.bucket) {
        let id = info.version_id.to_string().try_into().expect("an id is fit for a header");
        headers.insert(versions::VERSION_ID, id);
    }
    if opened.has_right {
        locks::add_headers(headers, info);
    }
    if opened.has_right && !info.tags.is_empty() {
        headers.insert("x-amz-tagging-count", info.tags.len().into());
    }
    if info.parts > 0 && parameters.contains_key("partNumber") {
        headers.insert("x-amz-mp-parts-count", info.parts.into());
    }
    header_case::keep_metadata_in_lower_case(&mut response).await;
    Ok(response)
}

/// The headers that `response-` parameters ask for.
fn overrides(parameters: &Parameters, has_right: bool) -> S3Result<Vec<(HeaderName, HeaderValue)>> {
    let mut overrides = Vec::new();
    for name in STORED_HEADERS.into_iter().chain(["content-type"]) {
        let Some(value) = parameters.get(&format!("response-{name}")) else { continue };
        if !has_right {
            return Err(s3_error!(InvalidRequest, "response-{name} needs a key that may read the bucket"));
        }
        let value =
            value.as_bytes().try_into().map_err(|_| s3_error!(InvalidArgument, "response-{name} is malformed"))?;
        overrides.push((HeaderName::from_static(name), value));
    }
    Ok(overrides)
}

/// Turns a part's number into a range. An object that came in one piece is its own first part.
async fn ask_for_part(object: &Object, number: &str, request: &mut HeaderMap) -> S3Result {
    if request.contains_key(header::RANGE) {
        return Err(s3_error!(InvalidRequest, "give a range or a part's number, not both"));
    }
    let sizes = part_sizes(object).await.map_err(Problem::from)?;
    let Some(number) = number.parse().ok().filter(|number| (1..=sizes.len()).contains(number)) else {
        let message = format!("partNumber must be from 1 to {}", sizes.len());
        return Err(errors::custom("InvalidPartNumber", StatusCode::RANGE_NOT_SATISFIABLE, message));
    };
    let (start, size) = (sizes[..number - 1].iter().sum::<u64>(), sizes[number - 1]);
    if object.info().size > 0 {
        let range = format!("bytes={start}-{}", start + size.max(1) - 1);
        request.insert(header::RANGE, range.try_into().expect("numbers are fit for a header"));
    }
    Ok(())
}

/// Adds quotes to a bare ETag in a condition, since S3 accepts one without them.
pub(super) fn quote_tags(request: &mut HeaderMap) {
    for name in ["if-match", "if-none-match"] {
        let bare = text(request, name).filter(|tag| !tag.contains(['"', '*']));
        if let Some(quoted) = bare.and_then(|tag| format!("\"{tag}\"").try_into().ok()) {
            request.insert(name, quoted);
        }
    }
}
