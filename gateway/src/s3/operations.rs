//! The table of the operations that `s3s` calls, with the right that each needs.

use async_trait::async_trait;
use capstan_client::Client;
use s3s::{S3, S3Request, S3Response, S3Result, dto::*};

use super::{
    absent, acl, attributes, buckets, copy, delete, lifecycle, listing, locks, multipart, notifications, objects,
    policy, signature::Verified, tags, versions,
};

/// What an operation asks of a key. `Read` and `Write` are the strictest, so they are safe for a new operation.
#[derive(Clone, Copy)]
pub(super) enum Right {
    AnyKey,
    /// Any right in the bucket.
    Use,
    /// To read the object that the URL names, or else the whole bucket.
    Read,
    /// To read and change the object that the URL names, or else the whole bucket.
    Write,
    /// To read everything under the parameter `prefix`.
    List,
    /// To store the object, though perhaps not to read it.
    Upload,
    /// To read the object or to store it.
    ReadOrUpload,
    /// To change some objects of the bucket. The keys in the body are checked once it has been read.
    WriteNamed,
    MakeBuckets,
}

pub(super) struct Operations(pub(super) Client);

macro_rules! operations {
    ($($name:ident: $right:ident, $module:ident::$function:ident($input:ty) -> $output:ty;)*) => {
        /// The right that an operation needs, or `None` if it is not implemented.
        pub(super) fn right_for(operation: &str) -> Option<Right> {
            match operation {
                $(stringify!($name) => Some(Right::$right),)*
                _ => None,
            }
        }

        #[async_trait]
        impl S3 for Operations {
            $(async fn $function(&self, mut request: S3Request<$input>) -> S3Result<S3Response<$output>> {
                let verified = request.extensions.remove::<Verified>().expect("the authorizer has seen it");
                (request.headers, request.trailing_headers) = (verified.headers, verified.trailers);
                $module::$function(&self.0, request).await.map(S3Response::new)
            })*
        }
    };
}

operations! {
    ListBuckets: AnyKey, buckets::list_buckets(ListBucketsInput) -> ListBucketsOutput;
    CreateBucket: Use, buckets::create_bucket(CreateBucketInput) -> CreateBucketOutput;
    DeleteBucket: MakeBuckets, buckets::delete_bucket(DeleteBucketInput) -> DeleteBucketOutput;
    HeadBucket: Use, buckets::head_bucket(HeadBucketInput) -> HeadBucketOutput;
    GetBucketLocation: Use, buckets::get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput;
    GetBucketCors: Read, buckets::get_bucket_cors(GetBucketCorsInput) -> GetBucketCorsOutput;
    PutBucketCors: Write, buckets::put_bucket_cors(PutBucketCorsInput) -> PutBucketCorsOutput;
    DeleteBucketCors: Write, buckets::delete_bucket_cors(DeleteBucketCorsInput) -> DeleteBucketCorsOutput;
    GetBucketLifecycleConfiguration: Read, lifecycle::get_bucket_lifecycle_configuration(
        GetBucketLifecycleConfigurationInput) -> GetBucketLifecycleConfigurationOutput;
    PutBucketLifecycleConfiguration: Write, lifecycle::put_bucket_lifecycle_configuration(
        PutBucketLifecycleConfigurationInput) -> PutBucketLifecycleConfigurationOutput;
    DeleteBucketLifecycle: Write,
        lifecycle::delete_bucket_lifecycle(DeleteBucketLifecycleInput) -> DeleteBucketLifecycleOutput;
    GetBucketNotificationConfiguration: Read, notifications::get_bucket_notification_configuration(
        GetBucketNotificationConfigurationInput) -> GetBucketNotificationConfigurationOutput;
    PutBucketNotificationConfiguration: Write, notifications::put_bucket_notification_configuration(
        PutBucketNotificationConfigurationInput) -> PutBucketNotificationConfigurationOutput;

    GetBucketAcl: Read, acl::get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput;
    PutBucketAcl: Write, acl::put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput;
    GetObjectAcl: Read, acl::get_object_acl(GetObjectAclInput) -> GetObjectAclOutput;
    PutObjectAcl: Write, acl::put_object_acl(PutObjectAclInput) -> PutObjectAclOutput;

    GetObjectTagging: Read, tags::get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput;
    PutObjectTagging: Write, tags::put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput;
    DeleteObjectTagging: Write, tags::delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput;
    GetBucketTagging: Read, tags::get_bucket_tagging(GetBucketTaggingInput) -> GetBucketTaggingOutput;
    PutBucketTagging: Write, tags::put_bucket_tagging(PutBucketTaggingInput) -> PutBucketTaggingOutput;
    DeleteBucketTagging: Write, tags::delete_bucket_tagging(DeleteBucketTaggingInput) -> DeleteBucketTaggingOutput;

    GetBucketPolicy: Read, policy::get_bucket_policy(GetBucketPolicyInput) -> GetBucketPolicyOutput;
    PutBucketPolicy: Write, policy::put_bucket_policy(PutBucketPolicyInput) -> PutBucketPolicyOutput;
    DeleteBucketPolicy: Write, policy::delete_bucket_policy(DeleteBucketPolicyInput) -> DeleteBucketPolicyOutput;
    GetBucketPolicyStatus: Read,
        policy::get_bucket_policy_status(GetBucketPolicyStatusInput) -> GetBucketPolicyStatusOutput;

    GetBucketAccelerateConfiguration: Read, absent::get_bucket_accelerate_configuration(
        GetBucketAccelerateConfigurationInput) -> GetBucketAccelerateConfigurationOutput;
    GetBucketEncryption: Read, absent::get_bucket_encryption(GetBucketEncryptionInput) -> GetBucketEncryptionOutput;
    GetBucketLogging: Read, absent::get_bucket_logging(GetBucketLoggingInput) -> GetBucketLoggingOutput;
    GetBucketOwnershipControls: Read,
        absent::get_bucket_ownership_controls(GetBucketOwnershipControlsInput) -> GetBucketOwnershipControlsOutput;
    GetBucketReplication: Read,
        absent::get_bucket_replication(GetBucketReplicationInput) -> GetBucketReplicationOutput;
    GetBucketRequestPayment: Read,
        absent::get_bucket_request_payment(GetBucketRequestPaymentInput) -> GetBucketRequestPaymentOutput;
    GetBucketWebsite: Read, absent::get_bucket_website(GetBucketWebsiteInput) -> GetBucketWebsiteOutput;
    GetPublicAccessBlock: Read,
        absent::get_public_access_block(GetPublicAccessBlockInput) -> GetPublicAccessBlockOutput;

    ListObjects: List, listing::list_objects(ListObjectsInput) -> ListObjectsOutput;
    ListObjectsV2: List, listing::list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output;
    ListMultipartUploads: List,
        listing::list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput;
    ListParts: ReadOrUpload, listing::list_parts(ListPartsInput) -> ListPartsOutput;

    PutObject: Upload, objects::put_object(PutObjectInput) -> PutObjectOutput;
    DeleteObject: Write, delete::delete_object(DeleteObjectInput) -> DeleteObjectOutput;
    DeleteObjects: WriteNamed, delete::delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput;
    GetObjectAttributes: Read,
        attributes::get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput;

    GetBucketVersioning: Read, versions::get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput;
    PutBucketVersioning: Write, versions::put_bucket_versioning(PutBucketVersioningInput) -> PutBucketVersioningOutput;
    ListObjectVersions: List, listing::list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput;
    GetObjectLockConfiguration: Read,
        locks::get_object_lock_configuration(GetObjectLockConfigurationInput) -> GetObjectLockConfigurationOutput;
    PutObjectLockConfiguration: MakeBuckets,
        locks::put_object_lock_configuration(PutObjectLockConfigurationInput) -> PutObjectLockConfigurationOutput;
    GetObjectRetention: Read, locks::get_object_retention(GetObjectRetentionInput) -> GetObjectRetentionOutput;
    PutObjectRetention: Write, locks::put_object_retention(PutObjectRetentionInput) -> PutObjectRetentionOutput;
    GetObjectLegalHold: Read, locks::get_object_legal_hold(GetObjectLegalHoldInput) -> GetObjectLegalHoldOutput;
    PutObjectLegalHold: Write, locks::put_object_legal_hold(PutObjectLegalHoldInput) -> PutObjectLegalHoldOutput;

    CopyObject: Upload, copy::copy_object(CopyObjectInput) -> CopyObjectOutput;
    UploadPartCopy: Upload, copy::upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput;

    CreateMultipartUpload: Upload,
        multipart::create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput;
    UploadPart: Upload, multipart::upload_part(UploadPartInput) -> UploadPartOutput;
    CompleteMultipartUpload: Upload,
        multipart::complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput;
    AbortMultipartUpload: Upload,
        multipart::abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput;
}
