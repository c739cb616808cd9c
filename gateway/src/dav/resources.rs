//! Finds the object or the folder that has a name, and lists a folder's members.

use capstan_client::{Client, Entry, internal::open_in_bucket};
use capstan_proto::{limits::MAX_KEY_BYTES, names::other_spellings};
use capstan_rpc::signed_url::DAV_PREFIX;
use futures::{StreamExt, TryStreamExt, future, stream, stream::BoxStream};

use super::{
    credentials::Identity,
    multistatus::{Member, Resource},
    place::{Covered, Name},
    refusal::Refusal,
};
use crate::{
    objects::Opened,
    problem::Problem,
    store::{Listing, list_page},
};

/// Nothing is listed until this is polled, and then one page at a time.
pub(super) type Members = BoxStream<'static, capstan_client::Result<Member>>;

/// What a caller has shown. A link has been checked.
pub(super) enum Rights {
    Of(Identity),
    Link(Covered),
}

/// The gateway's root holds only the way to the buckets.
pub(super) fn of_server() -> Members {
    stream::iter([Ok((DAV_PREFIX.trim_start_matches('/').to_owned(), Resource::Folder))]).boxed()
}

pub(super) fn buckets(client: &Client, identity: Identity) -> Result<Members, Refusal> {
    if matches!(identity, Identity::Stranger) {
        return Err(identity.explain(Problem::Unauthorized));
    }
    let client = client.clone();
    let list = async move {
        let names = client.buckets().await?.into_iter().map(|bucket| bucket.name);
        let readable = names.filter(move |name| identity.readable_prefix(name).is_some());
        capstan_client::Result::Ok(stream::iter(readable.map(|name| Ok((name, Resource::Folder)))))
    };
    Ok(stream::once(list).try_flatten().boxed())
}

/// An object comes before a folder of the same name. As over plain HTTP, anyone may see a public object, but nobody may
/// list a folder, or learn that there is one, without a right to it.
pub(super) async fn find(client: &Client, name: &Name, rights: Rights) -> Result<(Resource, Members), Refusal> {
    let has_right = |key: &str| match &rights {
        Rights::Of(identity) => identity.may_read_under(&name.bucket, key),
        Rights::Link(_) => true,
    };
    // A link's folder may be empty, as it is before a recording begins.
    let is_links_own = matches!(rights, Rights::Link(Covered::OwnFolder));
    if !name.is_folder() && !is_links_own {
        let (bucket, object) = open_in_bucket(client, &name.bucket, &name.key).await?;
        if let Ok(Opened { object, .. }) = Opened::new(bucket, &name.key, object, has_right) {
            return Ok((Resource::Object(Box::new(object.info().clone())), stream::empty().boxed()));
        }
    }
    let folder = name.as_folder();
    match &rights {
        Rights::Of(identity) if !has_right(&folder) => {
            let own = identity.readable_prefix(&name.bucket).filter(|own| own.starts_with(&folder));
            let own = own.ok_or_else(|| identity.explain(Problem::Unauthorized))?;
            return Ok((Resource::Folder, above_prefix(client, &name.bucket, folder, own)));
        }
        Rights::Link(Covered::Object) => return Err(Problem::NoSuchObject.into()),
        _ => {}
    }
    // A key's own folder is there even while it is empty, like a bucket.
    let is_keys_own =
        matches!(&rights, Rights::Of(identity) if identity.readable_prefix(&name.bucket) == Some(&folder));
    let stored = stored_spelling(client, &name.bucket, folder.clone()).await?.filter(|stored| has_right(stored));
    let prefix = stored.or((is_links_own || is_keys_own || name.key.is_empty()).then_some(folder));
    let prefix = prefix.ok_or(Problem::NoSuchObject)?;
    let entries = client.list_folder(&name.bucket, &prefix);
    Ok((Resource::Folder, entries.try_filter_map(move |entry| future::ok(member(&prefix, entry))).boxed()))
}

/// Lists a folder that lies above the prefix to which a key is limited. It shows only the way down to what the key may
/// read, so that a client can begin at the root.
fn above_prefix(client: &Client, bucket: &str, folder: String, own: &str) -> Members {
    if let Some((next, _)) = own[folder.len()..].split_once('/') {
        return stream::iter(member(&folder, Entry::Folder(format!("{folder}{next}/"))).map(Ok)).boxed();
    }
    // The prefix ends in the middle of a name, so some of this folder's members may have it.
    let own = own.to_owned();
    let entries =
        client.list_folder(bucket, &folder).try_filter(move |entry| future::ready(entry.key().starts_with(&own)));
    entries.try_filter_map(move |entry| future::ok(member(&folder, entry))).boxed()
}

/// The folder's prefix as its keys have it, if there are any. A Mac may ask for a name in another Unicode form.
async fn stored_spelling(client: &Client, bucket: &str, folder: String) -> capstan_client::Result<Option<String>> {
    let others = other_spellings(&folder);
    for prefix in [folder].into_iter().chain(others).filter(|prefix| prefix.len() <= MAX_KEY_BYTES) {
        let listing = Listing { prefix, limit: 1, ..Listing::default() };
        if !list_page(client, bucket, &listing).await?.items.is_empty() {
            return Ok(Some(listing.prefix));
        }
    }
    Ok(None)
}

/// Leaves out the folder's own marker, and the names that a client would take for the folder itself or its parent.
fn member(prefix: &str, entry: Entry) -> Option<Member> {
    let name = entry.key().strip_prefix(prefix)?.trim_end_matches('/').to_owned();
    let resource = match entry {
        _ if matches!(&*name, "" | "." | "..") => return None,
        Entry::Object(object) => Resource::Object(Box::new(object)),
        Entry::Folder(_) => Resource::Folder,
    };
    Some((name, resource))
}
