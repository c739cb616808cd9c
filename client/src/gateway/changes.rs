//! Describing a bucket.

use capstan_proto::v1;

use crate::{BucketInfo, Client, Result, leader::TIMEOUT};

impl Client {
    /// Describes a bucket.
    pub async fn bucket(&self, name: &str) -> Result<BucketInfo> {
        let request = &v1::StatBucketRequest { name: name.to_owned() };
        let reply = self.catalogue(TIMEOUT, |mut rpc| async move { rpc.stat_bucket(request.clone()).await }).await?;
        Ok(BucketInfo::new(reply.bucket.unwrap_or_default()))
    }
}
