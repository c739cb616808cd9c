//! Clients that each store, replace and delete one key, and repeat a change until they learn its outcome.

use std::time::{Duration, Instant};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId},
    limits::DEFAULT_BLOCK_BYTES,
    timing::HOLD_LIFE,
    v1::{BeginUploadRequest, BlockRecord, BlockSummary, Bucket, DeleteObjectRequest},
};
use rand::Rng;

use super::{Cluster, Proposer, TIMEOUT, operator::PARITY, uploads::Next};
use crate::{
    catalogue::{
        command::{Change, Reply},
        requests,
        tests::{BUCKET, block, commit},
    },
    placement::{self, Batch},
    simulation::{Outcome, workload::Phase},
};

const MOST_BLOCKS: u32 = 10;
const LONGEST_REST_MS: u64 = 20_000;
const LONGEST_OPEN_MS: u64 = 60_000;

pub(super) struct Upload {
    pub(super) blob: BlobId,
    pub(super) blocks: Vec<BlockRecord>,
    began: Instant,
    /// The writer does not commit before this time.
    pub(super) open_until: Instant,
    /// How many blocks the writer has tried to record. `None` models a writer of 0.1.0, which leaves them all to the
    /// commit.
    pub(super) recorded: Option<usize>,
}

#[derive(Default)]
enum Task {
    #[default]
    Resting,
    Beginning(Upload),
    Writing(Upload),
    Open(Upload),
    Committing(Upload),
    Deleting(u64),
}

pub(super) struct Client {
    pub(super) key: String,
    /// The versions that the key has had. The last is in doubt while a commit or delete is unanswered.
    pub(super) history: Vec<Option<BlobId>>,
    task: Task,
    due: Instant,
}

impl Client {
    pub(super) fn new(number: usize, now: Instant) -> Self {
        Self { key: format!("film {number}"), history: vec![None], task: Task::Resting, due: now }
    }

    pub(super) fn is_resting(&self) -> bool {
        matches!(self.task, Task::Resting)
    }

    /// Returns the index in `history` of the last change that was acknowledged.
    pub(super) fn acknowledged(&self) -> usize {
        self.history.len() - 1 - usize::from(matches!(self.task, Task::Committing(_) | Task::Deleting(_)))
    }

    pub(super) fn upload(&self) -> Option<&Upload> {
        match &self.task {
            Task::Beginning(upload) | Task::Writing(upload) | Task::Open(upload) | Task::Committing(upload) => {
                Some(upload)
            }
            Task::Resting | Task::Deleting(_) => None,
        }
    }

    /// Returns the current upload, if its copies have been written to the disks.
    pub(super) fn written(&self) -> Option<&Upload> {
        self.upload().filter(|_| matches!(self.task, Task::Open(_) | Task::Committing(_)))
    }

    /// Like `written`, but only until the commit has been sent.
    pub(super) fn open(&self) -> Option<&Upload> {
        self.upload().filter(|_| matches!(self.task, Task::Open(_)))
    }
}

impl Cluster {
    pub(super) fn run_client(&mut self, at: usize, term: u64) -> Outcome {
        if self.now < self.clients[at].due || !self.operator.is_founded {
            return Ok(());
        }
        self.clients[at].due = self.now + TIMEOUT;
        let has_object = self.clients[at].history.last().is_some_and(Option::is_some);
        let task = match std::mem::take(&mut self.clients[at].task) {
            Task::Resting if self.phase == Phase::Healed => Task::Resting,
            Task::Resting if has_object && self.random.random_ratio(1, 4) => {
                self.clients[at].history.push(None);
                Task::Deleting(self.random.random())
            }
            // If the reply to a `BeginUpload` was lost, the upload may exist. It is left for the leader to reclaim.
            Task::Resting | Task::Beginning(_) => self.begin(at, term).map_or(Task::Resting, Task::Beginning),
            Task::Writing(upload) => self.write(term, upload),
            repeated => repeated,
        };
        let task = match task {
            Task::Open(mut upload) => match self.continue_upload(term, &mut upload)? {
                Next::Wait => Task::Open(upload),
                Next::Commit => {
                    self.clients[at].history.push(Some(upload.blob));
                    Task::Committing(upload)
                }
                Next::Abort => {
                    self.request(term, Change::AbortUpload(upload.blob.0), Proposer::Nobody);
                    Task::Resting
                }
            },
            other => other,
        };
        let repeatable = match &task {
            Task::Committing(Upload { blob, blocks, .. }) => {
                Some((blob.0, requests::commit_upload(commit(blob.0, blocks, 0))))
            }
            &Task::Deleting(request_id) => {
                let (bucket, key) = (BUCKET.into(), self.clients[at].key.clone());
                Some((request_id, requests::delete_object(DeleteObjectRequest { request_id, bucket, key })))
            }
            _ => None,
        };
        if let Some((id, change)) = repeatable {
            self.request(term, change.unwrap(), Proposer::Client { at, id });
        }
        self.clients[at].task = task;
        Ok(())
    }

    fn begin(&mut self, at: usize, term: u64) -> Result<Upload, Failure> {
        let (blob, blocks) = (BlobId(self.random.random()), self.random.random_range(1..=MOST_BLOCKS));
        let copies = if self.random.random_ratio(1, 4) { 3.0 } else { 0.0 };
        let (key, block_bytes) = (self.clients[at].key.clone(), DEFAULT_BLOCK_BYTES);
        let fleet = &self.leaders[&term].fleet;
        let layout = (copies == 0.0 && self.random.random_ratio(1, 3)).then(|| PARITY.into());
        let request =
            BeginUploadRequest { bucket: BUCKET.into(), key, copies, block_bytes, layout, ..Default::default() };
        let mut command = requests::begin_upload(request, blob, &Bucket::default(), fleet.active_disks())?;
        command.upload.drains = fleet.drains;
        let demand = Batch::new(command.upload.layout.policy(), blob, blocks, block_bytes);
        let places = placement::place(demand, fleet, self.now, &mut self.random)?;
        let blocks = places.iter().map(|disks| block(block_bytes, &disks.iter().map(|id| id.0).collect::<Vec<_>>()));
        self.propose(term, Change::BeginUpload(command), Proposer::Client { at, id: blob.0 });
        let open_until = if self.draw_fault(2) { self.within(LONGEST_OPEN_MS) } else { self.now };
        let recorded = self.random.random_ratio(3, 4).then_some(0);
        Ok(Upload { blob, blocks: blocks.collect(), began: self.now, open_until, recorded })
    }

    fn write(&mut self, term: u64, upload: Upload) -> Task {
        let mut is_whole = true;
        for (&BlockRecord { length, checksum, ref disk_ids }, index) in upload.blocks.iter().zip(0..) {
            let summary = BlockSummary { name: Some(BlockId { blob: upload.blob, index }.into()), length, checksum };
            for &disk_id in disk_ids {
                let disk = self.nodes.disk(disk_id);
                is_whole &= disk.check_up().map(|()| disk.store(summary)).is_ok();
            }
        }
        if self.draw_fault(8) {
            self.count("uploads abandoned");
        } else if is_whole {
            return Task::Open(upload);
        } else {
            self.request(term, Change::AbortUpload(upload.blob.0), Proposer::Nobody);
        }
        Task::Resting
    }

    pub(super) fn answer_client(&mut self, at: usize, id: u64, reply: Result<Reply, Failure>) -> Outcome {
        let rest_until = self.within(LONGEST_REST_MS);
        let write_at = if self.draw_fault(10) { self.now + HOLD_LIFE + Duration::from_secs(5) } else { self.now };
        let (task, due) = match (std::mem::take(&mut self.clients[at].task), reply) {
            (Task::Beginning(upload), Ok(_)) if upload.blob.0 == id => (Task::Writing(upload), write_at),
            (Task::Committing(upload), Ok(_)) if upload.blob.0 == id => {
                let was_slow = self.now > upload.began + HOLD_LIFE;
                self.count(if was_slow { "uploads that outlasted a hold" } else { "objects stored" });
                if upload.blocks.iter().flat_map(|block| &block.disk_ids).any(|id| self.nodes.unplugged.contains(id)) {
                    self.count(match upload.recorded {
                        Some(_) => "uploads that outlived a disk",
                        None => "unrecorded uploads that outlived a disk",
                    });
                }
                (Task::Resting, rest_until)
            }
            (Task::Committing(upload), Err(refusal)) if upload.blob.0 == id => {
                return Err(format!("a live upload's commit was refused: {refusal}"));
            }
            (Task::Deleting(request_id), reply) if request_id == id => {
                reply.map_err(|refusal| format!("a delete was refused: {refusal}"))?;
                self.count("objects deleted");
                (Task::Resting, rest_until)
            }
            (task, _) => (task, self.clients[at].due),
        };
        (self.clients[at].task, self.clients[at].due) = (task, due);
        Ok(())
    }
}
