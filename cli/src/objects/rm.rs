//! `capstan rm`.

use anyhow::Result;
use capstan_client::{Client, Error};
use clap::Args;
use futures::TryStreamExt;

use crate::{cluster::Locator, exit::Stop, values::Place};

const DELETES_AT_ONCE: usize = 32;

/// Remove objects; viewers who are playing one can finish
#[derive(Args)]
#[command(after_help = "Examples:\n  capstan rm media/film.mp4\n  capstan rm --recursive media/show/")]
pub(crate) struct Rm {
    /// The objects
    #[arg(value_name = "BUCKET/KEY", required = true)]
    places: Vec<Place>,
    /// Take each name as a folder or bucket, and remove every object in it
    #[arg(short, long)]
    recursive: bool,
}

impl Rm {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        if let Some(whole) = self.places.iter().find(|place| place.key.is_empty() && !self.recursive) {
            let bucket = &whole.bucket;
            return Err(Stop::usage(format!("{bucket:?} is a bucket; name an object, or empty it with --recursive")));
        }
        let client = cluster.client().await?;
        for place in &self.places {
            if self.recursive {
                remove_folder(&client, place).await?;
            } else {
                remove_object(&client, place).await?;
            }
        }
        Ok(())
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
        match client.delete(&object.bucket, &object.key).await {
            // Somebody else removed the object after it was listed.
            Err(Error::NoSuchObject(_)) => Ok(()),
            outcome => outcome,
        }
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
