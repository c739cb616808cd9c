//! The state machine. It depends on nothing but the store and the command, and checks before it writes, so that a
//! refused command changes nothing.

mod credentials;
mod deferred;
mod details;
mod garbage;
mod keys;
mod layouts;
mod links;
mod multipart;
mod namespace;
mod registry;
mod renewal;
mod rotation;
mod upkeep;
mod uploads;

use capstan_proto::{failure::Failure, v1::Reason};
use prost::Message;
pub(crate) use renewal::Renewal;
pub(crate) use rotation::adopt_secret;

use super::{
    command::{Change, Command, FORMAT, Reply},
    records::Totals,
    tables::{REPLIES, REPLY_RING, TOTALS},
};
use crate::consensus::kv::{ApplyError, KvError, Txn};

/// How many of the latest requests get their first answer again when they are repeated.
pub(super) const REMEMBERED_REPLIES: u64 = 1 << 16;
/// A command for many objects takes up no further one after this many parts, since reads wait while it is applied.
const BATCH_PARTS: usize = 2048;
/// The most blocks that a command goes through to delete or free anything, for the same reason. The rest is deferred.
pub(crate) const COMMAND_BLOCKS: u64 = 1 << 16;

/// Why a command did not take effect.
enum Halt {
    Refused(Failure),
    Store(KvError),
}

impl From<Failure> for Halt {
    fn from(failure: Failure) -> Self {
        Self::Refused(failure)
    }
}

impl From<KvError> for Halt {
    fn from(error: KvError) -> Self {
        Self::Store(error)
    }
}

type Outcome<T = Reply> = Result<T, Halt>;

/// One command at work.
struct Machine<'a> {
    txn: &'a mut dyn Txn,
    totals: Totals,
    unix_ms: u64,
    /// What is left of `COMMAND_BLOCKS`.
    budget: u64,
}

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

impl<'a> Machine<'a> {
    fn new(txn: &'a mut dyn Txn, totals: Totals, unix_ms: u64) -> Self {
        // 0.1.0 defers nothing.
        Self { txn, totals, unix_ms, budget: if totals.is_upgraded() { COMMAND_BLOCKS } else { u64::MAX } }
    }

    fn run_once(&mut self, change: Change) -> Result<Reply, KvError> {
        let row = |kind: u8, id: u64| Some([&[kind], &id.to_be_bytes()[..]].concat());
        // A refusal is remembered too, or a late twin of a refused delete could remove a newer object.
        // Only a commit may be corrected and sent again, and not one whose condition has failed.
        let (row, remember_refusal) = match &change {
            Change::CreateBucket(command) => (row(b'b', command.request_id), true),
            Change::DeleteBucket(command) => (row(b'B', command.request_id), true),
            Change::DeleteObject(command) => (row(b'O', command.request_id), true),
            Change::CommitUpload(command) => (row(b'o', command.run.blob_id), false),
            Change::UpdateBucket(command) => (row(b'c', command.request_id), true),
            Change::UpdateObject(command) => (row(b'u', command.request_id), true),
            Change::DeleteObjects(command) => (row(b'D', command.request_id), true),
            Change::CreateMultipart(command) => (row(b'm', command.request_id), true),
            Change::CompleteMultipart(command) => (row(b'j', command.request_id), true),
            Change::AbortMultipart(command) => (row(b'M', command.request_id), true),
            Change::CreateKey(command) => (row(b'k', command.request_id), true),
            Change::DeleteKey(command) => (row(b'K', command.request_id), true),
            _ => (None, false),
        };
        if let Some(row) = &row
            && let Some(reply) = REPLIES.get(self.txn, row)?
        {
            return Ok(reply);
        }
        let (reply, is_final) = match self.run(change) {
            Ok(reply) => (reply, true),
            Err(Halt::Refused(failure)) => {
                let is_unmet = matches!(failure.reason, Reason::PreconditionFailed | Reason::NoSuchObject);
                (Reply::refusing(failure), remember_refusal || is_unmet)
            }
            Err(Halt::Store(error)) => return Err(error),
        };
        if let Some(row) = row.filter(|_| is_final) {
            self.remember(row, &reply)?;
        }
        Ok(reply)
    }

    fn run(&mut self, change: Change) -> Outcome {
        match change {
            Change::CreateBucket(command) => return self.create_bucket(command),
            Change::CommitUpload(command) => return self.commit_upload(command),
            Change::RegisterNode(command) => return self.register_node(command),
            Change::UpdateObject(command) => return self.update_object(command),
            Change::DeleteObjects(command) => return self.delete_objects(command),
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
            Change::RevokeLink(link) => self.revoke_link(&link)?,
            Change::RevokeAllLinks(()) => self.revoke_all_links()?,
            Change::AbortMultipart(command) => self.abort_multipart(command)?,
            Change::UpdateBucket(command) => self.update_bucket(command)?,
            Change::DeleteBucket(command) => self.delete_bucket(&command.name)?,
            Change::DeleteObject(command) => self.delete_object(&command.bucket, &command.key)?,
            Change::BeginUpload(command) => self.begin_upload(command)?,
            Change::RecordBlocks(run) => self.record_blocks(&run)?,
            Change::AbortUpload(blob_id) => self.abort_upload(blob_id)?,
            Change::SetNames(command) => command.apply(self.txn),
            Change::Free(command) => self.free(command)?,
            Change::RunDeferred(()) => self.run_deferred()?,
            Change::Swept(command) => self.swept(command)?,
            Change::AddSession(session_id) => self.add_session(session_id)?,
            Change::RemoveSessions(command) => self.remove_sessions(&command.session_ids)?,
            Change::Remap(command) => self.remap(command)?,
            Change::SetCopies(command) => self.set_copies(command)?,
            Change::Relayout(command) => self.relayout(command)?,
            Change::Boost(command) => self.boost(command)?,
            Change::SetPopularity(policy) => self.set_popularity(policy)?,
            Change::PauseRebalance(is_paused) => self.pause_rebalance(is_paused)?,
            Change::DrainDisks(command) => self.drain_disks(command)?,
            Change::RemoveDisks(command) => self.remove_disks(command)?,
        }
        Ok(Reply::default())
    }

    fn remember(&mut self, row: Vec<u8>, reply: &Reply) -> Result<(), KvError> {
        let slot = self.totals.replies_ever % REMEMBERED_REPLIES;
        self.totals.replies_ever += 1;
        if let Some(oldest) = REPLY_RING.get(self.txn, slot)? {
            REPLIES.delete(self.txn, &oldest);
        }
        REPLY_RING.put(self.txn, slot, &row);
        REPLIES.put(self.txn, &row, reply);
        Ok(())
    }
}
