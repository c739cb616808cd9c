//! Answers questions about the features that a bucket can never have, as S3 does for a bucket that does not have them.
//!
//! Tools that describe or import a bucket ask all of these, and give up at `NotImplemented`. Setting any is refused.

use capstan_client::Client;
use http::StatusCode;
use s3s::{S3Request, S3Result, dto::*};

use super::errors::{custom, translate};

macro_rules! answers {
    ($($function:ident($input:ty) -> $output:ty = $answer:expr;)*) => {
        $(pub(super) async fn $function(client: &Client, request: S3Request<$input>) -> S3Result<$output> {
            client.bucket(&request.input.bucket).await.map_err(translate)?;
            $answer
        })*
    };
}

answers! {
    get_bucket_accelerate_configuration(GetBucketAccelerateConfigurationInput)
        -> GetBucketAccelerateConfigurationOutput = Ok(Default::default());
    get_bucket_logging(GetBucketLoggingInput) -> GetBucketLoggingOutput = Ok(Default::default());
    get_bucket_request_payment(GetBucketRequestPaymentInput) -> GetBucketRequestPaymentOutput =
        Ok(GetBucketRequestPaymentOutput { payer: Some(Payer::from_static(Payer::BUCKET_OWNER)) });
    get_bucket_encryption(GetBucketEncryptionInput) -> GetBucketEncryptionOutput =
        not_found("ServerSideEncryptionConfigurationNotFoundError");
    get_bucket_ownership_controls(GetBucketOwnershipControlsInput) -> GetBucketOwnershipControlsOutput =
        not_found("OwnershipControlsNotFoundError");
    get_bucket_replication(GetBucketReplicationInput) -> GetBucketReplicationOutput =
        not_found("ReplicationConfigurationNotFoundError");
    get_bucket_website(GetBucketWebsiteInput) -> GetBucketWebsiteOutput = not_found("NoSuchWebsiteConfiguration");
    get_public_access_block(GetPublicAccessBlockInput) -> GetPublicAccessBlockOutput =
        not_found("NoSuchPublicAccessBlockConfiguration");
}

fn not_found<T>(code: &'static str) -> S3Result<T> {
    Err(custom(code, StatusCode::NOT_FOUND, "no bucket has such a configuration, since it is not implemented".into()))
}
