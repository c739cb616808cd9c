//! S3's names for events, the rules that choose among them, and the JSON in which webhooks and watchers get them.

use std::time::{Duration, SystemTime};

use capstan_proto::{
    failure::Failure,
    limits::MAX_KEY_BYTES,
    names::excerpt,
    v1::{EventRule, ObjectEvent},
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

/// An object was uploaded whole, or was undeleted.
pub const PUT: &str = "ObjectCreated:Put";
/// An object was uploaded by a browser's form.
pub const POST: &str = "ObjectCreated:Post";
/// An object was copied, or was renamed to this key.
pub const COPY: &str = "ObjectCreated:Copy";
/// An object was joined from parts.
pub const COMPLETE_MULTIPART: &str = "ObjectCreated:CompleteMultipartUpload";
/// A version was deleted for good, or was renamed to another key.
pub const DELETE: &str = "ObjectRemoved:Delete";
/// An object was deleted, and is kept as an old version.
pub const DELETE_MARKER: &str = "ObjectRemoved:DeleteMarkerCreated";
/// Like [`DELETE`], when the bucket's lifecycle did it.
pub const EXPIRE: &str = "LifecycleExpiration:Delete";
/// Like [`DELETE_MARKER`], when the bucket's lifecycle did it.
pub const EXPIRE_MARKER: &str = "LifecycleExpiration:DeleteMarkerCreated";
const NAMES: [&str; 8] = [PUT, POST, COPY, COMPLETE_MULTIPART, DELETE, DELETE_MARKER, EXPIRE, EXPIRE_MARKER];
/// The patterns that together choose every event.
pub const EVERY_EVENT: [&str; 3] = ["s3:ObjectCreated:*", "s3:ObjectRemoved:*", "s3:LifecycleExpiration:*"];

/// S3 encodes a key as a form's field, but leaves its slashes. Spaces are dealt with separately.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b' ');

fn fits(pattern: &str, name: &str) -> bool {
    let Some(pattern) = pattern.strip_prefix("s3:") else { return false };
    pattern == name || pattern.strip_suffix(":*").is_some_and(|group| name.split(':').next() == Some(group))
}

/// The name by which S3's calls refer to a webhook. Clients expect the form of a queue's ARN.
pub fn arn(webhook: &str) -> String {
    format!("arn:capstan:sqs::{webhook}:webhook")
}

/// The reverse of [`arn`].
pub fn webhook_in(arn: &str) -> Option<&str> {
    arn.strip_prefix("arn:capstan:sqs::")?.strip_suffix(":webhook")
}

/// Whether an event tells of a new object, and not of a removal.
pub fn is_creation(event: &ObjectEvent) -> bool {
    event.name.starts_with("ObjectCreated:")
}

/// Whether a rule chooses an event.
pub fn matches(rule: &EventRule, event: &ObjectEvent) -> bool {
    event.key.starts_with(&rule.prefix)
        && event.key.ends_with(&rule.suffix)
        && rule.events.iter().any(|pattern| fits(pattern, &event.name))
}

/// Refuses a rule that could never choose an event.
pub fn check_rule(rule: &EventRule) -> Result<(), Failure> {
    let complaint = match rule.events.iter().find(|pattern| !NAMES.iter().any(|name| fits(pattern, name))) {
        Some(unknown) => {
            let known = EVERY_EVENT.join(", ");
            format!("the event {} is not supported; use {known} or one of their events", excerpt(unknown))
        }
        None if !(1..=NAMES.len() + EVERY_EVENT.len()).contains(&rule.events.len()) => {
            "name at least one event, and each only once".to_owned()
        }
        None if rule.prefix.len().max(rule.suffix.len()) > MAX_KEY_BYTES => {
            format!("a prefix or a suffix has at most {MAX_KEY_BYTES} bytes")
        }
        None => return Ok(()),
    };
    Err(Failure::invalid(complaint))
}

/// The message in which S3 would send an event. `rule_id` names the rule that chose it.
pub fn to_json(bucket: &str, rule_id: &str, event: &ObjectEvent) -> Value {
    let encode = |key: &str| utf8_percent_encode(key, ESCAPED).to_string().replace(' ', "+");
    let is_creation = is_creation(event);
    let mut object = json!({ "key": encode(&event.key), "sequencer": event.sequencer });
    if is_creation {
        (object["size"], object["eTag"]) = (event.size.into(), event.etag.as_str().into());
    }
    if !event.version_id.is_empty() {
        object["versionId"] = event.version_id.as_str().into();
    }
    if !event.other_key.is_empty() {
        object[if is_creation { "renamedFrom" } else { "renamedTo" }] = encode(&event.other_key).into();
    }
    // The catalogue does not know who asked for a change. The fields are there because receivers' parsers demand them.
    let principal = json!({ "principalId": "capstan" });
    let time = SystemTime::UNIX_EPOCH + Duration::from_millis(event.unix_ms);
    json!({ "Records": [{
        "eventVersion": "2.1",
        "eventSource": "aws:s3",
        "awsRegion": "us-east-1",
        "eventTime": humantime::format_rfc3339_millis(time).to_string(),
        "eventName": event.name,
        "userIdentity": principal,
        "requestParameters": { "sourceIPAddress": "0.0.0.0" },
        "responseElements": { "x-amz-request-id": event.sequencer, "x-amz-id-2": event.sequencer },
        "s3": {
            "s3SchemaVersion": "1.0",
            "configurationId": rule_id,
            "bucket": { "name": bucket, "ownerIdentity": principal, "arn": format!("arn:aws:s3:::{bucket}") },
            "object": object,
        },
    }] })
}
