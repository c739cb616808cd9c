//! Checks requests to rename an object or a folder, and reads how far a folder's rename has got.

use std::fmt;

use capstan_proto::{failure::Failure, names, v1};

use super::{
    command::{Change, Condition, RenameFolder, RenameObject, Reply},
    errors::{check_id, require},
    records::{FolderRename, ObjectName},
    tables::{FOLDER_RENAMES, REPLIES, object_row, reply_row},
};
use crate::consensus::kv::{KvError, View};

/// The letter under which the outcome of a folder's rename is remembered.
pub(super) const FOLDER_REPLY: u8 = b'R';

impl ObjectName {
    pub(super) fn of_object(given: Option<v1::ObjectName>) -> Result<Self, Failure> {
        let v1::ObjectName { bucket, key } = given.unwrap_or_default();
        names::check_bucket(&bucket)?;
        names::check_key(&key)?;
        Ok(Self { bucket, key })
    }

    fn of_folder(given: Option<v1::ObjectName>) -> Result<Self, Failure> {
        match given.unwrap_or_default() {
            v1::ObjectName { bucket, key } if key.is_empty() => {
                names::check_bucket(&bucket).map(|()| Self { bucket, key })
            }
            name => {
                require!(name.key.ends_with('/'), "the folder {} must end with a slash", names::excerpt(&name.key));
                Self::of_object(Some(name))
            }
        }
    }

    pub(super) fn row(&self) -> Vec<u8> {
        object_row(&self.bucket, &self.key)
    }

    /// The name of something in this folder.
    pub(super) fn join(&self, rest: &str) -> Self {
        Self { bucket: self.bucket.clone(), key: [&self.key, rest].concat() }
    }

    /// Whether `other` is this folder or lies in it.
    pub(super) fn contains(&self, other: &Self) -> bool {
        self.bucket == other.bucket && other.key.starts_with(&self.key)
    }
}

impl fmt::Display for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&names::excerpt(&format!("{}/{}", self.bucket, self.key)))
    }
}

impl FolderRename {
    pub(super) fn reply(&self, is_pending: bool) -> Reply {
        Reply { renamed: self.renamed, skipped: self.skipped, is_pending, ..Reply::default() }
    }
}

pub(crate) fn object(request: v1::RenameObjectRequest) -> Result<Change, Failure> {
    let v1::RenameObjectRequest { request_id, from, to, condition, old_content_type, new_content_type } = request;
    check_id("request", request_id)?;
    for content_type in [&old_content_type, &new_content_type].into_iter().filter(|it| !it.is_empty()) {
        names::check_content_type(content_type)?;
    }
    let (from, to) = (ObjectName::of_object(from)?, ObjectName::of_object(to)?);
    let condition = Condition::checked(condition)?;
    Ok(Change::RenameObject(RenameObject { request_id, from, to, condition, old_content_type, new_content_type }))
}

pub(crate) fn folder(request: v1::RenameFolderRequest) -> Result<Change, Failure> {
    let v1::RenameFolderRequest { request_id, from, to, replace, .. } = request;
    check_id("request", request_id)?;
    let (from, to) = (ObjectName::of_folder(from)?, ObjectName::of_folder(to)?);
    require!(from == to || !from.contains(&to), "the folder {from} cannot be moved into itself, to {to}");
    Ok(Change::RenameFolder(RenameFolder { request_id, from, to, replace }))
}

/// Returns the folders' renames that are not finished, of which there are few, each with its request's id.
pub(super) fn under_way(view: &dyn View) -> Result<Vec<(u64, FolderRename)>, KvError> {
    FOLDER_RENAMES.scan_numbered(view, 0).collect()
}

/// Returns the reply that a repeat of a request to rename a folder would get, or `None` if the request is not known.
pub(crate) fn progress(view: &dyn View, request_id: u64) -> Result<Option<Reply>, KvError> {
    match FOLDER_RENAMES.get(view, request_id)? {
        Some(rename) => Ok(Some(rename.reply(true))),
        None => REPLIES.get(view, &reply_row(FOLDER_REPLY, request_id)),
    }
}
