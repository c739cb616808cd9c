//! S3's operations on buckets and their CORS rules.

use bytes::Bytes;
use capstan_client::{Access, BucketInfo, Client, Error};
use s3s::{
    S3Error, S3Request, S3Result,
    dto::*,
    s3_error,
    xml::{Serialize, Serializer},
};

use super::{acl, errors::translate, locks, signature::signer};
use crate::{cors, store};

/// The region that libraries assume. A request may be signed for any region.
const REGION: &str = "us-east-1";
const MAX_CORS_RULES: usize = 100;
const CORS_METHODS: [&str; 5] = ["GET", "HEAD", "PUT", "POST", "DELETE"];

pub(super) async fn list_buckets(client: &Client, request: S3Request<ListBucketsInput>) -> S3Result<ListBucketsOutput> {
    let ListBucketsInput { prefix, continuation_token, max_buckets, bucket_region } = request.input;
    let mut buckets = client.buckets().await.map_err(translate)?;
    buckets.retain(|BucketInfo { name, .. }| {
        signer(&request.extensions).may_use(name)
            && bucket_region.as_deref().is_none_or(|region| region == REGION)
            && name.starts_with(prefix.as_deref().unwrap_or_default())
            && continuation_token.as_ref().is_none_or(|last| name > last)
    });
    let limit = max_buckets.map_or(usize::MAX, |limit| limit.max(1) as usize);
    let continuation_token = (buckets.len() > limit).then(|| buckets[limit - 1].name.clone());
    let entry =
        |it: BucketInfo| Bucket { name: Some(it.name), creation_date: Some(it.created.into()), bucket_region: None };
    let buckets = Some(buckets.into_iter().take(limit).map(entry).collect());
    Ok(ListBucketsOutput { buckets, continuation_token, prefix, owner: Some(acl::owner()) })
}

pub(super) async fn create_bucket(
    client: &Client,
    request: S3Request<CreateBucketInput>,
) -> S3Result<CreateBucketOutput> {
    let name = &request.input.bucket;
    if request.input.create_bucket_configuration.as_ref().is_some_and(|it| it.bucket.is_some() || it.location.is_some())
    {
        return Err(s3_error!(NotImplemented, "directory buckets are not implemented"));
    }
    let (signer, access) = (signer(&request.extensions), acl::access(&request.headers, None)?);
    let created = CreateBucketOutput { location: Some(format!("/{name}")) };
    if signer.read_only {
        return Err(s3_error!(AccessDenied, "this key may only read"));
    }
    if signer.may_make_buckets() {
        match client.create_bucket(name, access).await {
            Err(Error::BucketExists(_)) => {}
            Ok(_) if request.input.object_lock_enabled_for_bucket == Some(true) => {
                return locks::enable_on_new(client, name).await.map(|()| created);
            }
            outcome => return outcome.map(|_| created).map_err(translate),
        }
    }
    // rclone tries to create its bucket before every upload, so any key that may write there is told that it exists.
    match client.bucket(name).await {
        Ok(bucket) if asks_for_no_change(&request, &bucket, access) => Ok(created),
        Ok(_) => Err(s3_error!(BucketAlreadyOwnedByYou, "the bucket {name} exists already")),
        Err(Error::NoSuchBucket(_)) => Err(s3_error!(AccessDenied, "only a key with no limits may make a bucket")),
        Err(error) => Err(translate(error)),
    }
}

/// In its default region, and only there, S3 lets an owner create a bucket again, and resets the bucket's ACL. A bucket
/// should not become public or private by such an accident, so that succeeds here only if it would change nothing.
fn asks_for_no_change(request: &S3Request<CreateBucketInput>, bucket: &BucketInfo, access: Access) -> bool {
    let CreateBucketInput { create_bucket_configuration, object_lock_enabled_for_bucket, .. } = &request.input;
    let region = create_bucket_configuration.as_ref().and_then(|it| it.location_constraint.as_ref());
    region.is_none_or(|region| ["", REGION].contains(&region.as_str()))
        && access == bucket.access
        && (*object_lock_enabled_for_bucket != Some(true) || bucket.versioning.lock_enabled)
}

pub(super) async fn delete_bucket(
    client: &Client,
    request: S3Request<DeleteBucketInput>,
) -> S3Result<DeleteBucketOutput> {
    client.delete_bucket(&request.input.bucket).await.map_err(translate)?;
    Ok(Default::default())
}

pub(super) async fn head_bucket(client: &Client, request: S3Request<HeadBucketInput>) -> S3Result<HeadBucketOutput> {
    client.bucket(&request.input.bucket).await.map_err(translate)?;
    Ok(HeadBucketOutput { bucket_region: Some(REGION.into()), ..Default::default() })
}

/// An empty answer stands for the default region.
pub(super) async fn get_bucket_location(
    client: &Client,
    request: S3Request<GetBucketLocationInput>,
) -> S3Result<GetBucketLocationOutput> {
    client.bucket(&request.input.bucket).await.map_err(translate)?;
    Ok(Default::default())
}

pub(super) async fn get_bucket_cors(
    client: &Client,
    request: S3Request<GetBucketCorsInput>,
) -> S3Result<GetBucketCorsOutput> {
    let rules = cors::decode(&client.bucket(&request.input.bucket).await.map_err(translate)?.cors);
    let rules =
        rules.ok_or_else(|| s3_error!(NoSuchCORSConfiguration, "the bucket has no rules, so any page may use it"))?;
    Ok(GetBucketCorsOutput { cors_rules: Some(rules) })
}

pub(super) async fn put_bucket_cors(
    client: &Client,
    request: S3Request<PutBucketCorsInput>,
) -> S3Result<PutBucketCorsOutput> {
    let PutBucketCorsInput { bucket, cors_configuration, .. } = &request.input;
    if !(1..=MAX_CORS_RULES).contains(&cors_configuration.cors_rules.len()) {
        return Err(s3_error!(MalformedXML, "give from 1 to {MAX_CORS_RULES} rules"));
    }
    for rule in &cors_configuration.cors_rules {
        if !rule.allowed_methods.iter().all(|method| CORS_METHODS.contains(&method.as_str())) {
            return Err(s3_error!(InvalidRequest, "a rule may allow only {}", CORS_METHODS.join(", ")));
        }
        if rule
            .allowed_origins
            .iter()
            .chain(rule.allowed_headers.iter().flatten())
            .any(|it| it.matches('*').count() > 1)
        {
            return Err(s3_error!(InvalidRequest, "an origin or a header may have only one *"));
        }
    }
    let mut document = Vec::new();
    cors_configuration.serialize(&mut Serializer::new(&mut document)).map_err(S3Error::internal_error)?;
    store::set_bucket_cors(client, bucket, document.into()).await.map_err(translate)?;
    Ok(Default::default())
}

pub(super) async fn delete_bucket_cors(
    client: &Client,
    request: S3Request<DeleteBucketCorsInput>,
) -> S3Result<DeleteBucketCorsOutput> {
    store::set_bucket_cors(client, &request.input.bucket, Bytes::new()).await.map_err(translate)?;
    Ok(Default::default())
}
