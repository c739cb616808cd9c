//! The console's calls about buckets, folders and objects. Every answer is one page of bounded size.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use capstan_client::{Access, BitRate, BucketInfo, Client, ObjectInfo, Trash, admin::LinkOptions};
use serde_json::{Value, json};
use tokio::task::spawn_blocking;
use unicode_normalization::UnicodeNormalization;

use super::{blocks, reply::Refusal};
use crate::{
    object_url,
    playable_type::playable_type,
    store::{self, Listing, Page},
    target::PAGE_PREFIX,
};

/// The most entries in one answer.
const PAGE_ENTRIES: u16 = 200;
/// The catalogue has no index of words, so one call of a search reads this many pages of this many keys.
const SEARCH_PAGES: usize = 5;
const SEARCH_PAGE_KEYS: u16 = 1000;
const MAX_SEARCH_BYTES: usize = 200;
const MAX_LINK_SECONDS: u32 = 7 * 24 * 3600;

pub(super) struct Library {
    pub(super) client: Client,
    pub(super) gateway_url: String,
}

impl Library {
    pub(super) async fn buckets(&self) -> Result<Value, Refusal> {
        let describe = |bucket: &BucketInfo| json!({ "name": bucket.name, "is_public": bucket.access == Access::Public, "has_trash": bucket.trash != Trash::Off });
        Ok(self.client.buckets().await?.iter().map(describe).collect())
    }

    pub(super) async fn create_bucket(&self, name: &str, is_public: bool) -> Result<(), Refusal> {
        self.client.create_bucket(name, if is_public { Access::Public } else { Access::Private }).await?;
        Ok(())
    }

    pub(super) async fn folder(&self, bucket: &str, prefix: &str, after: &str) -> Result<Value, Refusal> {
        let Page { items, prefixes, next, .. } = self.page(bucket, prefix, "/", after, PAGE_ENTRIES).await?;
        let objects: Value = items.iter().map(describe_object).collect();
        Ok(json!({ "folders": prefixes, "objects": objects, "next": next }))
    }

    /// Finds the keys under `prefix` whose rest has all the words, in any case. `next` says where to go on.
    pub(super) async fn search(&self, bucket: &str, prefix: &str, words: &str, after: &str) -> Result<Value, Refusal> {
        if words.len() > MAX_SEARCH_BYTES {
            return Err(Refusal::invalid(format!("a search may have up to {MAX_SEARCH_BYTES} bytes")));
        }
        let words = searchable(words);
        let (mut found, mut searched, mut next) = (Vec::new(), 0, Some(after.to_owned()));
        'pages: for _ in 0..SEARCH_PAGES {
            let Some(after) = next.take() else { break };
            let page = self.page(bucket, prefix, "", &after, SEARCH_PAGE_KEYS).await?;
            for object in &page.items {
                searched += 1;
                let rest = searchable(object.key.strip_prefix(prefix).unwrap_or_default());
                if words.split_whitespace().all(|word| rest.contains(word)) {
                    found.push(describe_object(object));
                }
                if found.len() == usize::from(PAGE_ENTRIES) {
                    next = Some(object.key.clone());
                    break 'pages;
                }
            }
            next = page.next;
        }
        Ok(json!({ "folders": [], "objects": found, "searched": searched, "next": next }))
    }

    pub(super) async fn describe(&self, bucket: &str, key: &str) -> Result<Value, Refusal> {
        let (object, is_public) = self.look_up(bucket, key).await?;
        let mut description = describe_object(&object);
        description["is_public"] = is_public.into();
        Ok(description)
    }

    /// A public object's URL needs no signature, and does not expire.
    pub(super) async fn link(&self, bucket: &str, key: &str, seconds: u32) -> Result<Value, Refusal> {
        let (base, options) = (&self.gateway_url, lasting(seconds)?);
        let (object, is_public) = self.look_up(bucket, key).await?;
        // A playlist is no use without its segments. But a link should never open a whole bucket unasked.
        let is_playlist = key.contains('/') && playable_type(&object).to_ascii_lowercase().contains("mpegurl");
        let options = options.whole_folder(is_playlist);
        let url = match is_public {
            true => object_url(base, bucket, key),
            false => self.client.admin().create_link(base, bucket, key, options).await?,
        };
        Ok(json!({ "page": url.replacen(base, &format!("{base}{PAGE_PREFIX}"), 1), "url": url }))
    }

    /// Even a public folder's page needs a link, since strangers may not list a bucket.
    pub(super) async fn folder_link(&self, bucket: &str, prefix: &str, seconds: u32) -> Result<Value, Refusal> {
        if !prefix.is_empty() && !prefix.ends_with('/') {
            return Err(Refusal::invalid("a folder's name ends with a slash"));
        }
        let (base, options) = (format!("{}{PAGE_PREFIX}", self.gateway_url), lasting(seconds)?.whole_folder(true));
        self.client.bucket(bucket).await?;
        Ok(json!({ "page": self.client.admin().create_link(&base, bucket, prefix, options).await? }))
    }

    pub(super) async fn blocks(&self, bucket: &str, key: &str) -> Result<Value, Refusal> {
        let object = self.client.open(bucket, key).await?;
        let blocks = object.blocks().await?;
        let picture = spawn_blocking(move || blocks::picture(&blocks)).await;
        let mut picture = picture.map_err(|_| Refusal::unavailable("it is stopping"))?;
        picture["can_lose"] = object.tolerance().await.ok().flatten().map(|it| it.in_words(false)).into();
        Ok(picture)
    }

    async fn look_up(&self, bucket: &str, key: &str) -> Result<(ObjectInfo, bool), Refusal> {
        let (bucket, object) = tokio::try_join!(self.client.bucket(bucket), self.client.stat(bucket, key))?;
        let is_public = bucket.access_to(&object.key) == Access::Public || object.public;
        Ok((object, is_public))
    }

    async fn page(
        &self,
        bucket: &str,
        prefix: &str,
        delimiter: &str,
        after: &str,
        limit: u16,
    ) -> Result<Page<ObjectInfo>, Refusal> {
        let listing = Listing {
            prefix: prefix.into(),
            delimiter: delimiter.into(),
            after: after.into(),
            limit: limit.into(),
            ..Listing::default()
        };
        Ok(store::list_page(&self.client, bucket, &listing).await?)
    }
}

fn lasting(seconds: u32) -> Result<LinkOptions, Refusal> {
    if !(1..=MAX_LINK_SECONDS).contains(&seconds) {
        return Err(Refusal::invalid("a link may last from a second to 7 days"));
    }
    Ok(LinkOptions::until(SystemTime::now() + Duration::from_secs(seconds.into())))
}

/// Normalises text for a search. A file name from a Mac has its accents as separate characters, and typed text does
/// not.
fn searchable(text: &str) -> String {
    text.to_lowercase().nfc().collect()
}

pub(super) fn describe_object(object: &ObjectInfo) -> Value {
    json!({
        "key": object.key,
        "size": object.size,
        "content_type": playable_type(object),
        "modified_ms": object.modified.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64,
        "duration_ms": object.duration.map(|duration| duration.as_millis() as u64),
        "bits_per_second": object.bit_rate.map(BitRate::bits_per_second),
        "peak_bits_per_second": object.peak_bit_rate.map(BitRate::bits_per_second),
        "copies": object.copies + f64::from(object.extra_copies),
        "layout": object.layout.to_string(),
    })
}
