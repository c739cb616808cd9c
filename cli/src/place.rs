//! Parses `BUCKET/KEY` as it is typed, and finds the key that it stands for.
//!
//! A key is any text, so `a//b` and `./a` are keys like any other. But whoever types one nearly always means it as a
//! path. So a spelling under which something is stored is taken as it is, and any other is tidied as a path would be.

use std::{fmt, str::FromStr};

use anyhow::{Result, ensure};
use capstan_client::{Client, Error};
use capstan_proto::names::{self, excerpt};
use futures::TryStreamExt;

/// `BUCKET`, or `BUCKET/` and a key or the start of one.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Place {
    pub(crate) bucket: String,
    pub(crate) key: String,
}

impl Place {
    /// Parses a place that must name an object.
    pub(crate) fn object(text: &str) -> Result<Self> {
        let place: Self = text.parse()?;
        ensure!(!place.key.is_empty(), "{} names no object: use BUCKET/KEY", excerpt(text));
        Ok(place)
    }

    /// The prefix of the keys in the folder that this names. It is empty or ends with a slash.
    pub(crate) fn folder(&self) -> String {
        if self.is_folder() { self.key.clone() } else { format!("{}/", self.key) }
    }

    pub(crate) fn is_folder(&self) -> bool {
        self.key.is_empty() || self.key.ends_with('/')
    }

    pub(crate) fn quoted(&self) -> String {
        excerpt(&self.to_string())
    }

    pub(crate) fn with_key(&self, key: impl Into<String>) -> Self {
        Self { bucket: self.bucket.clone(), key: key.into() }
    }

    /// Whether it would name a folder if it were a path.
    pub(crate) fn looks_like_folder(&self) -> bool {
        matches!(self.key.rsplit('/').next(), Some("" | "." | ".."))
    }

    /// Resolves `.`, `..` and doubled slashes as in a path. Returns `None` if the key then leads out of the bucket.
    pub(crate) fn tidied(&self) -> Option<Self> {
        let mut segments = Vec::new();
        for segment in self.key.split('/') {
            match segment {
                "" | "." => {}
                ".." => drop(segments.pop()?),
                name => segments.push(name),
            }
        }
        segments.extend(self.looks_like_folder().then_some(""));
        Some(self.with_key(segments.join("/")))
    }

    /// Finds the object's name as it is stored. If there is no such object, the typed name is kept for the caller's
    /// error.
    pub(crate) async fn find_object(&self, client: &Client) -> Result<Self> {
        let has_one_spelling = self.key.is_ascii() && self.tidied().as_ref() == Some(self);
        let stored = if has_one_spelling { None } else { self.stored_object(client).await? };
        Ok(stored.unwrap_or_else(|| self.clone()))
    }

    async fn stored_object(&self, client: &Client) -> Result<Option<Self>> {
        let tidied = self.tidied().filter(|tidied| tidied != self && !tidied.is_folder());
        for place in [self].into_iter().chain(&tidied) {
            match client.stat(&place.bucket, &place.key).await {
                Err(Error::NoSuchObject(_)) => {}
                found => return Ok(Some(self.with_key(found?.key))),
            }
        }
        Ok(None)
    }

    /// Finds a prefix as it is stored. Tidying never widens it to the whole bucket, as it would for `media/$UNSET/`.
    pub(crate) async fn find_prefix(&self, client: &Client) -> Result<Self> {
        let tidied = self.tidied().filter(|tidied| !tidied.key.is_empty()).unwrap_or_else(|| self.clone());
        let mut keys = vec![self.key.clone(), tidied.key.clone()];
        keys.extend(names::other_spellings(&tidied.key));
        keys.dedup();
        if keys.len() > 1 {
            for place in keys.into_iter().map(|key| self.with_key(key)) {
                if place.is_used_as_prefix(client).await? {
                    return Ok(place);
                }
            }
        }
        Ok(self.clone())
    }

    /// Finds the stored spelling of a name that may be an object's or a folder's.
    pub(crate) async fn find(&self, client: &Client) -> Result<Self> {
        if !self.is_folder()
            && let Some(object) = self.stored_object(client).await?
        {
            return Ok(object);
        }
        let folder = self.with_key(self.folder());
        let found = folder.find_prefix(client).await?;
        Ok(if found == folder { self.clone() } else { found })
    }

    pub(crate) async fn is_used_as_prefix(&self, client: &Client) -> Result<bool> {
        Ok(client.list(&self.bucket, &self.key).try_next().await?.is_some())
    }
}

/// Strips `s3://`, with which S3's tools write a bucket and key.
pub(crate) fn without_scheme(text: &str) -> &str {
    text.split_once("://").filter(|(scheme, _)| scheme.eq_ignore_ascii_case("s3")).map_or(text, |(_, rest)| rest)
}

impl FromStr for Place {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (bucket, key) = without_scheme(text).split_once('/').unwrap_or((without_scheme(text), ""));
        ensure!(!(bucket.ends_with(':') && key.starts_with('/')), "{} is a URL: use BUCKET/KEY", excerpt(text));
        names::check_bucket(bucket)?;
        if !key.is_empty() {
            names::check_key(key)?;
        }
        Ok(Self { bucket: bucket.to_owned(), key: key.to_owned() })
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.bucket, self.key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_tidied_as_a_path_is() {
        for (typed, key) in [
            ("b/.", Some("")),
            ("s3://b//", Some("")),
            ("b/a/..", Some("")),
            ("b/a/.", Some("a/")),
            ("b/./a//c", Some("a/c")),
            ("S3://b/a/c/../d/", Some("a/d/")),
            ("b/.a/..c/...", Some(".a/..c/...")),
            ("b/a/../..", None),
        ] {
            assert_eq!(typed.parse::<Place>().unwrap().tidied().map(|place| place.key).as_deref(), key, "{typed}");
        }
    }
}
