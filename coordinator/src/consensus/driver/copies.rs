//! Those who wait for a fresh snapshot to copy.

use std::{fs::File, path::Path};

use capstan_proto::failure::Failure;
use tokio::sync::oneshot;

const MAX_WAITING: usize = 16;

pub(crate) type CopyTicket = oneshot::Sender<Result<File, Failure>>;

/// Each with the least index that it will accept.
#[derive(Default)]
pub(super) struct Copiers(Vec<(u64, CopyTicket)>);

impl Copiers {
    pub(super) fn add(&mut self, least_index: u64, ticket: CopyTicket) {
        self.0.retain(|(_, ticket)| !ticket.is_closed());
        match self.0.len() {
            MAX_WAITING => drop(ticket.send(Err(Failure::unavailable("too many backups are being taken")))),
            _ => self.0.push((least_index, ticket)),
        }
    }

    pub(super) fn are_waiting(&self) -> bool {
        !self.0.is_empty()
    }

    /// Answers those whom the snapshot at `index` would do for. It has no path if it could not be written.
    pub(super) fn serve(&mut self, index: u64, path: Option<&Path>) {
        for (_, ticket) in self.0.extract_if(.., |(least_index, _)| *least_index <= index) {
            let failed = || Failure::unavailable("the leader cannot write a snapshot; its log says why");
            let _ = ticket.send(path.and_then(|path| File::open(path).ok()).ok_or_else(failed));
        }
    }
}
