//! The console's calls about a bucket's trash.

use std::time::{Duration, UNIX_EPOCH};

use capstan_client::{
    Client, IfExists, Trash, VersionId,
    internal::{list_versions, object_info},
};
use capstan_proto::v1;
use serde_json::{Value, json};

use super::reply::{Arguments, Refusal};
use crate::store::Listing;

const PAGE_ENTRIES: u32 = 200;

/// Returns the bucket's setting, as `set` takes it, and a page of the old versions under a prefix.
pub(super) async fn page(client: &Client, arguments: &Arguments) -> Result<Value, Refusal> {
    let bucket = client.bucket(arguments.text("bucket")).await?;
    let setting = match bucket.trash {
        Trash::For(time) => time.as_secs().to_string(),
        Trash::Forever => "forever".to_owned(),
        _ => "off".to_owned(),
    };
    if bucket.versioning.state() == v1::VersioningState::Off {
        return Ok(json!({ "setting": setting, "versions": [], "next": null }));
    }
    let (prefix, after) = (arguments.text("prefix").to_owned(), arguments.text("after").to_owned());
    let listing = Listing { prefix, after, limit: PAGE_ENTRIES, ..Listing::default() };
    let page = list_versions(client, &bucket.name, &listing, version(arguments)?, true).await?;
    let last = page.items.last().and_then(|last| last.object.as_ref()).filter(|_| page.next.is_some());
    let next = last.map(|last| json!({ "after": last.key, "version": VersionId(last.serial).to_string() }));
    let describe = |old: v1::ObjectVersion| {
        let object = object_info(old.object.unwrap_or_default());
        json!({
            "key": object.key,
            "version": object.version_id.to_string(),
            "size": object.size,
            "since_ms": old.old_since_unix_ms,
            "is_replaced": !old.key_deleted,
        })
    };
    let versions: Value = page.items.into_iter().filter(|old| !old.delete_marker).map(describe).collect();
    Ok(json!({ "setting": setting, "versions": versions, "next": next }))
}

/// The argument `setting` is `off`, `forever` or a number of seconds.
pub(super) async fn set(client: &Client, arguments: &Arguments) -> Result<(), Refusal> {
    let trash = match arguments.text("setting") {
        "off" => Trash::Off,
        "forever" => Trash::Forever,
        _ => Trash::For(Duration::from_secs(arguments.number("setting")?.into())),
    };
    Ok(client.set_trash(arguments.text("bucket"), trash).await?)
}

/// Takes as long as the object is large, if it is locked and must be copied.
pub(super) async fn undelete(client: &Client, arguments: &Arguments) -> Result<Value, Refusal> {
    let if_exists = if arguments.flag("replace")? { IfExists::Replace } else { IfExists::Refuse };
    client.undelete(arguments.text("bucket"), arguments.text("key"), version(arguments)?, if_exists).await?;
    Ok(json!({}))
}

/// Brings back the deleted objects under a prefix, and takes as long as they are many.
pub(super) async fn undelete_all(client: &Client, arguments: &Arguments) -> Result<Value, Refusal> {
    let (bucket, prefix) = (arguments.text("bucket"), arguments.text("prefix"));
    Ok(json!({ "count": client.undelete_all(bucket, prefix, UNIX_EPOCH, IfExists::Refuse).await?.restored }))
}

/// Takes as long as the versions are many.
pub(super) async fn empty(client: &Client, arguments: &Arguments) -> Result<Value, Refusal> {
    let emptied = client.empty_trash(arguments.text("bucket"), arguments.text("prefix")).await?;
    Ok(json!({ "count": emptied.removed, "locked": emptied.locked }))
}

fn version(arguments: &Arguments) -> Result<Option<VersionId>, Refusal> {
    Ok(Some(arguments.text("version")).filter(|id| !id.is_empty()).map(str::parse).transpose()?)
}
