//! `capstan rm`.

use std::io::{self, IsTerminal};

use anyhow::{Result, ensure};
use capstan_client::{Client, Error, Trash};
use capstan_proto::units::format_bytes;
use clap::Args;
use futures::TryStreamExt;

use super::{du::Usage, trash};
use crate::{cluster::Locator, exit::Stop, output, values::Place};

const DELETES_AT_ONCE: usize = 32;

/// Remove objects; viewers who are playing one can finish
#[derive(Args)]
#[command(after_help = "Examples:\n  capstan rm media/film.mp4\n  capstan rm --recursive media/show/")]
pub(crate) struct Rm {
    /// The objects
    #[arg(value_name = "BUCKET/KEY", required = true)]
    places: Vec<Place>,
    /// Take each name as a folder or bucket, and remove every object in it. On a terminal it asks first
    #[arg(short, long)]
    recursive: bool,
    /// Remove from the trash instead, for good. The objects that are there now stay
    #[arg(long)]
    deleted: bool,
    /// Do not ask
    #[arg(short, long)]
    yes: bool,
}

impl Rm {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        if let Some(whole) = self.places.iter().find(|place| place.key.is_empty() && !self.recursive) {
            let bucket = &whole.bucket;
            return Err(Stop::usage(format!("{bucket:?} is a bucket; name an object, or empty it with --recursive")));
        }
        let client = cluster.client().await?;
        // A script has nobody to answer, and if stderr is redirected nobody would see the question.
        if self.recursive && !self.yes && io::stdin().is_terminal() && io::stderr().is_terminal() {
            for place in &self.places {
                match self.deleted {
                    true => trash::ask(&client, &place.with_key(place.folder())).await?,
                    false => ask(&client, place).await?,
                }
            }
        }
        for place in &self.places {
            if self.deleted {
                trash::empty(&client, place, self.recursive).await?;
            } else if self.recursive {
                remove_folder(&client, place).await?;
            } else {
                remove_object(&client, place).await?;
            }
        }
        Ok(())
    }
}

/// Says what a folder holds, and fails unless the user agrees to remove it.
async fn ask(client: &Client, place: &Place) -> Result<()> {
    let (folder, mut usage) = (place.with_key(place.folder()), Usage::default());
    let mut objects = client.list(&folder.bucket, &folder.key);
    while let Some(object) = objects.try_next().await? {
        usage.add(Usage::of(&object));
    }
    let (count, size) = (output::counted(usage.objects, "object"), format_bytes(usage.bytes));
    let fate = if client.bucket(&folder.bucket).await?.trash == Trash::Off { "for good" } else { "to the trash" };
    let question = format!("remove {count} ({size}) in {} {fate}?", folder.quoted());
    ensure!(usage.objects == 0 || output::confirm(question).await?, "nothing was removed");
    Ok(())
}

/// Deletes an object that was listed, unless somebody else has done so since.
pub(super) async fn delete_if_present(client: &Client, bucket: &str, key: &str) -> Result<(), Error> {
    match client.delete(bucket, key).await {
        Err(Error::NoSuchObject(_)) => Ok(()),
        outcome => outcome,
    }
}

async fn remove_object(client: &Client, place: &Place) -> Result<()> {
    let outcome = client.delete(&place.bucket, &place.key).await;
    if matches!(outcome, Err(Error::NoSuchObject(_))) {
        refuse_other_spelling(place, &place.find_object(client).await?)?;
    }
    Ok(outcome?)
}

/// Refuses to remove an object under another spelling. Otherwise a command that is run twice would remove two different
/// objects.
fn refuse_other_spelling(typed: &Place, stored: &Place) -> Result<()> {
    if stored == typed {
        return Ok(());
    }
    let (typed, stored) = (typed.quoted(), stored.quoted());
    let advice = "to remove that, copy its exact name from `capstan ls`";
    Err(Stop::NotFound(format!("nothing is spelt exactly {typed}, but there is {stored}; {advice}")).into())
}

async fn remove_folder(client: &Client, place: &Place) -> Result<()> {
    let mut is_empty = true;
    let objects = client.list(&place.bucket, &place.folder()).inspect_ok(|_| is_empty = false);
    let removal = objects.try_for_each_concurrent(DELETES_AT_ONCE, |object| async move {
        delete_if_present(client, &object.bucket, &object.key).await
    });
    removal.await?;
    if is_empty && !place.key.is_empty() {
        let folder = place.with_key(place.folder());
        refuse_other_spelling(&folder, &folder.find_prefix(client).await?)?;
        let message = format!("there is nothing in the folder {}; for one object, omit --recursive", place.quoted());
        return Err(Stop::NotFound(message).into());
    }
    Ok(())
}
