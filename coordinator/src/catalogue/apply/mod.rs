//! The state machine. Its result depends only on the store and the command, so every coordinator gets the same one.
//! Each command is checked before anything is written, so a refused command changes nothing.
//!
//! A panic here would stop every coordinator, and would do so again at each replay of the log. The assertions in this
//! folder therefore cover only what the code guarantees whatever the command and the stored records say. The full
//! cross-check of the tables is `tests::assert_consistent`.

mod credentials;
mod deferred;
mod details;
mod events;
mod garbage;
mod groups;
mod growth;
mod history;
mod keys;
mod layouts;
mod lifecycle;
mod links;
mod locks;
mod machine;
mod maintenance;
mod multipart;
mod namespace;
mod properties;
mod recordings;
mod registry;
mod renames;
mod renewal;
mod rotation;
mod uploads;
mod usage;
mod versions;

use capstan_proto::v1::Reason;
#[cfg(test)]
pub(super) use deferred::Task;
pub(crate) use locks::LOCK_CLOCK_INTERVAL;
pub(super) use locks::is_locked;
pub(crate) use machine::COMMAND_BLOCKS;
#[cfg(test)]
pub(super) use machine::REMEMBERED_REPLIES;
use machine::{Machine, NotApplied, Outcome};
use prost::Message;
pub(crate) use renewal::Renewal;
pub(crate) use rotation::adopt_secret;

use super::{
    command::{Change, Command, Reply},
    format::FORMAT,
    records::Totals,
    renames::FOLDER_REPLY,
    tables::{EXPIRY_CLOCK, REPLIES, TOTALS, reply_row},
};
use crate::consensus::kv::{ApplyError, KvError, Txn};

/// Carries out an encoded `Command` and returns an encoded `Reply`.
pub(crate) fn apply(txn: &mut dyn Txn, command: &[u8]) -> Result<Vec<u8>, ApplyError> {
    let Ok(Command { format, unix_ms, change: Some(change) }) = Command::decode(command) else {
        return Err(ApplyError::TooNew);
    };
    let before = TOTALS.get(txn, "")?.unwrap_or_default();
    let totals = Totals { format: before.format.max(format), ..before };
    if totals.format > FORMAT {
        return Err(ApplyError::TooNew);
    }
    let mut machine = Machine::new(txn, totals, unix_ms);
    let reply = machine.run_once(change)?;
    if machine.totals != before {
        TOTALS.put(machine.txn, "", &machine.totals);
    }
    Ok(reply.encode_to_vec())
}

impl Machine<'_> {
    fn run_once(&mut self, change: Change) -> Result<Reply, KvError> {
        let row = |kind: u8, id: u64| Some(reply_row(kind, id));
        // A refusal is remembered too, or a late duplicate of a refused delete could remove a newer object. The
        // exception is a commit, which may be corrected and sent again, unless it was its condition that failed.
        let (row, remember_refusal) = match &change {
            Change::CreateBucket(command) => (row(b'b', command.request_id), true),
            Change::DeleteBucket(command) => (row(b'B', command.request_id), true),
            Change::DeleteObject(command) => (row(b'O', command.request_id), true),
            Change::CommitUpload(command) => (row(b'o', command.run.blob_id), false),
            Change::UpdateBucket(command) => (row(b'c', command.request_id), true),
            Change::UpdateObject(command) => (row(b'u', command.request_id), true),
            Change::DeleteObjects(command) => (row(b'D', command.request_id), true),
            Change::RenameObject(command) => (row(b'r', command.request_id), true),
            Change::RenameFolder(command) => (row(FOLDER_REPLY, command.request_id), true),
            Change::SetVersioning(command) => (row(b'V', command.request_id), true),
            Change::RestoreVersion(command) => (row(b'v', command.request_id), true),
            Change::EmptyTrash(command) => (row(b'e', command.request_id), true),
            Change::SetLock(command) => (row(b'l', command.request_id), true),
            Change::CreateMultipart(command) => (row(b'm', command.request_id), true),
            Change::CompleteMultipart(command) => (row(b'j', command.request_id), true),
            Change::AbortMultipart(command) => (row(b'M', command.request_id), true),
            Change::Subscribe(command) => (row(b'w', command.request_id), true),
            Change::Unsubscribe(command) => (row(b'W', command.request_id), true),
            Change::SetEventRules(command) => (row(b'n', command.request_id), true),
            Change::SetObjectTags(command) => (row(b't', command.request_id), true),
            Change::SetBucketProperties(command) => (row(b'T', command.request_id), true),
            Change::SetLimits(command) => (row(b'q', command.request_id), true),
            Change::SetLifecycle(command) => (row(b'y', command.request_id), true),
            Change::CreateKey(command) => (row(b'k', command.request_id), true),
            Change::DeleteKey(command) => (row(b'K', command.request_id), true),
            // A version is indexed once. Remembering the reply also makes the change count towards the next backup.
            Change::SetIndex(command) => (row(b'x', command.version_id), false),
            _ => (None, false),
        };
        if let Some(row) = &row
            && let Some(reply) = REPLIES.get(self.txn, row)?
        {
            return Ok(reply);
        }
        let before = self.totals;
        let (reply, is_final) = match self.run(change) {
            Ok(reply) => (reply, true),
            Err(NotApplied::Refused(failure)) => {
                assert_eq!(self.totals, before, "a refused command has changed the totals");
                let is_unmet = matches!(failure.reason, Reason::PreconditionFailed | Reason::NoSuchObject);
                (Reply::refusing(failure), remember_refusal || is_unmet)
            }
            Err(NotApplied::Store(error)) => return Err(error),
        };
        // The garbage log only grows at its end, and is never trimmed past that.
        let was_in_order = before.garbage_start <= before.garbage_end;
        assert!(!was_in_order || self.totals.garbage_start <= self.totals.garbage_end);
        assert_eq!((self.totals.format, self.totals.generation), (before.format, before.generation));
        if let Some(row) = row.filter(|_| is_final && !reply.is_pending) {
            self.remember(row, &reply)?;
        }
        Ok(reply)
    }

    fn run(&mut self, change: Change) -> Outcome {
        match change {
            Change::CreateBucket(command) => return self.create_bucket(command),
            Change::CommitUpload(command) => return self.commit_upload(command),
            Change::RegisterNode(command) => return self.register_node(command),
            Change::SetObjectTags(command) => return self.set_object_tags(command),
            Change::UpdateObject(command) => return self.update_object(command),
            Change::DeleteObjects(command) => return self.delete_objects(command),
            Change::RenameObject(command) => return self.rename_object(command),
            Change::RenameFolder(command) => return self.rename_folder(command),
            Change::RestoreVersion(command) => return self.restore_version(command),
            Change::EmptyTrash(command) => return self.empty_trash(command),
            Change::CreateMultipart(command) => return self.create_multipart(command.upload),
            Change::CompleteMultipart(command) => return self.complete_multipart(command),
            Change::CreateKey(command) => return self.create_key(command.key),
            Change::DeleteKey(command) => self.delete_key(&command.name)?,
            Change::CreateInvitation(invitation) => self.create_invitation(&invitation)?,
            Change::RevokeInvitations(command) => self.revoke_invitations(command.ids),
            Change::IssueCredentials(credentials) => self.issue_credentials(credentials)?,
            Change::RevokeCredentials(holder_id) => self.revoke_credentials(holder_id)?,
            Change::RecordKeys(command) => self.record_keys(command)?,
            Change::Rotate(command) => self.rotate(command)?,
            Change::SealKeys(command) => self.seal_keys(command)?,
            Change::Subscribe(command) => self.subscribe(command)?,
            Change::Unsubscribe(command) => self.unsubscribe(command)?,
            Change::SetEventRules(command) => self.set_event_rules(command)?,
            Change::AcknowledgeEvents(command) => self.acknowledge_events(command)?,
            Change::SealWebhook(command) => self.seal_webhook(command)?,
            Change::SetLimits(command) => self.set_limits(command)?,
            Change::SetLifecycle(command) => self.set_lifecycle(command)?,
            Change::Expire(command) => return self.expire(command),
            Change::SetExpiryClock(clock) => EXPIRY_CLOCK.put(self.txn, "", &clock),
            Change::RevokeLink(link) => self.revoke_link(&link)?,
            Change::RevokeAllLinks(()) => self.revoke_all_links()?,
            Change::AbortMultipart(command) => self.abort_multipart(command)?,
            Change::SetMultipartLayout(command) => self.set_multipart_layout(command)?,
            Change::SetVersioning(command) => self.set_versioning(command)?,
            Change::SetLock(command) => self.set_lock(command)?,
            Change::AdvanceLockClock(elapsed_ms) => self.advance_lock_clock(elapsed_ms),
            Change::UpdateBucket(command) => self.update_bucket(command)?,
            Change::DeleteBucket(command) => self.delete_bucket(&command.name)?,
            Change::DeleteObject(command) => self.delete_object(&command.bucket, &command.key)?,
            Change::BeginUpload(command) => self.begin_upload(command)?,
            Change::BeginRecording(command) => return self.begin_recording(command),
            Change::UpdateRecordings(command) => self.update_recordings(command)?,
            Change::RecordBlocks(run) => self.record_blocks(&run)?,
            Change::AbortUpload(blob_id) => self.abort_upload(blob_id)?,
            Change::SetBucketProperties(command) => self.set_bucket_properties(command)?,
            Change::SetNames(command) => command.apply(self.txn),
            Change::SetIndex(command) => self.set_index(command)?,
            Change::Free(command) => self.free(command)?,
            Change::RunDeferred(()) => self.run_deferred()?,
            Change::Swept(command) => self.swept(command)?,
            Change::AddSession(session_id) => self.add_session(session_id)?,
            Change::RemoveSessions(command) => self.remove_sessions(&command.session_ids)?,
            Change::Remap(command) => self.remap(command)?,
            Change::SetCopies(command) => self.set_copies(command)?,
            Change::Relayout(command) => self.relayout(command)?,
            Change::Boost(command) => self.boost(command)?,
            Change::NoteUse(command) => self.note_use(command)?,
            Change::SetPopularity(policy) => self.set_popularity(policy)?,
            Change::PauseRebalance(is_paused) => self.pause_rebalance(is_paused)?,
            Change::DrainDisks(command) => self.drain_disks(command)?,
            Change::RemoveDisks(command) => self.remove_disks(command)?,
        }
        Ok(Reply::default())
    }
}
