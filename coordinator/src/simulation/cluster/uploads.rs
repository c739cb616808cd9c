//! Models the writer of an open upload, and the leader's check of the copies before the upload commits.

use std::time::Duration;

use capstan_proto::{
    ids::BlockId,
    v1::{BlockRun, CheckBlocksRequest, CheckBlocksResponse, Reason, RecordBlocksRequest},
};
use rand::Rng;

use super::{Cluster, Proposer, clients::Upload};
use crate::{
    catalogue::{command::Change, requests, tests::commit},
    maintenance::{reconcile::tests::disks::ModelDisk, upload_check::UploadCheck},
    simulation::{Bug, Violation, require},
};

/// How long an upload that has lost a block tries to commit. Any other upload tries until it succeeds, so the run fails
/// if it never can.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) enum Next {
    Wait,
    Commit,
    Abort,
}

impl Cluster {
    pub(super) fn continue_upload(&mut self, term: u64, upload: &mut Upload) -> Result<Next, Violation> {
        if self.now < upload.open_until {
            self.record(term, upload);
            return Ok(Next::Wait);
        }
        // A deposed leader could not commit what it had checked.
        if term < self.latest_term {
            return Ok(Next::Wait);
        }
        let Ok(Change::CommitUpload(command)) = requests::commit_upload(commit(upload.blob.0, &upload.blocks, 0))
        else {
            unreachable!("the request is sound")
        };
        let check = self.leaders[&term].store.read(|view| UploadCheck::read(view, &command.run)).unwrap();
        let mut check = check.ok_or("a live upload was freed")?;
        for id in check.disks() {
            let disk = &self.nodes.disks[&id.0];
            if disk.check_up().is_ok() {
                check.note(id, &check.requests(id).iter().map(|request| answer(disk, request)).collect::<Vec<_>>());
            }
        }
        let is_ruined = self.ruined.contains(&upload.blob);
        Ok(match check.verdict() {
            Ok(()) => Next::Commit,
            Err(_) if is_ruined && self.bug == Some(Bug::UncheckedCommit) => Next::Commit,
            Err(refusal) if refusal.reason == Reason::Corrupt => {
                require(is_ruined, || format!("upload {} has lost a block, and no fault took it", upload.blob))?;
                self.count("commits refused for a lost block");
                Next::Abort
            }
            Err(_) if is_ruined && self.now > upload.open_until + COMMIT_TIMEOUT => {
                self.count("commits refused for a damaged block");
                Next::Abort
            }
            Err(_) => Next::Wait,
        })
    }

    /// Records some more blocks, or says again that all are recorded.
    fn record(&mut self, term: u64, upload: &mut Upload) {
        let Some(recorded) = &mut upload.recorded else { return };
        *recorded = self.random.random_range(*recorded..=upload.blocks.len());
        let run =
            BlockRun { blob_id: upload.blob.0, blocks: upload.blocks[..*recorded].to_vec(), ..Default::default() };
        let drains = if *recorded == upload.blocks.len() { self.leaders[&term].fleet.drains } else { 0 };
        let change = requests::record_blocks(RecordBlocksRequest { run: Some(run), drains });
        self.request(term, change.unwrap(), Proposer::Nobody);
    }
}

fn answer(disk: &ModelDisk, request: &CheckBlocksRequest) -> CheckBlocksResponse {
    let mut response = CheckBlocksResponse::default();
    for name in request.blocks.iter().filter_map(|block| block.name) {
        match disk.copies.get(&BlockId::from(name)) {
            None => response.missing.push(name),
            Some(copy) => response.damaged.extend(copy.damaged.then_some(name)),
        }
    }
    response
}
