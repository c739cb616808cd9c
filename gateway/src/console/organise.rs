//! The console's calls that rename, copy and delete. The page goes through a selection, and copies or deletes a folder,
//! with many calls, so that it can show progress and be stopped.

use capstan_client::{Client, Error, IfExists};
use capstan_proto::limits::MAX_LIST_OBJECTS;
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::reply::{Arguments, Refusal};
use crate::store::{self, DeleteTarget, Listing};

/// The most copies, and calls on whole folders, in progress at once. Others wait. A copy buffers as much as an upload.
const MAX_LONG_CALLS: usize = 4;

pub(super) struct Organiser {
    client: Client,
    pub(super) long_calls: Semaphore,
}

/// The arguments of a rename or a copy.
struct Names<'a> {
    from: (&'a str, &'a str),
    to: (&'a str, &'a str),
    if_exists: IfExists,
}

impl<'a> Names<'a> {
    fn parse(arguments: &'a Arguments) -> Result<Self, Refusal> {
        Ok(Self {
            from: (arguments.text("bucket"), arguments.text("key")),
            to: (arguments.text("new_bucket"), arguments.text("new_key")),
            if_exists: if arguments.flag("replace")? { IfExists::Replace } else { IfExists::Refuse },
        })
    }
}

impl Organiser {
    pub(super) fn new(client: Client) -> Self {
        Self { client, long_calls: Semaphore::new(MAX_LONG_CALLS) }
    }

    pub(super) async fn rename(&self, arguments: &Arguments) -> Result<(), Refusal> {
        let Names { from, to, if_exists } = Names::parse(arguments)?;
        self.client.rename(from, to, if_exists).await?;
        Ok(())
    }

    /// Takes as long as the folder is large. An empty folder in the way holds nothing to lose, so it is always replaced.
    pub(super) async fn rename_folder(&self, arguments: &Arguments) -> Result<Value, Refusal> {
        let Names { from, to, .. } = Names::parse(arguments)?;
        check_folder(from.1)?;
        let _permit = self.long_calls.acquire().await;
        Ok(json!({ "count": self.client.rename_folder(from, to, IfExists::Replace).await? }))
    }

    /// Takes as long as the object is large.
    pub(super) async fn copy(&self, arguments: &Arguments) -> Result<Value, Refusal> {
        let Names { from, to, if_exists } = Names::parse(arguments)?;
        let _permit = self.long_calls.acquire().await;
        self.client.copy(from, to, if_exists).await?;
        Ok(json!({}))
    }

    /// Deletes a page of a folder's objects, and says whether there are more.
    pub(super) async fn delete_from_folder(&self, bucket: &str, prefix: &str) -> Result<Value, Refusal> {
        check_folder(prefix)?;
        let listing = Listing { prefix: prefix.to_owned(), limit: MAX_LIST_OBJECTS, ..Listing::default() };
        let page = store::list_page(&self.client, bucket, &listing).await?;
        let keys: Vec<_> =
            page.items.into_iter().map(|object| DeleteTarget { key: object.key, ..Default::default() }).collect();
        for outcome in store::delete_many(&self.client, bucket, &keys, Default::default()).await? {
            match outcome {
                // Somebody else removed the object after it was listed.
                Ok(_) | Err(Error::NoSuchObject(_)) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(json!({ "count": keys.len(), "has_more": page.next.is_some() }))
    }
}

/// A missing argument must not stand for the whole bucket.
fn check_folder(prefix: &str) -> Result<(), Refusal> {
    if prefix.ends_with('/') { Ok(()) } else { Err(Refusal::invalid("a folder's name ends with a slash")) }
}
