//! S3's bucket policies, as far as letting anyone read the objects under a prefix.
//!
//! A policy that says anything else is refused, with the name of what it says. To store it and enforce only a part
//! would leave its author believing in a right, or a restriction, that is not there.

use capstan_client::{Access, Client};
use capstan_proto::{
    limits::{MAX_POLICY_BYTES, MAX_PUBLIC_PREFIXES},
    names::excerpt,
};
use s3s::{S3Error, S3Request, S3Result, dto::*, s3_error};
use serde_json::{Map, Value, json};

use super::errors::translate;
use crate::store::{self, BucketPolicy};

const VERSIONS: [&str; 2] = ["2012-10-17", "2008-10-17"];
const ARN_PREFIX: &str = "arn:aws:s3:::";

/// The prefixes that a policy makes public in `bucket`.
pub(super) fn public_prefixes(document: &str, bucket: &str) -> S3Result<Vec<String>> {
    if document.len() > MAX_POLICY_BYTES {
        return Err(s3_error!(MalformedPolicy, "a policy may have at most {MAX_POLICY_BYTES} bytes"));
    }
    let policy = serde_json::from_str(document)
        .map_err(|error| s3_error!(MalformedPolicy, "the policy is not JSON: {error}"))?;
    let policy = elements(&policy, &["Version", "Id", "Statement"])?;
    if policy.get("Version").is_some_and(|version| !VERSIONS.iter().any(|known| version == known)) {
        return Err(s3_error!(MalformedPolicy, "a policy's Version must be {}", VERSIONS.join(" or ")));
    }
    let mut prefixes = Vec::new();
    for statement in list(policy, "Statement")? {
        let statement = elements(statement, &["Sid", "Effect", "Principal", "Action", "Resource"])?;
        let is_anyone = |who: &Value| [json!("*"), json!({ "AWS": "*" }), json!({ "AWS": ["*"] })].contains(who);
        require_all(statement, "Effect", |effect| effect == "Allow")?;
        require_all(statement, "Principal", is_anyone)?;
        require_all(statement, "Action", |action| {
            action.as_str().is_some_and(|it| it.eq_ignore_ascii_case("s3:GetObject"))
        })?;
        for resource in list(statement, "Resource")? {
            prefixes.push(prefix_of(resource, bucket)?);
        }
    }
    prefixes.sort_unstable();
    prefixes.dedup();
    if prefixes.len() > MAX_PUBLIC_PREFIXES {
        return Err(s3_error!(MalformedPolicy, "a policy may make at most {MAX_PUBLIC_PREFIXES} prefixes public"));
    }
    Ok(prefixes)
}

/// The elements of a policy or a statement, if it has none but those that are `known`.
fn elements<'a>(value: &'a Value, known: &[&str]) -> S3Result<&'a Map<String, Value>> {
    let elements = value
        .as_object()
        .ok_or_else(|| s3_error!(MalformedPolicy, "a policy and its statements must be JSON objects"))?;
    match elements.keys().find(|name| !known.contains(&name.as_str())) {
        Some(name) => Err(unsupported("element", &name.as_str().into())),
        None => Ok(elements),
    }
}

/// The values of an element, which may be written as one value or as a list.
fn list<'a>(elements: &'a Map<String, Value>, name: &str) -> S3Result<&'a [Value]> {
    let values = elements.get(name).map(|value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice));
    values.filter(|values| !values.is_empty()).ok_or_else(|| s3_error!(MalformedPolicy, "{name} is missing or empty"))
}

fn require_all(statement: &Map<String, Value>, name: &str, is_supported: impl Fn(&Value) -> bool) -> S3Result {
    list(statement, name)?
        .iter()
        .find(|value| !is_supported(value))
        .map_or(Ok(()), |value| Err(unsupported(name, value)))
}

fn prefix_of(resource: &Value, bucket: &str) -> S3Result<String> {
    let keys = resource.as_str().and_then(|it| it.strip_prefix(ARN_PREFIX)?.strip_prefix(bucket)?.strip_prefix('/'));
    let keys = keys.ok_or_else(|| s3_error!(MalformedPolicy, "a Resource must begin with {ARN_PREFIX}{bucket}/"))?;
    // The others are wildcards and variables, which would make the resource something other than a prefix.
    let prefix = keys.strip_suffix('*').filter(|prefix| !prefix.contains(['*', '?']) && !prefix.contains("${"));
    prefix.map(String::from).ok_or_else(|| unsupported("Resource", resource))
}

fn unsupported(kind: &str, value: &Value) -> S3Error {
    let named = excerpt(&value.as_str().map_or_else(|| value.to_string(), String::from));
    let supported = format!("a policy can only Allow s3:GetObject to * on {ARN_PREFIX}BUCKET/PREFIX*");
    s3_error!(
        NotImplemented,
        "the {kind} {named} is not implemented; {supported}, and `capstan key create` gives other rights"
    )
}

pub(super) async fn put_bucket_policy(
    client: &Client,
    request: S3Request<PutBucketPolicyInput>,
) -> S3Result<PutBucketPolicyOutput> {
    let PutBucketPolicyInput { bucket, policy: document, .. } = request.input;
    let policy = BucketPolicy { public_prefixes: public_prefixes(&document, &bucket)?, document };
    store::set_bucket_properties(client, &bucket, None, Some(policy)).await.map_err(translate)?;
    Ok(Default::default())
}

pub(super) async fn get_bucket_policy(
    client: &Client,
    request: S3Request<GetBucketPolicyInput>,
) -> S3Result<GetBucketPolicyOutput> {
    match store::bucket_properties(client, &request.input.bucket).await.map_err(translate)?.1.document {
        document if document.is_empty() => Err(s3_error!(NoSuchBucketPolicy, "the bucket has no policy")),
        document => Ok(GetBucketPolicyOutput { policy: Some(document) }),
    }
}

pub(super) async fn delete_bucket_policy(
    client: &Client,
    request: S3Request<DeleteBucketPolicyInput>,
) -> S3Result<DeleteBucketPolicyOutput> {
    let none = Some(BucketPolicy::default());
    store::set_bucket_properties(client, &request.input.bucket, None, none).await.map_err(translate)?;
    Ok(Default::default())
}

pub(super) async fn get_bucket_policy_status(
    client: &Client,
    request: S3Request<GetBucketPolicyStatusInput>,
) -> S3Result<GetBucketPolicyStatusOutput> {
    let bucket = client.bucket(&request.input.bucket).await.map_err(translate)?;
    let is_public = Some(bucket.access == Access::Public || !bucket.public_prefixes.is_empty());
    Ok(GetBucketPolicyStatusOutput { policy_status: Some(PolicyStatus { is_public }) })
}
