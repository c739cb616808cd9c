//! Limits how far a reader may read ahead.
//!
//! Each reader has an allowance of its own, so no reader ever waits for memory. A reader whose consumer is faster than
//! the disks borrows more from the client's spare buffer, while that lasts.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub(super) struct Window {
    bytes: u32,
    most_bytes: u32,
    /// The bytes consumed since the window last grew.
    consumed_bytes: u64,
    spare: Arc<Semaphore>,
    borrowed: Vec<OwnedSemaphorePermit>,
}

impl Window {
    pub(super) fn new(own_bytes: u32, most_bytes: u32, spare: Arc<Semaphore>) -> Self {
        Self { bytes: own_bytes, most_bytes, consumed_bytes: 0, spare, borrowed: Vec::new() }
    }

    /// The most that may be asked for and not yet consumed.
    pub(super) fn bytes(&self) -> u64 {
        self.bytes.into()
    }

    /// The longest read: half the window, so that one is fetched while another is consumed.
    pub(super) fn read_bytes(&self) -> u32 {
        self.bytes / 2
    }

    pub(super) fn consume(&mut self, bytes: usize) {
        self.consumed_bytes += bytes as u64;
    }

    /// Grows the window because the consumer is waiting, provided that it has consumed a whole window since the last
    /// growth. The window is quadrupled, or doubled if the spare buffer is too short for that.
    pub(super) fn grow_if_used(&mut self) {
        if self.consumed_bytes >= self.bytes() {
            let bytes = self.bytes;
            self.grow_to(bytes.saturating_mul(4));
            // This does nothing if the line above succeeded.
            self.grow_to(bytes * 2);
        }
    }

    pub(super) fn grow_to(&mut self, bytes: u32) {
        let more = bytes.min(self.most_bytes).saturating_sub(self.bytes);
        if more > 0
            && let Ok(permit) = self.spare.clone().try_acquire_many_owned(more)
        {
            self.borrowed.push(permit);
            self.bytes += more;
            self.consumed_bytes = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn grown(window: &mut Window) -> u64 {
        for _ in 0..10 {
            window.consume(1000);
            window.grow_if_used();
        }
        window.bytes()
    }

    #[test]
    fn windows_grow_only_with_use_and_within_the_spare_buffer() {
        let spare = Arc::new(Semaphore::new(100));
        let new = || Window::new(10, 80, spare.clone());
        let (mut first, mut second, mut third) = (new(), new(), new());
        first.grow_if_used();
        assert_eq!(first.bytes(), 10);
        assert_eq!([grown(&mut first), grown(&mut second), grown(&mut third)], [80, 40, 10]);
        drop(first);
        assert_eq!(grown(&mut third), 80);
    }
}
