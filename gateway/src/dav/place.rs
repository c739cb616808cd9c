//! What a request's path names, and how much of that its link covers.
//!
//! Clients leave out a folder's last slash as they please, so a name may stand for an object or for a folder.

use std::time::SystemTime;

use capstan_proto::v1::LinkInfo;
use capstan_rpc::{
    cluster_file::Secret,
    signed_url::{DAV_LINK_PREFIX, folder_length},
};
use http::request::Parts;

use crate::{link, problem::Problem, target::Target, url};

#[derive(Debug, PartialEq)]
pub(super) enum Place {
    /// The gateway's own root.
    Server,
    /// The folder that holds the buckets.
    Buckets,
    /// A step on the way to a link's folder. Windows asks about each, and gives up unless it is a folder. So each is said
    /// to be one, without a look at the link or the catalogue.
    AboveLink,
    Named(Name),
}

#[derive(Debug, PartialEq)]
pub(super) struct Name {
    pub(super) bucket: String,
    /// It is empty for the bucket itself.
    pub(super) key: String,
}

/// What a link opens under a name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Covered {
    /// It is one object's link.
    Object,
    /// The name is that of the link's own folder. An object of that name would lie outside.
    OwnFolder,
    /// The name lies within the link's folder.
    Either,
}

impl Place {
    pub(super) fn of(request: &Parts, target: &Target<'_>) -> Result<Self, Problem> {
        let (whole, (bucket, key)) = (request.uri.path(), target.split());
        let is_for_links = whole.starts_with(DAV_LINK_PREFIX);
        match (target.token, bucket, key) {
            _ if whole == "/" => return Ok(Self::Server),
            (None, "" | "_link", "") if is_for_links => return Ok(Self::AboveLink),
            (None, ..) if is_for_links => return Err(Problem::WrongLink),
            (None, "", "") => return Ok(Self::Buckets),
            (Some(_), "", "") => return Ok(Self::AboveLink),
            _ => {}
        }
        // Any key will do to have the bucket's name checked. Clients look for files that no key could name, such as
        // Finder's "Icon\r", and expect to hear that they are missing.
        let (bucket, decoded) = url::parse(&format!("/{bucket}/{key}"), Some("any"))
            .map_err(|problem| if problem == Problem::NoSuchBucket { problem } else { Problem::NoSuchObject })?;
        let name = Name { bucket, key: if key.is_empty() { String::new() } else { decoded } };
        let is_above = target.token.and_then(folder_length).is_some_and(|length| name.as_folder().len() < length);
        Ok(if is_above { Self::AboveLink } else { Self::Named(name) })
    }
}

impl Name {
    /// Whether it can only be a folder's.
    pub(super) fn is_folder(&self) -> bool {
        self.key.is_empty() || self.key.ends_with('/')
    }

    /// The prefix of the keys in the folder of this name.
    pub(super) fn as_folder(&self) -> String {
        if self.is_folder() { self.key.clone() } else { format!("{}/", self.key) }
    }

    /// Only the leader knows whether the link has been revoked.
    pub(super) fn check_link(
        &self,
        secret: &Secret,
        token: &str,
        now: SystemTime,
    ) -> Result<(LinkInfo, Covered), Problem> {
        let (scope, covered) = match (folder_length(token), self.as_folder()) {
            (None, _) => (self.key.clone(), Covered::Object),
            (Some(length), folder) if folder.len() == length => (folder, Covered::OwnFolder),
            (Some(_), folder) => (folder, Covered::Either),
        };
        Ok((link::check(secret, token, &self.bucket, &scope, now)?, covered))
    }
}
