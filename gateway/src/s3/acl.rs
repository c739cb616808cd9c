//! S3's access control lists. Only one fact of a list is kept: whether anyone may read.

use capstan_client::{Access, Client};
use capstan_proto::names::excerpt;
use http::HeaderMap;
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{errors::translate, head::text, versions};
use crate::store;

const EVERYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";
/// All keys belong to one account.
pub(super) const OWNER: &str = "capstan";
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
    let mut grants = Vec::new();
    for (name, value) in headers {
        let Some(permission) = name.as_str().strip_prefix("x-amz-grant-") else { continue };
        // The value is a list such as `id="capstan", uri="http://..."`.
        for grantee in value.to_str().unwrap_or("?").split(',').filter(|grantee| !grantee.trim().is_empty()) {
            let grantee = grantee.split_once('=').map_or(grantee, |(_, name)| name).trim().trim_matches('"');
            grants.push((grantee, permission.to_ascii_uppercase().replace('-', "_")));
        }
    }
    for Grant { grantee, permission } in policy.iter().flat_map(|policy| policy.grants.iter().flatten()) {
        let grantee = grantee.as_ref().and_then(|it| it.uri.as_ref().or(it.id.as_ref()).or(it.email_address.as_ref()));
        let permission = permission.as_ref().map_or("", Permission::as_str);
        grants.push((grantee.map_or("", String::as_str), permission.to_owned()));
    }
    grants.into_iter().try_fold(PUBLIC.contains(&canned), |is_public, (grantee, permission)| {
        match (grantee, permission.as_str()) {
            (OWNER, _) => Ok(is_public),
            (EVERYONE, Permission::READ | Permission::FULL_CONTROL) => Ok(true),
            _ => {
                let grant = format!("a grant of {} to {}", excerpt(&permission), excerpt(grantee));
                Err(s3_error!(NotImplemented, "{grant} is not implemented; give rights with `capstan key create`"))
            }
        }
    })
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
    client.set_access(&request.input.bucket, access).await.map_err(translate)?;
    Ok(Default::default())
}

/// Reports who can in fact read the object. In a public bucket or under a public prefix that is anyone, whatever
/// the object's own list says.
pub(super) async fn get_object_acl(
    client: &Client,
    request: S3Request<GetObjectAclInput>,
) -> S3Result<GetObjectAclOutput> {
    let GetObjectAclInput { bucket, key, version_id, .. } = &request.input;
    let object = versions::stat(client, bucket, key, version_id.as_deref()).await?;
    let bucket = client.bucket(bucket).await.map_err(translate)?;
    let grants = grants(object.public || bucket.access_to(&object.key) == Access::Public);
    Ok(GetObjectAclOutput { owner: Some(owner()), grants, ..Default::default() })
}

pub(super) async fn put_object_acl(
    client: &Client,
    request: S3Request<PutObjectAclInput>,
) -> S3Result<PutObjectAclOutput> {
    let PutObjectAclInput { bucket, key, version_id, access_control_policy, .. } = &request.input;
    let is_public = is_public(&request.headers, access_control_policy.as_ref())?;
    let mut version = versions::parse_id(version_id.as_deref())?;
    if version.is_some() {
        versions::stat(client, bucket, key, version_id.as_deref()).await?;
        // Without versioning, the only version is the current one, and release 0.1.0 may have to apply the change.
        let bucket = client.bucket(bucket).await.map_err(translate)?;
        version = version.filter(|_| versions::has_versioning(&bucket));
    }
    store::set_object_public(client, bucket, key, version, is_public).await.map_err(translate)?;
    Ok(Default::default())
}
