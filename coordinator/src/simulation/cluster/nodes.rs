//! The storage nodes, and the network that carries the leaders' calls to them.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId, DiskId},
    v1::{CopyBlockRequest, CopyBlockResponse, DiskState, DropBlocksRequest, Fence, Reason, ReportNodeRequest},
};

use super::Cluster;
use crate::{
    catalogue::command::Change,
    fleet::tests::node_report,
    maintenance::{
        Action, Done,
        reconcile::tests::disks::{ModelDisk, outcome_of, sources_of},
    },
    simulation::{Bug, Outcome, Violation, require, workload::Phase},
};

const LATEST_ARRIVAL_MS: u64 = 30_000;

#[derive(Clone)]
pub(super) enum Call {
    Order(u64, Action),
    Sweep { disk: DiskId, blob_ids: Vec<u64>, end: u64 },
}

impl Call {
    fn disk_id(&self) -> u32 {
        match self {
            Self::Sweep { disk, .. } => disk.0,
            Self::Order(_, Action::Copy(_, request)) => request.disk_id,
            Self::Order(_, Action::Drop(_, request)) => request.disk_id,
            Self::Order(_, Action::List(_, request)) => request.disk_id,
            Self::Order(_, Action::Commit(_)) => unreachable!("that goes to Raft"),
        }
    }
}

pub(super) struct CallInTransit {
    arrival: Instant,
    term: u64,
    call: Call,
    /// True if the sender has had an answer already, or has given up.
    is_forgotten: bool,
}

#[derive(Default)]
pub(super) struct Nodes {
    pub(super) disks: BTreeMap<u32, ModelDisk>,
    /// Disks that died with all their copies, or were unplugged after their removal.
    pub(super) destroyed: BTreeSet<u32>,
    pub(super) unplugged: BTreeSet<u32>,
    /// Nodes that are off, and when they return.
    pub(super) rebooting: BTreeMap<u64, Instant>,
    /// The pairs of a coordinator and a node that cannot reach each other.
    pub(super) cuts: BTreeSet<(usize, u64)>,
    pub(super) in_transit: Vec<CallInTransit>,
    /// The copies that the next power cut will lose. This is empty unless a `Bug` is injected.
    pub(super) unsynced: Vec<(u32, BlockId)>,
    /// Copies that landed when no leader was waiting for them. Only a later audit or `verify` finds them.
    pub(super) strays: BTreeSet<(u32, BlockId)>,
}

impl Nodes {
    pub(super) fn disk(&mut self, disk_id: u32) -> &mut ModelDisk {
        self.disks.get_mut(&disk_id).expect("orders go only to disks that have reported")
    }

    pub(super) fn living(&self) -> impl Iterator<Item = (u32, &ModelDisk)> {
        let disks = self.disks.iter().map(|(&id, disk)| (id, disk));
        disks.filter(|(id, _)| !self.destroyed.contains(id) && !self.unplugged.contains(id))
    }

    pub(super) fn reports_to(&self, coordinator: usize) -> impl Iterator<Item = ReportNodeRequest> {
        let is_heard =
            move |disk: &ModelDisk| disk.state != DiskState::Down && !self.cuts.contains(&(coordinator, disk.node_id));
        let heard = self.disks.iter().filter(move |(_, disk)| is_heard(disk));
        heard.map(|(&id, disk)| node_report(disk.node_id, vec![disk.report(id)]))
    }
}

fn no_answer() -> Failure {
    Failure::unavailable("no answer")
}

impl Cluster {
    /// While faults are injected, a call may be lost or repeated, or may time out and arrive all the same.
    pub(super) fn send(&mut self, term: u64, call: Call) {
        let node_id = self.nodes.disk(call.disk_id()).node_id;
        let is_lost = self.nodes.cuts.contains(&(self.leaders[&term].at, node_id)) || self.draw_fault(20);
        let is_late = self.draw_fault(8);
        if is_late || self.draw_fault(8) {
            let arrival = self.within(LATEST_ARRIVAL_MS);
            self.nodes.in_transit.push(CallInTransit { arrival, term, call: call.clone(), is_forgotten: true });
        }
        if is_lost || is_late {
            return self.answer(term, &call, Err(no_answer()));
        }
        let longest_ms = if self.draw_fault(10) { 5000 } else { 200 };
        let arrival = self.within(longest_ms);
        self.nodes.in_transit.push(CallInTransit { arrival, term, call, is_forgotten: false });
    }

    fn answer(&mut self, term: u64, call: &Call, answer: Result<Done, Failure>) {
        match (call, self.leaders.get_mut(&term)) {
            (&Call::Order(id, _), _) => self.answer_maintenance(term, id, answer),
            (&Call::Sweep { disk, end, .. }, Some(leader)) => leader.finish_sweep(disk, answer.ok().map(|_| end)),
            (Call::Sweep { .. }, None) => {}
        }
    }

    pub(super) fn deliver_calls(&mut self) -> Outcome {
        let mut due: Vec<_> = self.nodes.in_transit.extract_if(.., |sent| sent.arrival <= self.now).collect();
        due.sort_by_key(|sent| sent.arrival);
        for CallInTransit { term, call, is_forgotten, .. } in due {
            let is_awaited = !is_forgotten && term == self.latest_term;
            let answer = match &call {
                Call::Order(_, Action::Copy(_, request)) => self.copy(request, is_awaited),
                Call::Order(_, Action::Drop(_, request)) => self.drop_blocks(request)?,
                Call::Order(_, Action::List(_, request)) => {
                    self.nodes.disk(request.disk_id).list(*request).map(Done::List)
                }
                Call::Order(_, Action::Commit(_)) => unreachable!("that goes to Raft"),
                Call::Sweep { disk, blob_ids, .. } => self.sweep(disk.0, blob_ids)?,
            };
            if !is_forgotten {
                let answer = if self.draw_fault(20) { Err(no_answer()) } else { answer };
                self.answer(term, &call, answer);
            }
        }
        Ok(())
    }

    fn admit(&mut self, disk_id: u32, fence: Option<Fence>, is_drop: bool) -> Result<(), Failure> {
        match self.nodes.disk(disk_id).admit(fence, is_drop) {
            Err(refusal) if refusal.reason == Reason::Conflict => {
                self.count("orders refused by a fence");
                if self.bug == Some(Bug::IgnoredFence) { Ok(()) } else { Err(refusal) }
            }
            other => other,
        }
    }

    fn copy(&mut self, request: &CopyBlockRequest, is_awaited: bool) -> Result<Done, Failure> {
        let ((summary, response), to) = (outcome_of(request), request.disk_id);
        let block = BlockId::from(summary.name.unwrap());
        self.admit(to, request.fence, false)?;
        if self.nodes.disk(to).has_sound(block) {
            return Ok(Done::Copy(CopyBlockResponse { copied_bytes: 0, ..response }));
        }
        if sources_of(request, &self.nodes.disks)?.len() > 1 {
            self.count(if request.repair { "blocks rebuilt from their groups" } else { "parity blocks computed" });
        }
        self.nodes.disk(to).store(summary);
        self.count(if request.repair { "copies repaired" } else { "copies moved" });
        if self.committed.blobs.get(&block.blob).is_some_and(|mapped| mapped.is_open) {
            self.count(if request.repair { "copies of open uploads repaired" } else { "copies of open uploads moved" });
        }
        if !is_awaited || !self.committed.blobs.contains_key(&block.blob) {
            self.nodes.strays.insert((to, block));
        }
        if self.bug == Some(Bug::DroppedCopySync) {
            self.nodes.unsynced.push((to, block));
        }
        Ok(Done::Copy(response))
    }

    fn drop_blocks(&mut self, request: &DropBlocksRequest) -> Result<Result<Done, Failure>, Violation> {
        let admitted = self.admit(request.disk_id, request.fence, true);
        if admitted.is_ok() {
            request.blocks.iter().try_for_each(|&name| self.free(request.disk_id, name.into()))?;
        }
        Ok(admitted.map(|()| Done::Drop))
    }

    fn free(&mut self, disk_id: u32, block: BlockId) -> Outcome {
        if self.nodes.disk(disk_id).copies.remove(&block).is_some() {
            self.count(if self.phase == Phase::Faults { "copies dropped during the faults" } else { "copies dropped" });
        }
        self.nodes.strays.remove(&(disk_id, block));
        self.check_freed(disk_id, block)
    }

    /// Injects `Bug::FreeBeforeCommit`: frees the old copies of moved blocks before the change to the map commits.
    pub(super) fn free_vacated(&mut self, change: &Change) -> Outcome {
        let Change::Remap(remap) = change else { return Ok(()) };
        remap.relocations.iter().try_for_each(|moved| {
            let block = BlockId { blob: BlobId(moved.blob_id), index: moved.index };
            let mut vacated = moved.old_disk_ids.iter().filter(|id| !moved.new_disk_ids.contains(id));
            vacated.try_for_each(|&disk_id| self.free(disk_id, block))
        })
    }

    fn sweep(&mut self, disk_id: u32, blob_ids: &[u64]) -> Result<Result<Done, Failure>, Violation> {
        for blob in blob_ids.iter().copied().map(BlobId) {
            require(!self.committed.blobs.contains_key(&blob), || {
                format!("blob {blob} is swept while the map names it")
            })?;
        }
        let disk = self.nodes.disk(disk_id);
        let (answer, before) = (disk.check_up(), disk.copies.len());
        if answer.is_ok() && self.bug != Some(Bug::IgnoredSweep) {
            disk.copies.retain(|block, _| !blob_ids.contains(&block.blob.0));
            (disk.copies.len()..before).for_each(|_| self.count("copies swept"));
        }
        Ok(answer.map(|()| Done::Drop))
    }
}
