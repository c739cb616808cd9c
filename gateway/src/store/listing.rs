//! Lists a bucket's objects or multipart uploads one page at a time, with S3's delimiters and markers.

use super::multipart::UploadInfo;
pub use capstan_client::internal::{Listing, Page, list_page};
use capstan_client::{
    Client, Result,
    internal::{TIMEOUT, connection},
};
use capstan_proto::v1::{self, multiparts_client::MultipartsClient};

/// A page of a bucket's unfinished multipart uploads, by key and then by id. With `after_id` it begins with the
/// later uploads of the key `after`.
pub async fn list_multiparts(
    client: &Client,
    bucket: &str,
    listing: &Listing,
    after_id: Option<u64>,
) -> Result<Page<UploadInfo>> {
    let request = &v1::ListMultipartsRequest { page: Some(listing.request(bucket)), after_id };
    let list = |channel| async move { MultipartsClient::new(channel).list_multiparts(request.clone()).await };
    let reply = connection(client).leader(TIMEOUT, list).await?;
    let uploads = reply.uploads.into_iter().map(UploadInfo::new).collect();
    Ok(listing.page(uploads, reply.prefixes, reply.truncated, |upload| &upload.name.key))
}
