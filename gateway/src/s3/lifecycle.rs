//! S3's operations on a bucket's lifecycle rules. The leader checks what the rules say, and carries them out.

use std::time::{Duration, SystemTime};

use capstan_client::{
    Client,
    internal::{TIMEOUT, call_leader},
};
use capstan_proto::{
    ids::random_id,
    v1::{self, lifecycles_client::LifecyclesClient},
};
use s3s::{S3Error, S3Request, S3Result, dto::*, s3_error};

use super::{errors::translate, routes::not_implemented};

pub(super) async fn get_bucket_lifecycle_configuration(
    client: &Client,
    request: S3Request<GetBucketLifecycleConfigurationInput>,
) -> S3Result<GetBucketLifecycleConfigurationOutput> {
    let request = &v1::GetLifecycleRequest { bucket: request.input.bucket };
    let get = |channel| async move { LifecyclesClient::new(channel).get_lifecycle(request.clone()).await };
    let rules = call_leader(client, TIMEOUT, get).await.map_err(translate)?.rules;
    if rules.is_empty() {
        return Err(s3_error!(NoSuchLifecycleConfiguration, "the bucket has no lifecycle rules"));
    }
    Ok(GetBucketLifecycleConfigurationOutput {
        rules: Some(rules.into_iter().map(to_s3).collect()),
        ..Default::default()
    })
}

pub(super) async fn put_bucket_lifecycle_configuration(
    client: &Client,
    request: S3Request<PutBucketLifecycleConfigurationInput>,
) -> S3Result<PutBucketLifecycleConfigurationOutput> {
    let rules = request.input.lifecycle_configuration.unwrap_or_default().rules;
    if rules.is_empty() {
        return Err(s3_error!(MalformedXML, "give at least one rule, or use DeleteBucketLifecycle"));
    }
    set_rules(client, request.input.bucket, rules.into_iter().map(from_s3).collect::<S3Result<_>>()?).await?;
    Ok(Default::default())
}

pub(super) async fn delete_bucket_lifecycle(
    client: &Client,
    request: S3Request<DeleteBucketLifecycleInput>,
) -> S3Result<DeleteBucketLifecycleOutput> {
    set_rules(client, request.input.bucket, Vec::new()).await?;
    Ok(Default::default())
}

async fn set_rules(client: &Client, bucket: String, rules: Vec<v1::LifecycleRule>) -> S3Result {
    let request = &v1::SetLifecycleRequest { request_id: random_id(), bucket, rules };
    let set = |channel| async move { LifecyclesClient::new(channel).set_lifecycle(request.clone()).await };
    call_leader(client, TIMEOUT, set).await.map(drop).map_err(translate)
}

fn unsigned<T, U: TryFrom<T>>(number: Option<T>) -> S3Result<Option<U>> {
    number.map(U::try_from).transpose().map_err(|_| s3_error!(InvalidArgument, "a rule's numbers cannot be negative"))
}

/// Returns the field that an element must have if it is there at all.
fn required<E, T>(element: Option<&E>, name: &str, field: impl Fn(&E) -> Option<T>) -> S3Result<Option<T>> {
    element.map(|element| field(element).ok_or_else(|| s3_error!(MalformedXML, "a rule lacks {name}"))).transpose()
}

fn unix_ms(date: Timestamp) -> S3Result<u64> {
    let mut text = Vec::new();
    date.format(TimestampFormat::EpochSeconds, &mut text).map_err(S3Error::internal_error)?;
    let seconds = String::from_utf8_lossy(&text).parse::<f64>().ok().filter(|seconds| *seconds >= 0.0);
    seconds
        .map(|seconds| (seconds * 1000.0).round() as u64)
        .ok_or_else(|| s3_error!(InvalidArgument, "the date is before 1970"))
}

/// Returns a filter's conditions as one list, however they were stated.
fn conditions(filter: LifecycleRuleFilter) -> S3Result<LifecycleRuleAndOperator> {
    let LifecycleRuleFilter { and, object_size_greater_than, object_size_less_than, prefix, tag } = filter;
    let given = [
        and.is_some(),
        object_size_greater_than.is_some(),
        object_size_less_than.is_some(),
        prefix.is_some(),
        tag.is_some(),
    ];
    if given.into_iter().filter(|&is_given| is_given).count() > 1 {
        return Err(s3_error!(MalformedXML, "a filter with several conditions must have them all in And"));
    }
    let tags = tag.map(|tag| vec![tag]);
    Ok(and.unwrap_or(LifecycleRuleAndOperator { object_size_greater_than, object_size_less_than, prefix, tags }))
}

fn from_s3(rule: LifecycleRule) -> S3Result<v1::LifecycleRule> {
    let reason = "there is only one storage class, so";
    if rule.transitions.is_some_and(|list| !list.is_empty()) {
        return Err(not_implemented(&format!("{reason} Transition")));
    }
    if rule.noncurrent_version_transitions.is_some_and(|list| !list.is_empty()) {
        return Err(not_implemented(&format!("{reason} NoncurrentVersionTransition")));
    }
    if ![ExpirationStatus::ENABLED, ExpirationStatus::DISABLED].contains(&rule.status.as_str()) {
        return Err(s3_error!(MalformedXML, "a rule's Status must be Enabled or Disabled"));
    }
    // A rule for the whole bucket must say so, with an empty filter or an empty prefix.
    if rule.filter.is_some() == rule.prefix.is_some() {
        return Err(s3_error!(MalformedXML, "a rule needs either a Filter or a Prefix"));
    }
    let filter = conditions(rule.filter.unwrap_or_default())?;
    let mut tags = std::collections::BTreeMap::new();
    for Tag { key, value } in filter.tags.into_iter().flatten() {
        if key.is_none_or(|key| tags.insert(key, value.unwrap_or_default()).is_some()) {
            return Err(s3_error!(InvalidRequest, "each tag of a filter needs a key of its own"));
        }
    }
    let (expiration, old) = (rule.expiration.unwrap_or_default(), rule.noncurrent_version_expiration.as_ref());
    let upload = rule.abort_incomplete_multipart_upload.as_ref();
    Ok(v1::LifecycleRule {
        id: rule.id.unwrap_or_default(),
        disabled: rule.status.as_str() == ExpirationStatus::DISABLED,
        has_bare_prefix: rule.prefix.is_some(),
        prefix: rule.prefix.or(filter.prefix).unwrap_or_default(),
        tags,
        larger_than: unsigned(filter.object_size_greater_than)?,
        smaller_than: unsigned(filter.object_size_less_than)?,
        expire_days: unsigned(expiration.days)?,
        expire_unix_ms: expiration.date.map(unix_ms).transpose()?,
        expire_lone_markers: expiration.expired_object_delete_marker,
        old_version_days: unsigned(required(old, "NoncurrentDays", |it| it.noncurrent_days)?)?,
        old_versions_kept: unsigned(old.and_then(|it| it.newer_noncurrent_versions))?,
        upload_days: unsigned(required(upload, "DaysAfterInitiation", |it| it.days_after_initiation)?)?,
    })
}

fn filter_of(rule: &v1::LifecycleRule) -> LifecycleRuleFilter {
    let [object_size_greater_than, object_size_less_than] =
        [rule.larger_than, rule.smaller_than].map(|size| size.map(|size| size as i64));
    let mut tags: Vec<_> =
        rule.tags.iter().map(|(key, value)| Tag { key: Some(key.clone()), value: Some(value.clone()) }).collect();
    let others = tags.len() + rule.larger_than.iter().chain(&rule.smaller_than).count();
    let prefix = (others == 0 || !rule.prefix.is_empty()).then(|| rule.prefix.clone());
    if others + prefix.iter().len() == 1 {
        return LifecycleRuleFilter {
            and: None,
            object_size_greater_than,
            object_size_less_than,
            prefix,
            tag: tags.pop(),
        };
    }
    let and = LifecycleRuleAndOperator { object_size_greater_than, object_size_less_than, prefix, tags: Some(tags) };
    LifecycleRuleFilter { and: Some(and), ..Default::default() }
}

fn to_s3(rule: v1::LifecycleRule) -> LifecycleRule {
    let signed = |number: Option<u32>| number.map(|number| i32::try_from(number).unwrap_or(i32::MAX));
    let expiration = LifecycleExpiration {
        date: rule.expire_unix_ms.map(|unix_ms| (SystemTime::UNIX_EPOCH + Duration::from_millis(unix_ms)).into()),
        days: signed(rule.expire_days),
        expired_object_delete_marker: rule.expire_lone_markers,
    };
    let old = NoncurrentVersionExpiration {
        newer_noncurrent_versions: signed(rule.old_versions_kept),
        noncurrent_days: signed(rule.old_version_days),
    };
    let upload = AbortIncompleteMultipartUpload { days_after_initiation: signed(rule.upload_days) };
    let status = if rule.disabled { ExpirationStatus::DISABLED } else { ExpirationStatus::ENABLED };
    LifecycleRule {
        filter: (!rule.has_bare_prefix).then(|| filter_of(&rule)),
        prefix: rule.has_bare_prefix.then_some(rule.prefix),
        id: Some(rule.id),
        status: ExpirationStatus::from_static(status),
        expiration: Some(expiration).filter(|it| *it != Default::default()),
        noncurrent_version_expiration: rule.old_version_days.map(|_| old),
        abort_incomplete_multipart_upload: rule.upload_days.map(|_| upload),
        transitions: None,
        noncurrent_version_transitions: None,
    }
}
