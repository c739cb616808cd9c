//! Passes each recording's window of live HLS from its writer to the gateways.
//!
//! Nothing here is stored. Writers send their windows every few seconds, so a new leader soon has them all.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use bytes::Bytes;
use capstan_proto::{failure::Failure, limits::MAX_WINDOW_BYTES};

/// A window outlasts its writer by this long, so that one who comes back goes on with the same numbers.
const LIFE: Duration = Duration::from_secs(600);
const MAX_BYTES: usize = 128 << 20;
/// What an entry is counted as beside its window, which limits their number too.
const ENTRY_BYTES: usize = 1 << 10;

#[derive(Default)]
pub(crate) struct Windows {
    /// By the bucket and the recording's id, with the time at which each was sent.
    windows: HashMap<(String, u64), (Bytes, Instant)>,
    bytes: usize,
    swept_at: Option<Instant>,
}

impl Windows {
    /// Keeps a window unless the memory is full. Gateways can do without one.
    pub(crate) fn put(&mut self, bucket: String, id: u64, window: &[u8], now: Instant) -> Result<(), Failure> {
        capstan_proto::names::check_bucket(&bucket)?;
        if window.len() > MAX_WINDOW_BYTES {
            return Err(Failure::invalid(format!("a window has at most {MAX_WINDOW_BYTES} bytes")));
        }
        if self.swept_at.is_none_or(|at| now >= at + LIFE / 10) {
            self.windows.retain(|_, (_, sent_at)| now < *sent_at + LIFE);
            (self.bytes, self.swept_at) = (self.windows.values().map(|(it, _)| charge(it)).sum(), Some(now));
        }
        let key = (bucket, id);
        self.bytes -= self.windows.remove(&key).map_or(0, |(old, _)| charge(&old));
        if self.bytes + charge(window) <= MAX_BYTES {
            self.bytes += charge(window);
            // The request's bytes may be a part of a much larger buffer.
            self.windows.insert(key, (Bytes::copy_from_slice(window), now));
        }
        Ok(())
    }

    pub(crate) fn get(&self, bucket: String, id: u64, now: Instant) -> Option<Bytes> {
        self.windows.get(&(bucket, id)).filter(|(_, sent_at)| now < *sent_at + LIFE).map(|(window, _)| window.clone())
    }
}

fn charge(window: &[u8]) -> usize {
    ENTRY_BYTES + window.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_that_fill_the_memory_are_kept_until_they_are_old() {
        let (mut windows, now, full) = (Windows::default(), Instant::now(), vec![0; MAX_WINDOW_BYTES]);
        let count = (MAX_BYTES / charge(&full)) as u64;
        (0..=count).chain([0]).for_each(|id| windows.put("cams".into(), id, &full, now).unwrap());
        assert_eq!([0, count].map(|id| windows.get("cams".into(), id, now).is_some()), [true, false]);
        assert!(windows.get("other".into(), 0, now).is_none());
        windows.put("cams".into(), count, &full, now + LIFE).unwrap();
        assert_eq!([0, count].map(|id| windows.get("cams".into(), id, now + LIFE).is_some()), [false, true]);
    }
}
