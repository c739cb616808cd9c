//! Access control lists, of which one thing is kept: whether anyone may read.

use capstan_client::{Access, Client};
use capstan_proto::names::excerpt;
use http::HeaderMap;
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{errors::translate, text};

const EVERYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";
/// All keys belong to one account.
const OWNER: &str = "capstan";
const PUBLIC: [&str; 2] = ["public-read", "public-read-write"];
const PRIVATE: [&str; 6] = [
    "private",
    "authenticated-read",
    "aws-exec-read",
    "bucket-owner-read",
    "bucket-owner-full-control",
    "log-delivery-write",
];

pub(super) fn owner() -> Owner {
    Owner { id: Some(OWNER.into()), display_name: Some(OWNER.into()) }
}

/// Whether a request's headers or its policy let anyone read.
pub(super) fn is_public(headers: &HeaderMap, policy: Option<&AccessControlPolicy>) -> S3Result<bool> {
    let canned = text(headers, "x-amz-acl").filter(|name| !name.is_empty()).unwrap_or("private");
    if !PUBLIC.contains(&canned) && !PRIVATE.contains(&canned) {
        return Err(s3_error!(InvalidArgument, "{} is not an ACL; use private or public-read", excerpt(canned)));
    }
    let names_everyone = |name| text(headers, name).is_some_and(|grantees| grantees.contains(EVERYONE));
    let opens = |grant: &Grant| {
        grant.grantee.as_ref().is_some_and(|grantee| grantee.uri.as_deref() == Some(EVERYONE))
            && grant
                .permission
                .as_ref()
                .is_some_and(|it| [Permission::READ, Permission::FULL_CONTROL].contains(&it.as_str()))
    };
    Ok(PUBLIC.contains(&canned)
        || ["x-amz-grant-read", "x-amz-grant-full-control"].into_iter().any(names_everyone)
        || policy.and_then(|policy| policy.grants.as_ref()).is_some_and(|grants| grants.iter().any(opens)))
}

pub(super) fn access(headers: &HeaderMap, policy: Option<&AccessControlPolicy>) -> S3Result<Access> {
    Ok(if is_public(headers, policy)? { Access::Public } else { Access::Private })
}

fn grants(is_public: bool) -> Option<Vec<Grant>> {
    let grant = |kind, id: Option<&str>, uri: Option<&str>, permission| {
        let (id, uri, type_) = (id.map(String::from), uri.map(String::from), Type::from_static(kind));
        let grantee = Grantee { display_name: id.clone(), id, uri, type_, email_address: None };
        Grant { grantee: Some(grantee), permission: Some(Permission::from_static(permission)) }
    };
    let mut grants = vec![grant(Type::CANONICAL_USER, Some(OWNER), None, Permission::FULL_CONTROL)];
    grants.extend(is_public.then(|| grant(Type::GROUP, None, Some(EVERYONE), Permission::READ)));
    Some(grants)
}

pub(super) async fn get_bucket_acl(
    client: &Client,
    request: S3Request<GetBucketAclInput>,
) -> S3Result<GetBucketAclOutput> {
    let bucket = client.bucket(&request.input.bucket).await.map_err(translate)?;
    Ok(GetBucketAclOutput { owner: Some(owner()), grants: grants(bucket.access == Access::Public) })
}

pub(super) async fn put_bucket_acl(
    client: &Client,
    request: S3Request<PutBucketAclInput>,
) -> S3Result<PutBucketAclOutput> {
    let access = access(&request.headers, request.input.access_control_policy.as_ref())?;
    client.set_bucket_access(&request.input.bucket, access).await.map_err(translate)?;
    Ok(Default::default())
}

/// Says who can in fact read the object, which a public bucket decides for all of its own.
pub(super) async fn get_object_acl(
    client: &Client,
    request: S3Request<GetObjectAclInput>,
) -> S3Result<GetObjectAclOutput> {
    let GetObjectAclInput { bucket, key, .. } = &request.input;
    let (bucket, object) = tokio::try_join!(client.bucket(bucket), client.stat(bucket, key)).map_err(translate)?;
    let grants = grants(object.public || bucket.access == Access::Public);
    Ok(GetObjectAclOutput { owner: Some(owner()), grants, ..Default::default() })
}

pub(super) async fn put_object_acl(
    client: &Client,
    request: S3Request<PutObjectAclInput>,
) -> S3Result<PutObjectAclOutput> {
    let PutObjectAclInput { bucket, key, access_control_policy, .. } = &request.input;
    let is_public = is_public(&request.headers, access_control_policy.as_ref())?;
    client.set_object_public(bucket, key, is_public).await.map_err(translate)?;
    Ok(Default::default())
}
