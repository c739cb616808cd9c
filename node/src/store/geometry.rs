//! The sizes that the parts of the store share.

use capstan_proto::limits::MAX_DELETE_BLOBS;

/// All I/O is aligned to pages of this size.
pub(super) const PAGE_BYTES: u64 = 4096;
pub(super) const PAGE: usize = PAGE_BYTES as usize;

/// Sizes that are policy, not format. Tests shrink them to reach rare paths soon.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Geometry {
    /// A data file that has reached this length is not grown further.
    pub(super) file_bytes: u64,
    pub(super) least_claim_bytes: u64,
    pub(super) most_claim_bytes: u64,
    pub(crate) batch_records: usize,
    /// Spare pages in the index log, which set how many commits pass between compactions of a small index.
    pub(super) log_slack_pages: u64,
    pub(super) compaction_step_pages: usize,
}

impl Geometry {
    pub(crate) const STANDARD: Self = Self {
        file_bytes: 256 << 30,
        least_claim_bytes: 1 << 20,
        most_claim_bytes: 256 << 20,
        batch_records: 2 * MAX_DELETE_BLOBS,
        log_slack_pages: 128,
        compaction_step_pages: 512,
    };

    pub(crate) fn compaction_step_bytes(self) -> u32 {
        self.compaction_step_pages as u32 * PAGE_BYTES as u32
    }
}
