//! `capstan mv` and `capstan cp`, which take the same names and differ only in what they do to each object.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Result, bail};
use capstan_client::{Client, Error, IfExists, ObjectInfo};
use capstan_proto::limits::MIB;
use clap::Args;
use futures::TryStreamExt;
use serde_json::json;
use tokio::sync::Semaphore;

use super::object_json;
use crate::{
    cluster::Locator,
    exit::Stop,
    output::{self, Format, counted},
    signals::interruptible,
    values::Place,
};

const MV_EXAMPLES: &str = "\
Examples:
  capstan mv media/film.mp4 media/Metropolis.mp4
  capstan mv media/film.mp4 archive/1927/              # as archive/1927/film.mp4
  capstan mv --recursive media/s1 media/show/season-1  # the folder's new name, in full
  capstan mv --recursive --merge media/new media/show  # what is in new, into show";
const CP_EXAMPLES: &str = "\
Examples:
  capstan cp media/film.mp4 archive                # as archive/film.mp4
  capstan cp --recursive media/show archive/show   # what is in media/show, into archive/show";

/// Small objects are copied together, to share the disks' syncs. A large one keeps the disks busy by itself.
const OBJECTS_AT_ONCE: usize = 32;
const BYTES_AT_ONCE: u32 = 32 * MIB;

/// Rename or move an object or a folder; no data moves
#[derive(Args)]
#[command(after_help = MV_EXAMPLES)]
pub(crate) struct Mv {
    #[command(flatten)]
    names: Names,
    /// Move into a folder that has objects already, one object at a time
    #[arg(long, requires = "recursive")]
    merge: bool,
}

/// Copy an object or a folder inside the cluster, with its copies, layout and metadata
#[derive(Args)]
#[command(after_help = CP_EXAMPLES)]
pub(crate) struct Cp {
    #[command(flatten)]
    names: Names,
}

#[derive(Args)]
struct Names {
    /// The object, or with --recursive the folder or bucket
    #[arg(value_name = "BUCKET/KEY")]
    source: Place,
    /// The new name. For an object, a bare bucket, an existing folder or a key that ends in / takes the object's name
    #[arg(value_name = "BUCKET/KEY")]
    target: Place,
    /// Take both names as folders or buckets
    #[arg(short, long)]
    recursive: bool,
    /// Replace no object
    #[arg(short, long)]
    no_replace: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Move,
    Copy,
}

impl Mv {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        self.names.run(cluster, Action::Move, self.merge).await
    }
}

impl Cp {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        self.names.run(cluster, Action::Copy, true).await
    }
}

impl Action {
    async fn apply(self, client: &Client, from: &Place, to: &Place, if_exists: IfExists) -> Result<ObjectInfo, Error> {
        match self {
            Self::Move => client.rename(pair(from), pair(to), if_exists).await,
            Self::Copy => client.copy(pair(from), pair(to), if_exists).await,
        }
    }

    fn participle(self) -> &'static str {
        if self == Self::Move { "moved" } else { "copied" }
    }
}

impl Names {
    async fn run(&self, cluster: &Locator, action: Action, is_one_by_one: bool) -> Result<()> {
        let leads_out = || Stop::usage(format!("{} leads out of the bucket; leave out the ..", self.target.quoted()));
        let target = self.target.tidied().ok_or_else(leads_out)?;
        if self.source.is_folder() && !self.recursive {
            return Err(Stop::usage(format!("{} is a folder or a bucket; add --recursive", self.source.quoted())));
        }
        let client = cluster.client().await?;
        let outcome = interruptible(async {
            if !self.recursive {
                return self.one_object(&client, action, target).await;
            }
            let from = self.source.with_key(self.source.folder()).find_prefix(&client).await?;
            let to = target.with_key(target.folder()).find_prefix(&client).await?;
            if from.bucket == to.bucket && to.key.starts_with(&from.key) {
                let (from, done) = (from.quoted(), action.participle());
                return Err(Stop::usage(format!("the folder {from} cannot be {done} into itself")));
            }
            if !from.is_used_as_prefix(&client).await? {
                let message =
                    format!("there is nothing in the folder {}; for one object, omit --recursive", from.quoted());
                return Err(Stop::NotFound(message).into());
            }
            let (count, skipped) = match is_one_by_one {
                true => self.each_object(&client, action, &from, &to).await?,
                false => (self.whole_folder(&client, &from, &to).await?, 0),
            };
            let json = json!({ "from": from.to_string(), "to": to.to_string(), "objects": count, "skipped": skipped });
            self.format
                .print(json, [format!("{} {} from {from} to {to}", action.participle(), counted(count, "object"))])?;
            match skipped {
                0 => Ok(()),
                _ => Err(Stop::Skipped(format!("skipped {}; each is named above", counted(skipped, "object"))).into()),
            }
        })
        .await;
        client.close().await;
        outcome
    }

    fn if_exists(&self) -> IfExists {
        if self.no_replace { IfExists::Refuse } else { IfExists::Replace }
    }

    async fn one_object(&self, client: &Client, action: Action, target: Place) -> Result<()> {
        let from = self.source.find_object(client).await?;
        let name = from.key.rsplit('/').next().unwrap_or_default();
        // As in a shell, an existing folder needs no slash. An object with its name would be hidden from a mount.
        let is_folder = target.is_folder() || target.with_key(target.folder()).is_used_as_prefix(client).await?;
        let to = if is_folder { target.with_key(format!("{}{name}", target.folder())) } else { target };
        if from == to {
            return Err(Stop::usage(format!("both names are {}", from.quoted())));
        }
        match action.apply(client, &from, &to, self.if_exists()).await {
            Err(Error::NoSuchObject(_)) if from.with_key(from.folder()).is_used_as_prefix(client).await? => {
                Err(Stop::usage(format!("{} is a folder; add --recursive", from.quoted())))
            }
            outcome => {
                self.format.print(object_json::to_json(&outcome?), [format!("{} {from} to {to}", action.participle())])
            }
        }
    }

    async fn whole_folder(&self, client: &Client, from: &Place, to: &Place) -> Result<u64> {
        match client.rename_folder(pair(from), pair(to), self.if_exists()).await {
            Err(Error::PreconditionFailed(cause)) => {
                bail!("{cause}; give the folder's new name in full, or add --merge to move its objects in there")
            }
            outcome => Ok(outcome?),
        }
    }

    /// Returns how many objects were moved or copied, and how many were skipped.
    async fn each_object(&self, client: &Client, action: Action, from: &Place, to: &Place) -> Result<(u64, u64)> {
        let (count, skipped, room) = (AtomicU64::new(0), AtomicU64::new(0), Semaphore::new(BYTES_AT_ONCE as usize));
        let bar = output::progress(None);
        let skip = |source: &Place, cause: &str| {
            skipped.fetch_add(1, Relaxed);
            bar.suspend(|| output::note(format_args!("warning: skipped {}: {cause}", source.quoted())));
        };
        let each = async |object: ObjectInfo| {
            let source = from.with_key(object.key);
            let target = to.with_key(format!("{}{}", to.key, &source.key[from.key.len()..]));
            // The empty object that stands for a folder holds nothing to lose, and the top of a bucket has none.
            let is_marker = source.is_folder() && object.size == 0;
            if is_marker && target.key.is_empty() {
                return if action == Action::Move { client.delete(&source.bucket, &source.key).await } else { Ok(()) };
            }
            if target.bucket == from.bucket && target.key.starts_with(&from.key) {
                // It could replace an object whose turn has yet to come, or be listed again.
                skip(&source, "its new name would be in the folder that it comes from");
                return Ok(());
            }
            let bytes = if action == Action::Copy { object.size.min(BYTES_AT_ONCE.into()) as u32 } else { 0 };
            let _room = room.acquire_many(bytes).await.expect("the semaphore is never closed");
            let if_exists = if is_marker { IfExists::Replace } else { self.if_exists() };
            match action.apply(client, &source, &target, if_exists).await {
                Ok(_) => drop(count.fetch_add(1, Relaxed)),
                // Somebody else removed the object after it was listed.
                Err(Error::NoSuchObject(_)) => {}
                Err(Error::PreconditionFailed(_)) => skip(&source, "its new name is taken"),
                Err(Error::Invalid(cause) | Error::Damaged(cause)) => skip(&source, &cause),
                Err(error) => return Err(error),
            }
            bar.inc(object.size);
            Ok(())
        };
        client.list(&from.bucket, &from.key).try_for_each_concurrent(OBJECTS_AT_ONCE, |object| each(object)).await?;
        Ok((count.into_inner(), skipped.into_inner()))
    }
}

fn pair(place: &Place) -> (&str, &str) {
    (&place.bucket, &place.key)
}
