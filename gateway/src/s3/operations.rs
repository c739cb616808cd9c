//! The table of the operations that `s3s` calls, with the right that each needs.

use async_trait::async_trait;
use capstan_client::Client;
use s3s::{S3, S3Request, S3Response, S3Result, dto::*};

use super::{acl, buckets, copy, listing, multipart, objects, signature::Verified};

/// What an operation asks of a key.
#[derive(Clone, Copy)]
pub(super) enum Right {
    AnyKey,
    Read,
    Write,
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
    CreateBucket: Write, buckets::create_bucket(CreateBucketInput) -> CreateBucketOutput;
    DeleteBucket: MakeBuckets, buckets::delete_bucket(DeleteBucketInput) -> DeleteBucketOutput;
    HeadBucket: Read, buckets::head_bucket(HeadBucketInput) -> HeadBucketOutput;
    GetBucketLocation: Read, buckets::get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput;
    GetBucketVersioning: Read, buckets::get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput;
    GetBucketCors: Read, buckets::get_bucket_cors(GetBucketCorsInput) -> GetBucketCorsOutput;
    PutBucketCors: Write, buckets::put_bucket_cors(PutBucketCorsInput) -> PutBucketCorsOutput;
    DeleteBucketCors: Write, buckets::delete_bucket_cors(DeleteBucketCorsInput) -> DeleteBucketCorsOutput;

    GetBucketAcl: Read, acl::get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput;
    PutBucketAcl: Write, acl::put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput;
    GetObjectAcl: Read, acl::get_object_acl(GetObjectAclInput) -> GetObjectAclOutput;
    PutObjectAcl: Write, acl::put_object_acl(PutObjectAclInput) -> PutObjectAclOutput;

    ListObjects: Read, listing::list_objects(ListObjectsInput) -> ListObjectsOutput;
    ListObjectsV2: Read, listing::list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output;
    ListMultipartUploads: Read,
        listing::list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput;
    ListParts: Read, listing::list_parts(ListPartsInput) -> ListPartsOutput;

    PutObject: Write, objects::put_object(PutObjectInput) -> PutObjectOutput;
    DeleteObject: Write, objects::delete_object(DeleteObjectInput) -> DeleteObjectOutput;
    DeleteObjects: Write, objects::delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput;
    GetObjectTagging: Read, objects::get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput;

    CopyObject: Write, copy::copy_object(CopyObjectInput) -> CopyObjectOutput;
    UploadPartCopy: Write, copy::upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput;

    CreateMultipartUpload: Write,
        multipart::create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput;
    UploadPart: Write, multipart::upload_part(UploadPartInput) -> UploadPartOutput;
    CompleteMultipartUpload: Write,
        multipart::complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput;
    AbortMultipartUpload: Write,
        multipart::abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput;
}
