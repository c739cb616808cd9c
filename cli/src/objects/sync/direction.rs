//! Works out which of a sync's two names is the local folder, since `films/tv` could be either.

use std::path::{Path, PathBuf};

use anyhow::Result;
use capstan_client::{Client, Error};

use crate::{exit::Stop, output::shell_word, place::without_scheme, values::Place};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Direction {
    Upload,
    Download,
}

/// The two sides of a sync.
#[derive(Clone)]
pub(super) struct Sides {
    pub(super) direction: Direction,
    pub(super) folder: PathBuf,
    pub(super) place: Place,
}

impl Sides {
    /// Takes the only reading of the two names that makes sense, and refuses if there are two.
    pub(super) async fn choose(client: &Client, source: &Path, destination: &Path, deletes: bool) -> Result<Self> {
        let upload = Self::read(Direction::Upload, source, destination);
        let download = Self::read(Direction::Download, destination, source);
        let (upload, download) = match (upload, download) {
            (Some(upload), Some(download)) => (upload, download),
            (Some(only), None) | (None, Some(only)) => return Ok(only),
            (None, None) => {
                let advice =
                    "name one folder and one BUCKET/PREFIX/, whose bucket has only lowercase letters, digits, - and .";
                return Err(Stop::usage(format!("cannot sync {source:?} to {destination:?}; {advice}")));
            }
        };
        let (to_bucket, from_bucket) = (upload.has_bucket(client).await?, download.has_bucket(client).await?);
        // If both are buckets, the source may be a folder that is not mounted. A download is then not what was meant.
        let is_doubtful = source.is_dir() || !destination.is_dir() || deletes;
        // If only one is, the other may still have been meant as a bucket, and mistyped.
        let is_ambiguous = match (from_bucket, to_bucket) {
            (true, true) => is_doubtful,
            (true, false) => deletes && source.is_dir(),
            (false, true) => deletes && destination.is_dir(),
            (false, false) => false,
        };
        match (from_bucket, to_bucket) {
            _ if is_ambiguous => {
                let (source, destination) = (shell_word(source), shell_word(destination));
                Err(Stop::usage(format!(
                    "the direction is ambiguous, since either name could be the local one; \
                     write ./{source} to store that folder, or ./{destination} to download into that one"
                )))
            }
            (true, _) => Ok(download),
            (false, false) if !source.exists() => {
                let bucket = &download.place.bucket;
                Err(Stop::NotFound(format!("there is no folder {source:?} here, and no bucket {bucket:?}")).into())
            }
            (false, _) => Ok(upload),
        }
    }

    /// Returns `None` if the names cannot be read in this direction, whatever exists.
    fn read(direction: Direction, folder: &Path, place: &Path) -> Option<Self> {
        let has_scheme = folder.to_str().is_some_and(|text| without_scheme(text) != text);
        let place = place.to_str()?.parse().ok().filter(|_| !has_scheme)?;
        Some(Self { direction, folder: folder.to_owned(), place })
    }

    async fn has_bucket(&self, client: &Client) -> Result<bool> {
        match client.bucket(&self.place.bucket).await {
            Ok(_) => Ok(true),
            // Credentials that are limited to some buckets are not told whether another exists.
            Err(Error::NoSuchBucket(_) | Error::Forbidden(_)) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// Turns the typed place into the prefix of a folder's keys, spelt as it is stored.
    pub(super) async fn with_stored_prefix(self, client: &Client, deletes: bool) -> Result<Self> {
        let typed = self.place.with_key(self.place.folder());
        let found = typed.find_prefix(client).await?;
        if found.tidied().as_ref() == Some(&found) || found.is_used_as_prefix(client).await? {
            return Ok(Self { place: found, ..self });
        }
        match typed.tidied() {
            None => Err(Stop::usage(format!("{} leads out of the bucket; leave out the ..", typed.quoted()))),
            // This is what `media/$UNSET/` becomes.
            Some(whole) if whole.key.is_empty() && deletes => Err(Stop::usage(format!(
                "{} would be the whole bucket; if you mean that, write {whole}",
                typed.quoted()
            ))),
            Some(place) => Ok(Self { place, ..self }),
        }
    }

    /// The full name of a path on the local side.
    fn local_name(&self, path: &str) -> String {
        self.folder.join(path).display().to_string()
    }

    pub(super) fn source_name(&self, path: &str) -> String {
        match self.direction {
            Direction::Upload => self.local_name(path),
            Direction::Download => format!("{}{path}", self.place),
        }
    }

    pub(super) fn destination_name(&self, path: &str) -> String {
        match self.direction {
            Direction::Upload => format!("{}{path}", self.place),
            Direction::Download => self.local_name(path),
        }
    }
}
