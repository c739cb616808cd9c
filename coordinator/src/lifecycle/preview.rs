//! Works out what new limits would delete at once, by the same policy that would then delete it.

use capstan_proto::v1::LimitsPreview;

use super::oldest::Oldest;
use crate::catalogue::survey::Item;

const SHOWN_KEYS: usize = 5;

pub(super) struct Preview {
    result: LimitsPreview,
    /// The time and the size of each version that could go to make room.
    candidates: Vec<(u64, u64)>,
    /// The times and the keys of the oldest that could go at all.
    oldest: Vec<(u64, String)>,
}

impl Preview {
    pub(super) fn new() -> Self {
        Self { result: LimitsPreview::default(), candidates: Vec::new(), oldest: Vec::new() }
    }

    pub(super) fn add(&mut self, item: Item, has_expired: bool) {
        let Some(size) = item.size else { return };
        self.result.total_objects += 1;
        self.result.total_bytes += size;
        if has_expired {
            self.count(item.stored_unix_ms, size);
        } else if Oldest::is_candidate(&item) {
            self.candidates.push((item.stored_unix_ms, size));
        } else {
            return;
        }
        self.oldest.push((item.stored_unix_ms, item.expiry.key));
        self.oldest.sort_unstable();
        self.oldest.truncate(SHOWN_KEYS);
    }

    fn count(&mut self, stored_unix_ms: u64, size: u64) {
        self.result.objects += 1;
        self.result.bytes += size;
        self.result.newest_unix_ms = self.result.newest_unix_ms.max(stored_unix_ms);
    }

    pub(super) fn finish(mut self, keep_bytes: Option<u64>) -> LimitsPreview {
        let mut candidates = std::mem::take(&mut self.candidates);
        candidates.sort_by_key(|&(stored_unix_ms, _)| stored_unix_ms);
        // The newest always stays.
        candidates.pop();
        for (stored_unix_ms, size) in candidates {
            if keep_bytes.is_some_and(|keep| self.result.total_bytes - self.result.bytes > keep) {
                self.count(stored_unix_ms, size);
            }
        }
        let oldest_keys = self.oldest.into_iter().take(self.result.objects as usize).map(|(_, key)| key).collect();
        LimitsPreview { oldest_keys, ..self.result }
    }
}
