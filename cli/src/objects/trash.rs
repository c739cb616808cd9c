//! The commands on a bucket's trash: `capstan undelete`, and the `--deleted` forms of `ls` and `rm`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Result, bail, ensure};
use capstan_client::{Client, Emptied, Error, IfExists, OldVersion, Trash, Undeleted, VersionId};
use capstan_proto::{
    names,
    units::{format_bytes, parse_duration},
};
use clap::Args;
use futures::{TryStreamExt, future::ready};
use serde_json::json;

use super::object_json;
use crate::{
    cluster::Locator,
    exit::Stop,
    output::{self, Format, counted},
    values::Place,
};

/// Bring back what was deleted or overwritten, in a bucket that has a trash
#[derive(Args)]
#[command(after_help = "An object that is in the way goes to the trash in turn, so nothing is lost.\n\n\
                        Examples:\n  capstan undelete media/film.mp4\n  capstan undelete --recursive media/show/ --within 2h")]
pub(crate) struct Undelete {
    /// The object, or with --recursive a folder or a bucket
    #[arg(value_name = "BUCKET/KEY")]
    place: Place,
    /// Bring back every deleted object in the folder
    #[arg(short, long)]
    recursive: bool,
    /// Also put each overwritten object in the folder back to its previous version, or with --within to the one that it had then
    #[arg(long, requires = "recursive")]
    overwritten: bool,
    /// Only what went to the trash in the last TIME
    #[arg(long, requires = "recursive", value_name = "TIME", value_parser = parse_duration)]
    within: Option<Duration>,
    /// The version to bring back, as `capstan ls --deleted` shows it [default: the newest]
    #[arg(long, conflicts_with = "recursive", value_name = "ID")]
    version: Option<VersionId>,
    #[command(flatten)]
    format: Format,
}

impl Undelete {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        if !self.recursive && self.place.key.is_empty() {
            let bucket = &self.place.bucket;
            return Err(Stop::usage(format!("{bucket:?} is a bucket; name an object, or add --recursive")));
        }
        let client = cluster.client().await?;
        if self.recursive { self.folder(&client).await } else { self.object(&client).await }
    }

    async fn object(&self, client: &Client) -> Result<()> {
        let place = require(client, &self.place, true).await?;
        let undelete = |if_exists| client.undelete(&place.bucket, &place.key, self.version, if_exists);
        let (object, remark) = match undelete(IfExists::Refuse).await {
            Err(Error::PreconditionFailed(_)) => {
                (undelete(IfExists::Replace).await?, "; what it replaces is now in the trash")
            }
            outcome => (outcome?, ""),
        };
        let line = format!("brought back {place} ({}){remark}", format_bytes(object.size));
        self.format.print(object_json::to_json(&object), [line])
    }

    async fn folder(&self, client: &Client) -> Result<()> {
        let folder = require(client, &self.place.with_key(self.place.folder()), false).await?;
        let since = self.within.and_then(|time| SystemTime::now().checked_sub(time)).unwrap_or(UNIX_EPOCH);
        let if_exists = if self.overwritten { IfExists::Replace } else { IfExists::Refuse };
        let Undeleted { restored, skipped, .. } =
            client.undelete_all(&folder.bucket, &folder.key, since, if_exists).await?;
        let left = (skipped > 0).then(|| {
            format!("left {}; --overwritten brings back the previous versions", counted(skipped, "overwritten object"))
        });
        let lines = [format!("brought back {}", counted(restored, "object"))].into_iter().chain(left);
        self.format.print(json!({ "restored": restored, "skipped": skipped }), lines)
    }
}

/// Finds the spelling of a key, or of a prefix, under which the trash has something. As elsewhere, a name is tidied as
/// a path would be, but never into the whole bucket.
async fn find(client: &Client, typed: &Place, is_key: bool) -> Result<Option<Place>> {
    let tidied = typed.tidied().filter(|tidied| !tidied.key.is_empty()).unwrap_or_else(|| typed.clone());
    for key in [typed.key.clone(), tidied.key.clone()].into_iter().chain(names::other_spellings(&tidied.key)) {
        let first = client.list_deleted(&typed.bucket, &key).try_next().await?;
        if first.is_some_and(|old| !is_key || old.object.key == key) {
            return Ok(Some(typed.with_key(key)));
        }
    }
    Ok(None)
}

async fn require(client: &Client, typed: &Place, is_key: bool) -> Result<Place> {
    match find(client, typed, is_key).await? {
        Some(place) => Ok(place),
        None => Err(nothing_at(client, typed).await?.into()),
    }
}

async fn nothing_at(client: &Client, place: &Place) -> Result<Stop> {
    let bucket = &place.bucket;
    let has_folder = !place.is_folder() && find(client, &place.with_key(place.folder()), false).await?.is_some();
    let advice = match client.bucket(bucket).await?.trash {
        _ if has_folder => "for a folder, add --recursive".to_owned(),
        Trash::Off => format!("the bucket keeps nothing until you run `capstan bucket set {bucket} --trash 7d`"),
        _ => format!("see `capstan ls --deleted {bucket}`"),
    };
    Ok(Stop::NotFound(format!("the trash has nothing named {}; {advice}", place.quoted())))
}

/// `capstan ls --deleted`.
pub(super) async fn list(client: &Client, typed: &Place, format: Format) -> Result<()> {
    let place = find(client, typed, false).await?.unwrap_or_else(|| typed.clone());
    let to_json = |old: &OldVersion| {
        let mut json = object_json::to_json(&old.object);
        json["deleted"] = output::date(old.since).into();
        json["overwritten"] = old.is_replaced.into();
        json
    };
    let row = |OldVersion { object, since, is_replaced, .. }: &OldVersion| {
        let (date, size) = (output::date(*since), format_bytes(object.size));
        let fate = if *is_replaced { "overwritten" } else { "deleted" };
        format!("{date}  {size:>10}  {fate:<11}  {:<16}  {}", object.version_id, object.key)
    };
    format.print_each(client.list_deleted(&place.bucket, &place.key), to_json, row).await
}

/// Says what `rm --deleted --recursive` would remove, and fails unless the user agrees.
pub(super) async fn ask(client: &Client, folder: &Place) -> Result<()> {
    let add = |(count, bytes), old: OldVersion| ready(Ok((count + 1, bytes + old.object.size)));
    let (count, bytes) = client.list_deleted(&folder.bucket, &folder.key).try_fold((0, 0), add).await?;
    let (versions, size) = (counted(count, "old version"), format_bytes(bytes));
    let question = format!("remove {versions} ({size}) in {} for good?", folder.quoted());
    ensure!(count == 0 || output::confirm(question).await?, "nothing was removed");
    Ok(())
}

/// `capstan rm --deleted`. Only the exact spelling counts, since this cannot be undone.
pub(super) async fn empty(client: &Client, place: &Place, is_folder: bool) -> Result<()> {
    let Emptied { removed, removed_bytes, locked, .. } = match is_folder {
        true => client.empty_trash(&place.bucket, &place.folder()).await?,
        false => client.delete_old_versions(&place.bucket, &place.key).await?,
    };
    if removed + locked == 0 && !place.key.is_empty() {
        return Err(nothing_at(client, place).await?.into());
    }
    output::line(format_args!("removed {} ({})", counted(removed, "old version"), format_bytes(removed_bytes)))?;
    if locked > 0 {
        bail!("kept {} in {}", counted(locked, "locked version"), place.quoted());
    }
    Ok(())
}
