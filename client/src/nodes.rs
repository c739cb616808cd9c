//! Connections to the storage nodes, and what their replies have shown of each disk.

use std::{collections::HashMap, sync::Arc, time::Duration};

use capstan_proto::{
    failure::Failure,
    ids::{BlockId, DiskId, NodeId},
    limits::MIB,
    member::Label,
    v1,
};
use capstan_rpc::{
    local::LocalNode,
    transport::{Channel, Credentials},
};
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::Instant,
};

use crate::read::ReadChannels;

/// How long a disk or node that failed a read is tried last.
const DISTRUST: Duration = Duration::from_secs(3);
/// A reported queue length is ignored once it is older than this.
const QUEUE_MEMORY: Duration = Duration::from_secs(2);
/// The most bytes of writes in flight on one connection. It is less than the connection's flow-control window, so that
/// writes which a node is not ready for cannot shut out those that it is waiting for.
const WRITE_WINDOW_BYTES: u32 = 24 * MIB;

pub(crate) struct Nodes {
    credentials: Credentials,
    local: Vec<LocalNode>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    nodes: HashMap<NodeId, Arc<Node>>,
    disks: HashMap<DiskId, Disk>,
}

pub(crate) struct Node {
    pub(crate) address: String,
    /// Set if the node is in this process.
    pub(crate) local: Option<LocalNode>,
    pub(crate) reads: ReadChannels,
    /// The connections for writes, each with its window. One window is too little to keep a solid-state disk busy while
    /// blocks wait to be synced.
    writes: [(Channel, Semaphore); 2],
    pub(crate) tails: TailChannel,
}

/// The connection for recordings, which must not wait behind uploads.
pub(crate) struct TailChannel {
    pub(crate) channel: Channel,
    /// The bytes of appends that may be in flight. The node refuses a connection that has too many.
    pub(crate) window: Semaphore,
    /// When the node last answered an append.
    pub(crate) answered_at: Mutex<Instant>,
}

impl Node {
    /// Waits for room in a connection's window, which is taken until the permit is dropped.
    pub(crate) async fn room_to_write(&self, block: BlockId, length: u32) -> (Channel, Option<SemaphorePermit<'_>>) {
        let (connection, window) = &self.writes[block.index as usize % self.writes.len()];
        (connection.clone(), window.acquire_many(length.min(WRITE_WINDOW_BYTES)).await.ok())
    }
}

struct Disk {
    place: v1::DiskAddress,
    /// The length of the disk's queue as last reported, plus the reads sent since.
    queued_reads: u32,
    reported: Instant,
    failed_at: Option<Instant>,
}

impl Nodes {
    pub(crate) fn new(credentials: Credentials, local: Vec<LocalNode>) -> Self {
        Self { credentials, local, state: Mutex::default() }
    }

    pub(crate) fn has_local(&self) -> bool {
        !self.local.is_empty()
    }

    /// Notes which node has each disk, and prepares connections to any node that is new or has moved.
    pub(crate) fn learn(&self, addresses: &[v1::DiskAddress]) {
        let (mut state, now) = (self.state.lock(), Instant::now());
        for place @ v1::DiskAddress { disk_id, node_id, address, .. } in addresses {
            let node = NodeId(*node_id);
            if state.nodes.get(&node).is_none_or(|known| known.address != *address) {
                let Ok(connected) = self.connect(address) else { continue };
                state.nodes.insert(node, Arc::new(connected));
            }
            let fresh = || Disk { place: place.clone(), queued_reads: 0, reported: now, failed_at: None };
            state.disks.entry(DiskId(*disk_id)).or_insert_with(fresh).place.clone_from(place);
        }
    }

    fn connect(&self, address: &str) -> Result<Node, Failure> {
        let connection = || self.credentials.channel(address);
        Ok(Node {
            address: address.to_owned(),
            local: self.local.iter().find(|node| node.address() == address).cloned(),
            reads: ReadChannels::new(connection)?,
            tails: TailChannel {
                channel: connection()?,
                window: Semaphore::new(WRITE_WINDOW_BYTES as usize),
                answered_at: Mutex::new(Instant::now()),
            },
            writes: [connection()?, connection()?].map(|it| (it, Semaphore::new(WRITE_WINDOW_BYTES as usize))),
        })
    }

    pub(crate) fn holding(&self, disk: DiskId) -> Result<Arc<Node>, Failure> {
        let state = self.state.lock();
        let node = state.disks.get(&disk).and_then(|disk| state.nodes.get(&NodeId(disk.place.node_id)));
        node.cloned().ok_or_else(|| Failure::unavailable("no node has it"))
    }

    pub(crate) fn place_of(&self, disk: DiskId) -> Option<v1::DiskAddress> {
        self.state.lock().disks.get(&disk).map(|disk| disk.place.clone())
    }

    /// Names a disk and its machine, for an error message.
    pub(crate) fn describe(&self, disk: DiskId) -> String {
        let place = self.place_of(disk).map(|place| format!(" {}", Label::from(&place).place()));
        format!("disk {disk}{}", place.unwrap_or_default())
    }

    /// Orders copies by the queue lengths on recent replies, for when no leader does it.
    pub(crate) fn sort_by_queue(&self, copies: &mut [DiskId]) {
        let mut state = self.state.lock();
        let queued = |disk: &Disk| if disk.reported.elapsed() < QUEUE_MEMORY { disk.queued_reads } else { 0 };
        copies.sort_by_cached_key(|id| (state.disks.get(id).map(queued), rand::random::<u8>()));
        if let Some(chosen) = copies.first().and_then(|id| state.disks.get_mut(id)) {
            chosen.queued_reads = chosen.queued_reads.saturating_add(1);
        }
    }

    /// Moves copies that failed lately to the end. The leader may not know yet, or may reach a
    /// node that this client cannot.
    pub(crate) fn put_distrusted_last(&self, copies: &mut [DiskId]) {
        copies.sort_by_cached_key(|&id| self.is_distrusted(id));
    }

    pub(crate) fn is_distrusted(&self, disk: DiskId) -> bool {
        self.has_failed_within(disk, DISTRUST)
    }

    /// Whether a disk has just failed a read, and has given no sign of life since.
    pub(crate) fn seems_dead(&self, disk: DiskId) -> bool {
        let is_unheard = |disk: &Disk| disk.failed_at.is_some_and(|at| at.elapsed() < DISTRUST && disk.reported < at);
        self.state.lock().disks.get(&disk).is_none_or(is_unheard)
    }

    /// A disk that has left the cluster counts as failed.
    pub(crate) fn has_failed_within(&self, disk: DiskId, time: Duration) -> bool {
        self.state.lock().disks.get(&disk).is_none_or(|disk| disk.failed_at.is_some_and(|at| at.elapsed() < time))
    }

    pub(crate) fn note_queue(&self, disk: DiskId, queue: &v1::QueueReport) {
        if let Some(disk) = self.state.lock().disks.get_mut(&disk) {
            (disk.queued_reads, disk.reported) = (queue.reads, Instant::now());
        }
    }

    pub(crate) fn distrust(&self, disk: DiskId) {
        if let Some(disk) = self.state.lock().disks.get_mut(&disk) {
            disk.failed_at = Some(Instant::now());
        }
    }
}
