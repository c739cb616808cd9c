//! Lists a bucket's objects: as a stream for programs, and a page at a time, with S3's delimiters and markers, for gateways.

use std::collections::BTreeMap;

use capstan_proto::{limits::MAX_LIST_OBJECTS, v1};
use futures::{Stream, TryStreamExt, stream};

use crate::{Client, Error, ObjectInfo, Result, leader::TIMEOUT};

/// One thing in a folder.
#[derive(Clone, Debug, PartialEq)]
#[expect(clippy::large_enum_variant, reason = "most entries are objects, so a box would only add an allocation")]
pub enum Entry {
    /// An object that lies directly in the folder.
    Object(ObjectInfo),
    /// A folder inside it. This is the whole prefix of that folder's keys, and ends with a slash.
    Folder(String),
}

impl Entry {
    /// The object's key, or the folder's prefix.
    pub fn key(&self) -> &str {
        match self {
            Self::Object(object) => &object.key,
            Self::Folder(prefix) => prefix,
        }
    }
}

impl Client {
    /// The objects whose keys start with `prefix`, in byte order. Pages are fetched as needed.
    pub fn list(&self, bucket: &str, prefix: &str) -> impl Stream<Item = Result<ObjectInfo>> + Send + Unpin + use<> {
        self.pages(bucket, prefix, "").map_ok(|page| stream::iter(page.items.into_iter().map(Ok))).try_flatten()
    }

    /// The objects and folders that lie directly under `prefix`, which should be empty or end with a slash. They come
    /// in byte order of their keys, and the cost does not depend on how much lies deeper.
    ///
    /// A folder exists while any key starts with its prefix. An empty one is kept as in S3, by an empty object whose key
    /// is the prefix. If there is such an object for `prefix` itself, it is the first entry.
    pub fn list_folder(&self, bucket: &str, prefix: &str) -> impl Stream<Item = Result<Entry>> + Send + Unpin + use<> {
        let in_order = |Page { items, prefixes, .. }| {
            let objects = items.into_iter().map(Entry::Object);
            let mut entries: Vec<_> = objects.chain(prefixes.into_iter().map(Entry::Folder)).collect();
            entries.sort_by(|a, b| a.key().cmp(b.key()));
            stream::iter(entries.into_iter().map(Ok))
        };
        self.pages(bucket, prefix, "/").map_ok(in_order).try_flatten()
    }

    fn pages(
        &self,
        bucket: &str,
        prefix: &str,
        delimiter: &str,
    ) -> impl Stream<Item = Result<Page<ObjectInfo>>> + Send + Unpin + use<> {
        let (prefix, delimiter) = (prefix.to_owned(), delimiter.to_owned());
        let first = Listing { prefix, delimiter, limit: MAX_LIST_OBJECTS, ..Listing::default() };
        let start = (self.clone(), bucket.to_owned(), Some(first));
        Box::pin(stream::try_unfold(start, |(client, bucket, listing)| async move {
            let Some(listing) = listing else { return Ok(None) };
            let page = list_page(&client, &bucket, &listing).await?;
            let next = page.next.clone().map(|after| Listing { after, ..listing });
            Ok::<_, Error>(Some((page, (client, bucket, next))))
        }))
    }
}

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
    /// Leaves out the files' times and modes, which cost the leader a look-up for each object.
    pub omit_file_attributes: bool,
}

/// Items and common prefixes, each in byte order.
#[derive(Clone, Debug)]
pub struct Page<T> {
    /// The items that lie under no common prefix.
    pub items: Vec<T>,
    /// The common prefixes.
    pub prefixes: Vec<String>,
    /// If there is more: the last key or common prefix, which the next page comes after.
    pub next: Option<String>,
}

impl Listing {
    /// The request for this page.
    pub fn request(&self, bucket: &str) -> v1::ListObjectsRequest {
        let Self { prefix, delimiter, after: start_after, limit, omit_file_attributes } = self.clone();
        let limit = limit.clamp(1, MAX_LIST_OBJECTS);
        v1::ListObjectsRequest {
            bucket: bucket.to_owned(),
            prefix,
            start_after,
            limit,
            delimiter,
            omit_file_attributes,
        }
    }

    /// Makes a page of the leader's answer.
    pub fn page<T>(&self, items: Vec<T>, prefixes: Vec<String>, truncated: bool, key: fn(&T) -> &String) -> Page<T> {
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
    let reply = client.catalogue(TIMEOUT, |mut rpc| async move { rpc.list_objects(request.clone()).await }).await?;
    // The leader lists only the metadata that holds a file's attributes, which must not be taken for all of it.
    let describe = |object| ObjectInfo { metadata: BTreeMap::new(), ..ObjectInfo::new(object) };
    let objects = reply.objects.into_iter().map(describe).collect();
    Ok(listing.page(objects, reply.prefixes, reply.truncated, |object| &object.key))
}
