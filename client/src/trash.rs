//! A bucket's trash: the old versions that it keeps of deleted and replaced objects. S3 sees them as versions.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use capstan_proto::{
    ids::random_id,
    v1::{self, VersioningState, versions_client::VersionsClient},
};
use futures::{Stream, TryStreamExt, future::ready};

use crate::{
    Client, Error, IfExists, Object, ObjectInfo, Result, Trash, VersionId,
    client::check_name,
    info::quoted_name,
    leader::{MID_UPLOAD_TIMEOUT, TIMEOUT},
    versions::{call_versions, old_versions, set_versioning, stat_version},
};

const UNDELETES_AT_ONCE: usize = 16;

/// A version in a bucket's trash.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct OldVersion {
    /// What it was, without its metadata and its file's time and mode.
    pub object: ObjectInfo,
    /// When it was deleted or replaced.
    pub since: SystemTime,
    /// Whether its key has an object now.
    pub is_replaced: bool,
}

/// What [`Client::undelete_all`] did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Undeleted {
    /// The objects that came back.
    pub restored: u64,
    /// The keys that have old versions, but were left because they have an object too.
    pub skipped: u64,
}

/// What [`Client::empty_trash`] did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Emptied {
    /// The versions that were removed.
    pub removed: u64,
    /// The sum of their sizes.
    pub removed_bytes: u64,
    /// The versions that stay because they are locked.
    pub locked: u64,
}

impl Client {
    /// Sets how long a bucket keeps what is deleted or replaced, by any means. A time also applies to what is in the
    /// trash already. After [`Trash::Off`], objects that were stored while the trash was on still go through it.
    pub async fn set_trash(&self, bucket: &str, trash: Trash) -> Result<()> {
        let (state, trash_ms) = match trash {
            Trash::Off if self.bucket(bucket).await?.trash == Trash::Off => return Ok(()),
            Trash::Off => (VersioningState::Suspended, None),
            Trash::For(time) if time < Duration::from_secs(1) => {
                return Err(Error::Invalid("the trash must keep things for at least a second".to_owned()));
            }
            Trash::For(time) => (VersioningState::Enabled, Some(time.as_millis().try_into().unwrap_or(0))),
            Trash::Forever => (VersioningState::Enabled, Some(0)),
        };
        let (bucket, state) = (bucket.to_owned(), Some(state.into()));
        set_versioning(self, v1::SetVersioningRequest { bucket, state, trash_ms, ..Default::default() }).await
    }

    /// The old versions whose keys start with `prefix`, in byte order of the keys and then newest first.
    pub fn list_deleted(
        &self,
        bucket: &str,
        prefix: &str,
    ) -> impl Stream<Item = Result<OldVersion>> + Send + Unpin + use<> {
        old_versions(&self.connection.coordinators, bucket, prefix).map_ok(|version| OldVersion {
            object: ObjectInfo::new(version.object.unwrap_or_default()),
            since: UNIX_EPOCH + Duration::from_millis(version.old_since_unix_ms),
            is_replaced: !version.key_deleted,
        })
    }

    /// Like [`open`](Self::open), for any version of exactly this key.
    pub async fn open_version(&self, bucket: &str, key: &str, id: VersionId) -> Result<Object> {
        let found = stat_version(self, bucket, key, Some(id)).await?.filter(|version| !version.delete_marker);
        let missing = || Error::NoSuchObject(format!("{} has no version {id}", quoted_name(bucket, key)));
        Object::hold(&self.connection, ObjectInfo::new(found.and_then(|it| it.object).ok_or_else(missing)?))
    }

    /// Brings back a version from the trash: the one with this id, or else the key's newest there. An object that it
    /// replaces goes to the trash in turn, so nothing is lost. The result lacks the object's metadata.
    ///
    /// No data moves, unless the version is locked and is not simply what was last deleted. Then it is copied.
    pub async fn undelete(
        &self,
        bucket: &str,
        key: &str,
        id: Option<VersionId>,
        if_exists: IfExists,
    ) -> Result<ObjectInfo> {
        check_name(bucket, key)?;
        let request = &v1::RestoreVersionRequest {
            request_id: random_id(),
            name: Some(v1::ObjectName { bucket: bucket.into(), key: key.into() }),
            serial: id.map(|id| id.0),
            condition: if_exists.condition(),
        };
        let restore = |mut rpc: VersionsClient<_>| async move { rpc.restore_version(request.clone()).await };
        let refusal = match call_versions(&self.connection.coordinators, TIMEOUT, restore).await {
            Err(refusal @ Error::Forbidden(_)) => refusal,
            outcome => return Ok(ObjectInfo::new(outcome?.object.unwrap_or_default())),
        };
        let of_key = self.list_deleted(bucket, key).try_take_while(|old| ready(Ok(old.object.key == key)));
        let mut chosen = of_key.try_filter(|old| ready(id.is_none_or(|id| id == old.object.version_id)));
        match chosen.try_next().await? {
            Some(OldVersion { object, .. }) if object.lock.is_some() => {
                let source = self.open_version(bucket, key, object.version_id).await?;
                self.copy_opened(&source, (bucket, key), if_exists).await
            }
            _ => Err(refusal),
        }
    }

    /// Brings back the newest old version of each key that starts with `prefix`, if it became old at `since` or later.
    /// With [`IfExists::Refuse`], keys that have an object are skipped. Each key is a step of its own.
    ///
    /// With [`IfExists::Replace`] and a time after 1970, a key that has an object gets the version that it had at `since`,
    /// however often it has been overwritten. If it had none it is left, so that repeating the call changes nothing.
    pub async fn undelete_all(
        &self,
        bucket: &str,
        prefix: &str,
        since: SystemTime,
        if_exists: IfExists,
    ) -> Result<Undeleted> {
        let (mut last_key, rewinds) = (String::new(), if_exists == IfExists::Replace && since > UNIX_EPOCH);
        let chosen = self.list_deleted(bucket, prefix).try_filter(move |old| {
            if rewinds && old.is_replaced && old.object.modified >= since {
                return ready(false);
            }
            let is_first = std::mem::replace(&mut last_key, old.object.key.clone()) != old.object.key;
            ready(is_first && old.since >= since)
        });
        let restore = |OldVersion { object, is_replaced, .. }| async move {
            if is_replaced && if_exists == IfExists::Refuse {
                return Ok(Undeleted { restored: 0, skipped: 1 });
            }
            match self.undelete(bucket, &object.key, Some(object.version_id), if_exists).await {
                Ok(_) => Ok(Undeleted { restored: 1, skipped: 0 }),
                Err(Error::PreconditionFailed(_)) => Ok(Undeleted { restored: 0, skipped: 1 }),
                // The version has expired, or somebody else has brought it back, since it was listed.
                Err(Error::NoSuchObject(_)) => Ok(Undeleted::default()),
                Err(error) => Err(error),
            }
        };
        let add = |sum: Undeleted, one: Undeleted| {
            ready(Ok(Undeleted { restored: sum.restored + one.restored, skipped: sum.skipped + one.skipped }))
        };
        chosen.map_ok(restore).try_buffer_unordered(UNDELETES_AT_ONCE).try_fold(Undeleted::default(), add).await
    }

    /// Removes for good the old versions whose keys start with `prefix`, except those that are locked.
    pub async fn empty_trash(&self, bucket: &str, prefix: &str) -> Result<Emptied> {
        self.remove_old(bucket, prefix, false).await
    }

    /// Like [`empty_trash`](Self::empty_trash), for exactly one key.
    pub async fn delete_old_versions(&self, bucket: &str, key: &str) -> Result<Emptied> {
        check_name(bucket, key)?;
        self.remove_old(bucket, key, true).await
    }

    async fn remove_old(&self, bucket: &str, prefix: &str, exact: bool) -> Result<Emptied> {
        let (bucket, prefix, mut sum) = (bucket.to_owned(), prefix.to_owned(), Emptied::default());
        let mut request = v1::EmptyTrashRequest { bucket, prefix, exact, ..Default::default() };
        loop {
            let asked = &v1::EmptyTrashRequest { request_id: random_id(), ..request.clone() };
            let empty = |mut rpc: VersionsClient<_>| async move { rpc.empty_trash(asked.clone()).await };
            let time_limit = if request.start.is_empty() { TIMEOUT } else { MID_UPLOAD_TIMEOUT };
            let reply = call_versions(&self.connection.coordinators, time_limit, empty).await?;
            sum.removed += reply.removed;
            sum.removed_bytes += reply.removed_bytes;
            sum.locked += reply.locked;
            if reply.next.is_empty() {
                return Ok(sum);
            }
            request.start = reply.next;
        }
    }
}
