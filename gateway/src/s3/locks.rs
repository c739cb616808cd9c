//! S3's object lock: a bucket's configuration, and a version's retention and legal hold. The catalogue enforces them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use capstan_client::{
    BucketInfo, Client, ObjectInfo,
    internal::{TIMEOUT, call_versions, connection},
};
use capstan_proto::{
    ids::random_id,
    limits::MAX_RETENTION_YEARS,
    v1::{self, RetentionMode, VersioningState, versions_client::VersionsClient},
};
use http::{Extensions, HeaderMap, HeaderValue, StatusCode};
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    errors::{custom, translate},
    signature::signer,
    versions,
};

const MODE: &str = "x-amz-object-lock-mode";
const UNTIL: &str = "x-amz-object-lock-retain-until-date";
const LEGAL_HOLD: &str = "x-amz-object-lock-legal-hold";
const MODES: [(&str, RetentionMode); 2] =
    [("GOVERNANCE", RetentionMode::Governance), ("COMPLIANCE", RetentionMode::Compliance)];

fn parse_mode(name: &str) -> Option<RetentionMode> {
    MODES.iter().find(|(known, _)| *known == name).map(|(_, mode)| *mode)
}

fn mode_name(mode: RetentionMode) -> Option<&'static str> {
    MODES.iter().find(|(_, known)| *known == mode).map(|(name, _)| *name)
}

fn parse_hold(status: &str) -> Option<bool> {
    [true, false].into_iter().find(|&is_held| hold_name(is_held) == status)
}

fn hold_name(is_held: bool) -> &'static str {
    if is_held { ObjectLockLegalHoldStatus::ON } else { ObjectLockLegalHoldStatus::OFF }
}

fn retention(mode: RetentionMode, until: Timestamp) -> S3Result<v1::Retention> {
    let mut text = Vec::new();
    let until = until
        .format(TimestampFormat::EpochSeconds, &mut text)
        .ok()
        .and_then(|()| Duration::try_from_secs_f64(str::from_utf8(&text).ok()?.parse().ok()?).ok());
    match until.filter(|&until| UNIX_EPOCH + until > SystemTime::now()) {
        Some(until) => {
            Ok(v1::Retention { mode: mode.into(), until_unix_ms: (until.as_secs_f64() * 1000.0).round() as u64 })
        }
        None => Err(s3_error!(InvalidArgument, "the date until which an object is retained must be in the future")),
    }
}

fn until(retention: v1::Retention) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(retention.until_unix_ms)
}

/// Whether a request asks to bypass governance and its key may. Tools ask as a matter of course, so a key that may not
/// is refused only by a lock.
pub(super) fn bypasses(asked: Option<bool>, extensions: &Extensions) -> bool {
    asked == Some(true) && signer(extensions).may_make_buckets()
}

/// Reads the lock that a write's headers ask for. The bucket is checked now, so that no film is sent in vain, and
/// because a leader of release 0.1.0 would ignore the lock.
pub(super) async fn stated(client: &Client, bucket: &str, headers: &HeaderMap) -> S3Result<Option<v1::ObjectLock>> {
    let value = |name| headers.get(name).map(|it| it.to_str().unwrap_or("?")).filter(|it| !it.is_empty());
    let retention = match (value(MODE), value(UNTIL)) {
        (None, None) => None,
        (Some(mode), Some(date)) => {
            let mode = parse_mode(mode).ok_or_else(|| s3_error!(InvalidArgument, "{MODE} is not a known mode"))?;
            let date = Timestamp::parse(TimestampFormat::DateTime, date);
            Some(retention(mode, date.map_err(|_| s3_error!(InvalidArgument, "{UNTIL} must be an ISO 8601 date"))?)?)
        }
        _ => return Err(s3_error!(InvalidArgument, "{MODE} and {UNTIL} must be given together")),
    };
    let unknown = || s3_error!(InvalidArgument, "{LEGAL_HOLD} must be ON or OFF");
    let legal_hold = value(LEGAL_HOLD).map(|status| parse_hold(status).ok_or_else(unknown)).transpose()?;
    if retention.is_none() && legal_hold.is_none() {
        return Ok(None);
    }
    require_enabled(client, bucket).await.map(|()| Some(v1::ObjectLock { retention, legal_hold }))
}

/// States a version's lock in the answer to a read.
pub(super) fn add_headers(headers: &mut HeaderMap, object: &ObjectInfo) {
    let v1::ObjectLock { retention, legal_hold } = object.lock.unwrap_or_default();
    if let Some((mode, retention)) = retention.and_then(|it| Some((mode_name(it.mode())?, it))) {
        let date = humantime::format_rfc3339_millis(until(retention)).to_string();
        headers.insert(MODE, HeaderValue::from_static(mode));
        headers.insert(UNTIL, date.try_into().expect("a date is fit for a header"));
    }
    if let Some(is_held) = legal_hold {
        headers.insert(LEGAL_HOLD, HeaderValue::from_static(hold_name(is_held)));
    }
}

async fn require_enabled(client: &Client, bucket: &str) -> S3Result {
    match client.bucket(bucket).await.map_err(translate)? {
        BucketInfo { versioning, .. } if versioning.lock_enabled => Ok(()),
        _ => Err(s3_error!(InvalidRequest, "the bucket {bucket} does not have object lock enabled")),
    }
}

/// Enables versioning and locks on a bucket that has just been made, or else removes it again.
pub(super) async fn enable_on_new(client: &Client, bucket: &str) -> S3Result {
    let request = v1::SetVersioningRequest {
        bucket: bucket.to_owned(),
        state: Some(VersioningState::Enabled.into()),
        default_retention: Some(Default::default()),
        ..Default::default()
    };
    let outcome = versions::configure(client, request).await;
    if outcome.is_err()
        && let Err(error) = client.delete_bucket(bucket).await
    {
        tracing::warn!(bucket, %error, "a new bucket may lack the object lock that was asked for");
    }
    outcome
}

pub(super) async fn get_object_lock_configuration(
    client: &Client,
    request: S3Request<GetObjectLockConfigurationInput>,
) -> S3Result<GetObjectLockConfigurationOutput> {
    let versioning = client.bucket(&request.input.bucket).await.map_err(translate)?.versioning;
    if !versioning.lock_enabled {
        return Err(s3_error!(ObjectLockConfigurationNotFoundError, "the bucket does not have object lock enabled"));
    }
    let rule = versioning.default_retention.map(|rule| {
        let [days, years] = [rule.days, rule.years].map(|count| (count > 0).then_some(count as i32));
        let mode = mode_name(rule.mode()).map(ObjectLockRetentionMode::from_static);
        ObjectLockRule { default_retention: Some(DefaultRetention { days, mode, years }) }
    });
    let object_lock_enabled = Some(ObjectLockEnabled::from_static(ObjectLockEnabled::ENABLED));
    let object_lock_configuration = Some(ObjectLockConfiguration { object_lock_enabled, rule });
    Ok(GetObjectLockConfigurationOutput { object_lock_configuration })
}

pub(super) async fn put_object_lock_configuration(
    client: &Client,
    request: S3Request<PutObjectLockConfigurationInput>,
) -> S3Result<PutObjectLockConfigurationOutput> {
    let PutObjectLockConfigurationInput { bucket, object_lock_configuration, .. } = request.input;
    let ObjectLockConfiguration { object_lock_enabled, rule } = object_lock_configuration.unwrap_or_default();
    if object_lock_enabled.is_none_or(|enabled| enabled.as_str() != ObjectLockEnabled::ENABLED) {
        return Err(s3_error!(MalformedXML, "ObjectLockEnabled must be Enabled"));
    }
    let rule = rule.map(|rule| default_retention(rule.default_retention.unwrap_or_default())).transpose()?;
    let default_retention = Some(rule.unwrap_or_default());
    versions::configure(client, v1::SetVersioningRequest { bucket, default_retention, ..Default::default() }).await?;
    Ok(Default::default())
}

fn default_retention(DefaultRetention { days, mode, years }: DefaultRetention) -> S3Result<v1::DefaultRetention> {
    let mode = mode.and_then(|mode| parse_mode(mode.as_str())).filter(|_| days.is_some() != years.is_some());
    let mode =
        mode.ok_or_else(|| s3_error!(MalformedXML, "give GOVERNANCE or COMPLIANCE, and either Days or Years"))?;
    let count = |stated: Option<i32>, most: u32| {
        let Some(stated) = stated else { return Ok(0) };
        u32::try_from(stated).ok().filter(|count| (1..=most).contains(count)).ok_or_else(|| {
            let message = format!("a default retention lasts from 1 day to {MAX_RETENTION_YEARS} years");
            custom("InvalidRetentionPeriod", StatusCode::BAD_REQUEST, message)
        })
    };
    let (days, years) = (count(days, MAX_RETENTION_YEARS * 365)?, count(years, MAX_RETENTION_YEARS)?);
    Ok(v1::DefaultRetention { mode: mode.into(), days, years })
}

async fn find(client: &Client, bucket: &str, key: &str, id: Option<&str>) -> S3Result<ObjectInfo> {
    require_enabled(client, bucket).await?;
    versions::stat(client, bucket, key, id).await
}

async fn set(client: &Client, object: ObjectInfo, lock: v1::ObjectLock, bypass_governance: bool) -> S3Result {
    let request = &v1::SetLockRequest {
        request_id: random_id(),
        name: Some(v1::ObjectName { bucket: object.bucket, key: object.key }),
        serial: Some(object.version_id.0),
        lock: Some(lock),
        bypass_governance,
    };
    let set = |mut rpc: VersionsClient<_>| async move { rpc.set_lock(request.clone()).await };
    call_versions(&connection(client).coordinators, TIMEOUT, set).await.map(drop).map_err(translate)
}

pub(super) async fn get_object_retention(
    client: &Client,
    request: S3Request<GetObjectRetentionInput>,
) -> S3Result<GetObjectRetentionOutput> {
    let GetObjectRetentionInput { bucket, key, version_id, .. } = &request.input;
    let found = find(client, bucket, key, version_id.as_deref()).await?.lock.and_then(|lock| lock.retention);
    let found = found.ok_or_else(|| s3_error!(NoSuchObjectLockConfiguration, "the object has no retention"))?;
    let mode = mode_name(found.mode()).map(ObjectLockRetentionMode::from_static);
    let retention = Some(ObjectLockRetention { mode, retain_until_date: Some(until(found).into()) });
    Ok(GetObjectRetentionOutput { retention })
}

pub(super) async fn put_object_retention(
    client: &Client,
    request: S3Request<PutObjectRetentionInput>,
) -> S3Result<PutObjectRetentionOutput> {
    let PutObjectRetentionInput { bucket, key, version_id, retention: asked, bypass_governance_retention, .. } =
        request.input;
    let object = find(client, &bucket, &key, version_id.as_deref()).await?;
    let ObjectLockRetention { mode, retain_until_date } = asked.unwrap_or_default();
    let retention = Some(match (mode.map(|mode| parse_mode(mode.as_str())), retain_until_date) {
        (None, None) => v1::Retention::default(),
        (Some(Some(mode)), Some(date)) => retention(mode, date)?,
        _ => return Err(s3_error!(MalformedXML, "give GOVERNANCE or COMPLIANCE with a RetainUntilDate, or neither")),
    });
    let bypass = bypasses(bypass_governance_retention, &request.extensions);
    set(client, object, v1::ObjectLock { retention, legal_hold: None }, bypass).await.map(|()| Default::default())
}

pub(super) async fn get_object_legal_hold(
    client: &Client,
    request: S3Request<GetObjectLegalHoldInput>,
) -> S3Result<GetObjectLegalHoldOutput> {
    let GetObjectLegalHoldInput { bucket, key, version_id, .. } = &request.input;
    let is_held = find(client, bucket, key, version_id.as_deref()).await?.lock.and_then(|lock| lock.legal_hold);
    let is_held =
        is_held.ok_or_else(|| s3_error!(NoSuchObjectLockConfiguration, "the object has had no legal hold"))?;
    let status = Some(ObjectLockLegalHoldStatus::from_static(hold_name(is_held)));
    Ok(GetObjectLegalHoldOutput { legal_hold: Some(ObjectLockLegalHold { status }) })
}

pub(super) async fn put_object_legal_hold(
    client: &Client,
    request: S3Request<PutObjectLegalHoldInput>,
) -> S3Result<PutObjectLegalHoldOutput> {
    let PutObjectLegalHoldInput { bucket, key, version_id, legal_hold, .. } = request.input;
    let object = find(client, &bucket, &key, version_id.as_deref()).await?;
    let is_held = legal_hold.and_then(|hold| parse_hold(hold.status?.as_str()));
    let legal_hold = Some(is_held.ok_or_else(|| s3_error!(MalformedXML, "Status must be ON or OFF"))?);
    set(client, object, v1::ObjectLock { retention: None, legal_hold }, false).await.map(|()| Default::default())
}
