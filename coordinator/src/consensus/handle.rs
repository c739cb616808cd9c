//! `Consensus`, the handle through which the rest of the coordinator proposes commands, reads the state and changes
//! members.

use std::{
    fs::File,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use capstan_proto::{failure::Failure, ids::MemberId, limits::MIB, names, v1::Member};
use tokio::{
    sync::{Semaphore, oneshot, watch},
    time::timeout,
};

use super::{
    inbox::{Inbox, Input},
    kv::View,
    names::MemberNames,
    replica::{Request, Status},
    store::Store,
    versions::Versions,
};

/// The longest command.
pub(crate) const MAX_COMMAND_BYTES: usize = 2 * MIB as usize;
/// A command counts once more towards `MAX_REQUESTS` for each of these that it holds.
const BYTES_PER_PERMIT: usize = 8 << 10;
/// The replica gives up on a request sooner than this. This time-out covers a replica that is stuck on its disk.
const TIMEOUT: Duration = Duration::from_secs(10);
/// This is long enough to write out the largest catalogue.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(1800);
const LISTING_TIMEOUT: Duration = Duration::from_secs(2);

/// This coordinator's member of the Raft group. Clones share it.
#[derive(Clone)]
pub(crate) struct Consensus {
    pub(super) inbox: Inbox,
    pub(super) permits: Arc<Semaphore>,
    pub(super) status: watch::Receiver<Status>,
    pub(super) leadership: watch::Receiver<Option<u64>>,
    /// The addresses in this coordinator's cluster file.
    pub(super) listed: watch::Receiver<Vec<String>>,
    pub(super) store: Store,
    pub(super) versions: Versions,
    pub(crate) names: MemberNames,
    pub(super) applied_index: Arc<AtomicU64>,
    pub(super) known_commit: Arc<AtomicU64>,
}

impl Consensus {
    /// Commits a command and returns the state machine's reply. After `NotLeader` or `Unavailable` the command may
    /// still take effect, so it must be safe to repeat.
    pub(crate) async fn propose(&self, command: Vec<u8>) -> Result<Vec<u8>, Failure> {
        self.ask(Request::Propose { command, frees_space: false }).await
    }

    /// Like `propose`, for a command that is let through when the coordinator's disk is nearly full.
    pub(crate) async fn propose_freeing(&self, command: Vec<u8>) -> Result<Vec<u8>, Failure> {
        self.ask(Request::Propose { command, frees_space: true }).await
    }

    /// Returns once this member is known to lead and its store holds every acknowledged write.
    pub(crate) async fn read_barrier(&self) -> Result<(), Failure> {
        if self.status.borrow().leads_alone {
            return Ok(());
        }
        self.ask(Request::Read).await.map(drop)
    }

    /// Reads the store on a blocking thread. The state may be stale unless `read_barrier` came first. See
    /// `Store::read`.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&dyn View) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let store = self.store.clone();
        tokio::task::spawn_blocking(move || store.read(read)).await.map_err(|_| stopping())?
    }

    /// Like `read`, for a caller whose thread may block.
    pub(crate) fn read_blocking<T>(&self, read: impl FnOnce(&dyn View) -> T) -> T {
        self.store.read(read)
    }

    /// Takes a snapshot of everything that this member has applied, without a read barrier, and opens its file.
    pub(crate) async fn snapshot(&self) -> Result<File, Failure> {
        let (caller, answer) = oneshot::channel();
        let taken = async {
            self.inbox.deliver(Input::WantSnapshot(caller)).await;
            answer.await.map_err(|_| stopping())?
        };
        timeout(SNAPSHOT_TIMEOUT, taken).await.map_err(|_| hung())?
    }

    /// Watches the term in which this member leads. A term appears once the member has applied all that earlier leaders
    /// committed.
    pub(crate) fn leadership(&self) -> watch::Receiver<Option<u64>> {
        self.leadership.clone()
    }

    /// Returns the index of the last entry that this member has applied, or of a slightly earlier entry. The entry is
    /// committed.
    pub(crate) fn applied_index(&self) -> u64 {
        self.applied_index.load(Relaxed)
    }

    /// Records evidence from outside the group that an entry is committed. From now on this member helps to elect no
    /// member whose log ends before that entry.
    pub(crate) fn note_commit(&self, index: u64) {
        self.known_commit.fetch_max(index, Relaxed);
    }

    /// The latest entry given to `note_commit`.
    pub(crate) fn known_commit(&self) -> u64 {
        self.known_commit.load(Relaxed)
    }

    /// The refusal that points a caller to the leader.
    pub(crate) fn not_leader(&self) -> Failure {
        Failure::not_leader(self.status.borrow().leader_address.clone())
    }

    /// This member's view of the group, as it changes.
    pub(crate) fn status(&self) -> watch::Receiver<Status> {
        self.status.clone()
    }

    /// Lists the members as this member knows them. Only a leader marks any of them as reachable.
    pub(crate) fn members(&self) -> Vec<Member> {
        let mut members = self.status.borrow().members.clone();
        self.versions.fill_in(&mut members);
        self.names.fill_in(&mut members);
        members
    }

    /// Adds a learner, which votes once it has caught up, or records a known member's new address.
    pub(crate) async fn add_member(&self, id: MemberId, address: String) -> Result<(), Failure> {
        names::check_address(&address)?;
        if id.0 == 0 {
            return Err(Failure::invalid("a coordinator's id cannot be 0"));
        }
        self.ask(Request::AddMember { id, address: address.clone() }).await?;
        // Wait briefly for the cluster file to list the new member, so that whoever copies the file next gets its
        // address.
        let _ = timeout(LISTING_TIMEOUT, self.listed.clone().wait_for(|listed| listed.contains(&address))).await;
        Ok(())
    }

    /// Removes a member for good. A leader asked to remove itself hands over and answers `NotLeader`.
    pub(crate) async fn remove_member(&self, id: MemberId) -> Result<(), Failure> {
        self.ask(Request::RemoveMember { id }).await.map(drop)
    }

    async fn ask(&self, request: Request) -> Result<Vec<u8>, Failure> {
        let bytes = if let Request::Propose { command, .. } = &request { command.len() } else { 0 };
        if bytes > MAX_COMMAND_BYTES {
            return Err(Failure::invalid(format!("the change takes {bytes} bytes; the limit is {MAX_COMMAND_BYTES}")));
        }
        let busy = || Failure::unavailable("the coordinator is too busy, or is stopping; try again");
        let _permits = self.permits.try_acquire_many(1 + (bytes / BYTES_PER_PERMIT) as u32).map_err(|_| busy())?;
        let (reply, answer) = oneshot::channel();
        if !self.inbox.offer(Input::Request(request, reply)) {
            return Err(busy());
        }
        timeout(TIMEOUT, answer).await.map_err(|_| hung())?.map_err(|_| stopping())?
    }
}

fn hung() -> Failure {
    Failure::unavailable("the coordinator's disk does not answer")
}

pub(super) fn stopping() -> Failure {
    Failure::unavailable("the coordinator is stopping")
}
