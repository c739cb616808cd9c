//! A form's policy: the signed document that says what may be uploaded, and until when.

use std::{ops::RangeInclusive, time::SystemTime};

use base64_simd::STANDARD as BASE64;
use capstan_proto::names::excerpt;
use s3s::{S3Error, S3Result, s3_error};
use serde::Deserialize;
use serde_json::Value;

use super::fields::Fields;

/// A policy cannot name these, since they are made from it. Version 2 names the access key beside its signature.
const UNCOVERED: [&str; 4] = ["awsaccesskeyid", "policy", "signature", "x-amz-signature"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    expiration: String,
    conditions: Vec<Value>,
}

struct Condition {
    field: String,
    value: String,
    /// Whether the field need only begin with the value.
    is_prefix: bool,
}

pub(super) struct Policy {
    expiration: SystemTime,
    conditions: Vec<Condition>,
    /// The lengths that the file may have.
    pub(super) lengths: RangeInclusive<u64>,
}

impl Policy {
    pub(super) fn parse(encoded: &str) -> S3Result<Self> {
        // Some libraries break Base64 into lines.
        let encoded: String = encoded.split_ascii_whitespace().collect();
        let json = BASE64.decode_to_vec(encoded).map_err(|_| invalid("it is not Base64"))?;
        let document: Document =
            serde_json::from_slice(&json).map_err(|error| invalid(&excerpt(&error.to_string())))?;
        let expiration = humantime::parse_rfc3339(&document.expiration)
            .map_err(|_| invalid("its expiration must be a time in UTC, such as 2030-01-31T12:00:00Z"))?;
        let mut policy = Self { expiration, conditions: Vec::new(), lengths: 0..=u64::MAX };
        for condition in &document.conditions {
            policy
                .add(condition)
                .ok_or_else(|| invalid(&format!("{} is not a condition", excerpt(&condition.to_string()))))?;
        }
        Ok(policy)
    }

    fn add(&mut self, condition: &Value) -> Option<()> {
        if let Some(pairs) = condition.as_object().filter(|pairs| !pairs.is_empty()) {
            return pairs.iter().try_for_each(|(field, value)| self.require(field, value, false));
        }
        let [operator, first, second] = condition.as_array()?.as_slice() else { return None };
        match operator.as_str()?.to_ascii_lowercase().as_str() {
            "eq" => self.require(first.as_str()?.strip_prefix('$')?, second, false),
            "starts-with" => self.require(first.as_str()?.strip_prefix('$')?, second, true),
            "content-length-range" => {
                let bytes = |bound: &Value| bound.as_u64().or_else(|| bound.as_str()?.parse().ok());
                self.lengths = bytes(first)?.max(*self.lengths.start())..=bytes(second)?.min(*self.lengths.end());
                (!self.lengths.is_empty()).then_some(())
            }
            _ => None,
        }
    }

    fn require(&mut self, field: &str, value: &Value, is_prefix: bool) -> Option<()> {
        let value = value.as_str().map(String::from).or_else(|| value.as_u64().map(|number| number.to_string()))?;
        self.conditions.push(Condition { field: field.to_ascii_lowercase(), value, is_prefix });
        Some(())
    }

    /// Checks that the fields meet every condition, and that every field has one. Otherwise whoever has a form could
    /// add a field that makes the object public, or send the form to another bucket.
    pub(super) fn check(&self, fields: &Fields, bucket: &str, now: SystemTime) -> S3Result {
        if now >= self.expiration {
            return Err(s3_error!(AccessDenied, "the form's policy has expired"));
        }
        if fields.get("bucket").is_some_and(|stated| stated != bucket) {
            return Err(s3_error!(AccessDenied, "the field bucket names another bucket than the URL does"));
        }
        for Condition { field, value, is_prefix } in &self.conditions {
            let stated = if field == "bucket" { bucket } else { fields.get(field).unwrap_or_default() };
            let is_met = match (is_prefix, field.as_str()) {
                (false, _) => stated == value,
                // Of several types, a browser goes by the last.
                (true, "content-type") => stated.split(',').all(|one| one.trim_start().starts_with(value)),
                (true, _) => stated.starts_with(value),
            };
            if !is_met {
                let (field, verb, value) =
                    (excerpt(field), if *is_prefix { "begin with" } else { "be" }, excerpt(value));
                return Err(s3_error!(AccessDenied, "the policy requires the field {field} to {verb} {value}"));
            }
        }
        let is_free = |name: &str| UNCOVERED.contains(&name) || name.starts_with("x-ignore-");
        let mut names = fields.0.keys().map(String::as_str).chain(["bucket"]);
        match names.find(|name| !is_free(name) && !self.conditions.iter().any(|it| it.field == *name)) {
            Some(name) => Err(s3_error!(AccessDenied, "the policy has no condition on the field {}", excerpt(name))),
            None => Ok(()),
        }
    }
}

fn invalid(cause: &str) -> S3Error {
    s3_error!(InvalidPolicyDocument, "the form's policy is not valid: {cause}")
}
