//! Applies renames. Only an object's row holds its key, and everything else is stored under its version's id, so a
//! rename moves that one row. Each command that takes a row away also puts it back, so an object always has one name.
//!
//! A folder that is too large for one command is recorded in `FOLDER_RENAMES`, and `RunDeferred` continues it under any
//! leader. Other commands go in between, and are not held up. An object that is written to the old folder is renamed if
//! the rename has yet to pass its key. One that is written to the new folder is never replaced.

use capstan_proto::{
    failure::Failure,
    limits::{MAX_FOLDER_RENAMES, MAX_KEY_BYTES},
    names::excerpt,
    v1::{Reason, VersioningState},
};
use capstan_rpc::events::{DELETE, DELETE_MARKER};

use super::machine::{Machine, NotApplied, Outcome};
use crate::{
    catalogue::{
        command::{RenameFolder, RenameObject, Reply},
        errors::require,
        lifecycle::size_refusal,
        records::{FolderRename, Object, ObjectName},
        renames::{self, FOLDER_REPLY},
        tables::{FOLDER_RENAMES, OBJECTS, VERSIONS, reply_row, text},
    },
    consensus::kv::KvError,
};

/// What it costs to check one key and to rename one object, in blocks of a command's budget. With these, a folder of
/// 1,000 objects is renamed by a single command.
const CHECK_WORK: u64 = 8;
const RENAME_WORK: u64 = 56;
const MAX_FORMER_BUCKETS: usize = 4;

impl Machine<'_> {
    pub(super) fn rename_object(&mut self, command: RenameObject) -> Outcome {
        let RenameObject { from, to, condition, old_content_type, new_content_type, .. } = command;
        let mut object = self.object(&from.bucket, &from.key)?;
        self.require_bucket(&to.bucket)?;
        self.test(&to.bucket, &to.key, &condition)?;
        if from != to {
            self.require_unlocked(&from.key, &object, false)?;
            self.require_room(&from, &to, object.size)?;
            if !new_content_type.is_empty() && object.content_type == old_content_type {
                object.content_type = new_content_type;
            }
            self.relink(&from, &to, &mut object)?;
        }
        Ok(Reply::of_object(to.bucket, to.key, object))
    }

    /// Moves an object to another name, where it replaces any other as an upload would. Its old versions stay with
    /// the old name. Every rename goes through here.
    fn relink(&mut self, from: &ObjectName, to: &ObjectName, object: &mut Object) -> Result<(), KvError> {
        assert_ne!(from, to, "an object would replace itself");
        assert!(!self.is_locked(object), "a locked version keeps its name");
        self.take_current(&from.bucket, &from.key)?;
        self.hide_history(&from.bucket, &from.key)?;
        let mut versioning = self.versioning(&to.bucket)?;
        // What was stored while versioning was enabled stays protected, and does not end another version by moving.
        if object.has_own_serial && versioning.state() == VersioningState::Suspended {
            versioning.set_state(VersioningState::Enabled);
        }
        if from.bucket != to.bucket {
            // Any lock has ended, and the new bucket may have none.
            object.lock = None;
            self.retain_by_default(object, versioning);
        }
        self.push_version(&to.bucket, &to.key, object, versioning)?;
        // The task that fills in the buckets of old versions goes by key, and may have passed the new one.
        if from.bucket != to.bucket || !self.totals.versions_have_buckets {
            let mut version = self.version(object.version_id)?;
            version.former_buckets.insert(0, from.bucket.clone());
            version.former_buckets.retain(|former| *former != to.bucket);
            version.former_buckets.truncate(MAX_FORMER_BUCKETS);
            version.bucket.clone_from(&to.bucket);
            VERSIONS.put(self.txn, object.version_id, &version);
            // The record of a joined version lists all its parts.
            self.budget = self.budget.saturating_sub(object.part_count.into());
        }
        self.raise_renamed(from, to, object)
    }

    pub(super) fn rename_folder(&mut self, RenameFolder { request_id, from, to, replace }: RenameFolder) -> Outcome {
        if let Some(rename) = FOLDER_RENAMES.get(self.txn, request_id)? {
            return Ok(rename.reply(true));
        }
        self.require_bucket(&from.bucket)?;
        self.require_bucket(&to.bucket)?;
        self.require_no_overlap([&from, &to])?;
        if OBJECTS.scan(self.txn, &from.row(), "").next().transpose()?.is_none() {
            return Err(Failure::new(Reason::NoSuchObject, format!("there is no folder {from}")).into());
        }
        if from == to && replace {
            return Ok(Reply::default());
        }
        self.require_vacant(&to, replace)?;
        // Keys that become no longer need no check, unless an object may be locked or may not fit.
        let may_not_fit = from.bucket != to.bucket && self.bucket(&to.bucket)?.is_measured();
        let is_checked = to.key.len() <= from.key.len() && !may_not_fit && !self.versioning(&from.bucket)?.lock_enabled;
        self.continue_rename(request_id, FolderRename { from, to, is_checked, ..FolderRename::default() })
    }

    fn require_no_overlap(&self, folders: [&ObjectName; 2]) -> Outcome<()> {
        let others = renames::under_way(self.txn)?;
        let overlaps = |other: &ObjectName| folders.iter().any(|it| it.contains(other) || other.contains(it));
        let complaint = match others.iter().find(|(_, other)| overlaps(&other.from) || overlaps(&other.to)) {
            Some((_, FolderRename { from, to, .. })) => format!("the folder {from} is still being renamed to {to}"),
            None if others.len() >= MAX_FOLDER_RENAMES => format!("{MAX_FOLDER_RENAMES} folders are being renamed"),
            None => return Ok(()),
        };
        Err(Failure::new(Reason::Conflict, format!("{complaint}; try again shortly")).into())
    }

    fn require_vacant(&self, folder: &ObjectName, may_be_empty: bool) -> Outcome<()> {
        let own_row = folder.row();
        for found in OBJECTS.scan(self.txn, &own_row, "").take(2) {
            let (row, object) = found?;
            if !(may_be_empty && row == own_row && object.size == 0) {
                let complaint = if may_be_empty { "is not empty" } else { "exists already" };
                let message = format!("the folder {folder} {complaint}; nothing was changed");
                return Err(Failure::new(Reason::PreconditionFailed, message).into());
            }
        }
        Ok(())
    }

    /// Continues the renames that are under way, as far as the budget goes.
    pub(super) fn resume_renames(&mut self) -> Result<(), KvError> {
        for (request_id, rename) in renames::under_way(self.txn)? {
            let reply = match self.continue_rename(request_id, rename) {
                Ok(reply) if reply.is_pending => break,
                Ok(reply) => reply,
                Err(NotApplied::Refused(failure)) => Reply::refusing(failure),
                Err(NotApplied::Store(error)) => return Err(error),
            };
            FOLDER_RENAMES.delete(self.txn, request_id);
            self.remember(reply_row(FOLDER_REPLY, request_id), &reply)?;
        }
        Ok(())
    }

    /// Does what the budget allows, and records the rename if there is more to do. It is refused only before any object
    /// has been renamed.
    fn continue_rename(&mut self, request_id: u64, mut rename: FolderRename) -> Outcome {
        if !rename.is_checked {
            self.check_keys(&mut rename)?;
        }
        let is_done = rename.is_checked && self.rename_objects(&mut rename)?;
        if !is_done {
            FOLDER_RENAMES.put(self.txn, request_id, &rename);
        }
        Ok(rename.reply(!is_done))
    }

    fn check_keys(&mut self, rename: &mut FolderRename) -> Outcome<()> {
        let folder_row = rename.from.row();
        for found in OBJECTS.scan(self.txn, &folder_row, &rename.from.join(&rename.next).row()) {
            let (row, object) = found?;
            let rest = text(&row[folder_row.len()..])?;
            if self.budget < CHECK_WORK {
                rename.next = rest;
                return Ok(());
            }
            self.budget -= CHECK_WORK;
            self.require_unlocked(&rename.from.join(&rest).key, &object, false)?;
            rename.checked_bytes += object.size;
            let length = rename.to.key.len() + rest.len();
            require!(
                length <= MAX_KEY_BYTES,
                "the new key of {} would be {length} bytes long, and the limit is {MAX_KEY_BYTES}; nothing was changed",
                excerpt(&rename.from.join(&rest).key)
            );
        }
        self.require_room(&rename.from, &rename.to, rename.checked_bytes)?;
        (rename.is_checked, rename.next) = (true, String::new());
        Ok(())
    }

    /// Returns whether the end of the folder was reached.
    fn rename_objects(&mut self, rename: &mut FolderRename) -> Result<bool, KvError> {
        let (folder_row, start) = (rename.from.row(), rename.from.join(&rename.next).row());
        // The scan takes one row more than the budget can pay for, so the loop finishes only if the folder has ended.
        let most = (self.budget / RENAME_WORK) as usize + 1;
        for (row, mut object) in
            OBJECTS.scan(self.txn, &folder_row, &start).take(most).collect::<Result<Vec<_>, _>>()?
        {
            let rest = text(&row[folder_row.len()..])?;
            if !self.try_spend(RENAME_WORK) {
                rename.next = rest;
                return Ok(false);
            }
            let (from, to) = (rename.from.join(&rest), rename.to.join(&rest));
            // The empty object that stands for a folder holds nothing that could be lost.
            let is_marker = |object: &Object| rest.is_empty() && object.size == 0;
            let is_free = OBJECTS.get(self.txn, &to.row())?.is_none_or(|other| is_marker(&other));
            let fits =
                from.bucket == to.bucket || size_refusal(self.txn, &to.bucket, &to.key, None, object.size)?.is_none();
            if to.key.is_empty() && is_marker(&object) {
                // The top of a bucket has no such object.
                self.unlink(&from.bucket, &from.key)?;
                self.raise_unlinked([DELETE, DELETE_MARKER], &from.bucket, &from.key)?;
            } else if is_free && fits && !self.is_locked(&object) && (1..=MAX_KEY_BYTES).contains(&to.key.len()) {
                self.relink(&from, &to, &mut object)?;
                rename.renamed += 1;
            } else {
                rename.skipped += 1;
            }
        }
        Ok(true)
    }
}
