//! Lists a bucket's objects or multipart uploads one page at a time, with S3's delimiters and markers.

use super::multipart::UploadInfo;
use capstan_client::{
    Client, ObjectInfo, Result,
    internal::{TIMEOUT, connection, object_info},
};
use capstan_proto::{
    limits::MAX_LIST_OBJECTS,
    v1::{self, multiparts_client::MultipartsClient},
};

/// Which page to list.
#[derive(Clone, Debug, Default)]
pub struct Listing {
    /// Only keys that begin with this.
    pub prefix: String,
    /// Keys that have this after the prefix are listed as one common prefix, which ends with it. Empty for none.
    pub delimiter: String,
    /// Only keys and common prefixes that come after this.
    pub after: String,
    /// The most items and common prefixes together. More than 1,000 means 1,000.
    pub limit: u32,
}

/// Items and common prefixes, each in byte order.
#[derive(Clone, Debug)]
pub struct Page<T> {
    /// The items that lie under no common prefix.
    pub items: Vec<T>,
    pub prefixes: Vec<String>,
    /// If there is more: the last key or common prefix, which the next page comes after.
    pub next: Option<String>,
}

impl Listing {
    fn request(&self, bucket: &str) -> v1::ListObjectsRequest {
        let Self { prefix, delimiter, after: start_after, limit } = self.clone();
        let limit = limit.clamp(1, MAX_LIST_OBJECTS);
        v1::ListObjectsRequest { bucket: bucket.to_owned(), prefix, start_after, limit, delimiter }
    }

    fn page<T>(&self, items: Vec<T>, prefixes: Vec<String>, truncated: bool, key: fn(&T) -> &String) -> Page<T> {
        // The leader was still asked for one item, so that a missing bucket is an error.
        if self.limit == 0 {
            return Page { items: Vec::new(), prefixes: Vec::new(), next: None };
        }
        let next = items.last().map(key).max(prefixes.last()).filter(|_| truncated).cloned();
        Page { items, prefixes, next }
    }
}

/// A page of a bucket's objects.
pub async fn list_page(client: &Client, bucket: &str, listing: &Listing) -> Result<Page<ObjectInfo>> {
    let request = &listing.request(bucket);
    let reply =
        connection(client).catalogue(TIMEOUT, |mut rpc| async move { rpc.list_objects(request.clone()).await }).await?;
    let objects = reply.objects.into_iter().map(object_info).collect();
    Ok(listing.page(objects, reply.prefixes, reply.truncated, |object| &object.key))
}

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
