//! Renaming objects and folders, which changes the catalogue and moves no data.

use capstan_proto::{
    ids::random_id,
    v1::{self, catalogue_client::CatalogueClient, condition::Test},
};
use capstan_rpc::transport::Channel;

use crate::{
    Client, Error, ObjectInfo, Result,
    client::check_name,
    content_type::{UNKNOWN_TYPE, content_type_for},
    info::quoted_name,
    leader::{MID_UPLOAD_TIMEOUT, TIMEOUT, to_error, unless_too_old},
};

/// What a rename or a copy does if the new name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum IfExists {
    /// Replace the object in the same step. Those who have it open can still read it.
    Replace,
    /// Fail with [`Error::PreconditionFailed`], and change nothing.
    Refuse,
}

impl IfExists {
    pub(crate) fn condition(self) -> Option<v1::Condition> {
        (self == Self::Refuse).then_some(v1::Condition { test: Some(Test::Exists(false)) })
    }
}

impl Client {
    /// Gives an object another name in one step, in any bucket. Each name is a bucket and a key.
    ///
    /// No data moves. The object keeps its version, time, metadata and protection, and those who have it open read on.
    /// A content type that followed from the old key's extension follows the new one, if that is known. The result
    /// lacks the object's metadata.
    pub async fn rename(&self, from: (&str, &str), to: (&str, &str), if_exists: IfExists) -> Result<ObjectInfo> {
        [from, to].into_iter().try_for_each(|(bucket, key)| check_name(bucket, key))?;
        let (old_content_type, new_content_type) = change_of_type(from.1, to.1).unwrap_or_default();
        let request = &v1::RenameObjectRequest {
            request_id: random_id(),
            from: Some(object_name(from)),
            to: Some(object_name(to)),
            condition: if_exists.condition(),
            old_content_type: old_content_type.to_owned(),
            new_content_type: new_content_type.to_owned(),
        };
        let rename = |channel: Channel| async move {
            unless_too_old(CatalogueClient::new(channel).rename_object(request.clone()).await)
        };
        let reply = self.connection.coordinators.call(TIMEOUT, rename).await.map_err(to_error)?;
        Ok(ObjectInfo::new(reply.object.unwrap_or_default()))
    }

    /// Renames every object in a folder, and returns how many there were. Each name is a bucket and a folder, with or
    /// without its final slash. The empty folder name means the whole bucket.
    ///
    /// The new folder must not exist, or with [`IfExists::Replace`] it may be empty. If it is refused, or a key would
    /// become too long, nothing is renamed. Up to 1,000 objects are renamed in one step. While a larger folder is being
    /// renamed, each object has exactly one of its two names, and the cluster finishes even if this future is dropped.
    ///
    /// It fails with [`Error::Conflict`] if it overlaps another folder's rename, and also if somebody stored objects
    /// under the new names meanwhile. Nothing is replaced then, and the objects concerned keep their old names.
    pub async fn rename_folder(&self, from: (&str, &str), to: (&str, &str), if_exists: IfExists) -> Result<u64> {
        let mut request = v1::RenameFolderRequest {
            request_id: random_id(),
            from: Some(folder_name(from)),
            to: Some(folder_name(to)),
            replace: if_exists == IfExists::Replace,
            accepted: false,
        };
        loop {
            let asked = &request;
            let rename = |channel: Channel| async move {
                unless_too_old(CatalogueClient::new(channel).rename_folder(asked.clone()).await)
            };
            let time_limit = if request.accepted { MID_UPLOAD_TIMEOUT } else { TIMEOUT };
            match self.connection.coordinators.call(time_limit, rename).await.map_err(to_error) {
                Ok(v1::RenameFolderResponse { pending: true, .. }) => request.accepted = true,
                Ok(v1::RenameFolderResponse { renamed, skipped: 0, .. }) => return Ok(renamed),
                Ok(v1::RenameFolderResponse { renamed, skipped, .. }) => {
                    let folder = quoted_name(from.0, from.1);
                    return Err(Error::Conflict(format!(
                        "{renamed} objects were renamed, but {skipped} stay in {folder}, because their new names were \
                         taken meanwhile or are not valid keys, or a lock or a quota has come in the way"
                    )));
                }
                Err(Error::Unavailable(cause)) if request.accepted => {
                    return Err(Error::Unavailable(format!(
                        "{cause}; the rename will finish when the cluster is back"
                    )));
                }
                Err(error) => return Err(error),
            }
        }
    }
}

/// The types that two keys suggest, unless the new key suggests none. Programs such as rsync write under a temporary
/// name, which says nothing of the type, and then rename.
pub(crate) fn change_of_type(old_key: &str, new_key: &str) -> Option<(&'static str, &'static str)> {
    Some((content_type_for(old_key), content_type_for(new_key))).filter(|&(_, new)| new != UNKNOWN_TYPE)
}

fn object_name((bucket, key): (&str, &str)) -> v1::ObjectName {
    v1::ObjectName { bucket: bucket.to_owned(), key: key.to_owned() }
}

fn folder_name((bucket, folder): (&str, &str)) -> v1::ObjectName {
    let slash = if folder.is_empty() || folder.ends_with('/') { "" } else { "/" };
    object_name((bucket, &format!("{folder}{slash}")))
}
