//! The connections that carry reads from one node.
//!
//! A connection takes no notice of deadlines, so urgent reads, early reads and downloads each have their own. When the
//! processors fall behind, it is then the reads with time to spare that wait.

use std::{sync::Arc, time::Duration};

use capstan_proto::v1::{ReadBlockRequest, ReadClass};
use capstan_rpc::transport::Channel;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout},
};

/// A stream's read is early while it has more time left than this, and more than it takes to play.
const LEAST_NOTICE: Duration = Duration::from_secs(5);
/// The most early reads that are sent to one node at a time. Others wait in the client, where they take no memory and
/// delay no urgent read.
const MAX_EARLY_READS: usize = 256;

pub(crate) struct ReadChannels<C = Channel> {
    timely: C,
    early: C,
    early_places: Arc<Semaphore>,
    /// One task drives a connection, so a download needs several to use more than one core.
    bulk: [C; 2],
}

/// An early read's place among the [`MAX_EARLY_READS`]. Other reads have an empty one.
#[derive(Default)]
pub(super) struct Place {
    permit: Option<OwnedSemaphorePermit>,
    is_queued: bool,
}

impl Place {
    /// Notes a reply with no data. A node sends the first such reply at once, so a second means that the read is
    /// waiting for its disk. The read then gives up its place, since a disk schedules best with every read in its
    /// queue.
    pub(super) fn note_sign_of_life(&mut self) {
        if std::mem::replace(&mut self.is_queued, true) {
            self.permit = None;
        }
    }
}

impl<C: Clone> ReadChannels<C> {
    pub(crate) fn new<E>(mut connect: impl FnMut() -> Result<C, E>) -> Result<Self, E> {
        let early_places = Arc::new(Semaphore::new(MAX_EARLY_READS));
        Ok(Self { timely: connect()?, early: connect()?, early_places, bulk: [connect()?, connect()?] })
    }

    /// Chooses the connection for a read, and returns a place to hold while the read lasts. Any wait for the place is
    /// taken off the read's deadline.
    pub(super) async fn choose(&self, read: &mut ReadBlockRequest) -> (C, Place) {
        if read.class() == ReadClass::Bulk {
            return (
                self.bulk[read.block.unwrap_or_default().index as usize % self.bulk.len()].clone(),
                Place::default(),
            );
        }
        let (began, mut permit) = (Instant::now(), None);
        if let Some(spare_time) = spare_time(read) {
            // A read that gets no place while it is early has become urgent, and goes on the timely connection.
            permit = timeout(spare_time, self.early_places.clone().acquire_owned()).await.ok().and_then(Result::ok);
            read.deadline_ms = read.deadline_ms.saturating_sub(began.elapsed().as_millis() as u32);
        }
        (if permit.is_some() { &self.early } else { &self.timely }.clone(), Place { permit, is_queued: false })
    }
}

/// How long a read will stay early, or `None` if it is not. Admission assumes that a read is in its disk's queue for at
/// least as long as it takes to play.
fn spare_time(read: &ReadBlockRequest) -> Option<Duration> {
    let play_time = Duration::from_millis((u64::from(read.length) * 8000).checked_div(read.bits_per_second)?);
    let time_left = Duration::from_millis(read.deadline_ms.into());
    time_left.checked_sub(play_time.max(LEAST_NOTICE)).filter(|_| read.class() == ReadClass::Stream)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn early_reads_wait_for_a_place_but_never_until_they_are_urgent() {
        let mut names = ["timely", "early", "bulk", "bulk"].into_iter();
        let channels = ReadChannels::new(|| names.next().ok_or(())).unwrap();
        let choose = async |class: ReadClass, play_s: u32, due_s: u32| {
            let (class, length, deadline_ms) = (class.into(), play_s * 1000, due_s * 1000);
            let mut read = ReadBlockRequest { class, length, bits_per_second: 8000, deadline_ms, ..Default::default() };
            let (name, place) = channels.choose(&mut read).await;
            ((name, read.deadline_ms / 1000), place)
        };
        let mut places = Vec::new();
        for _ in 0..MAX_EARLY_READS {
            let (choice, place) = choose(ReadClass::Stream, 1, 9).await;
            assert_eq!(choice, ("early", 9));
            places.push(place);
        }
        assert_eq!(choose(ReadClass::Stream, 1, 4).await.0, ("timely", 4));
        assert_eq!(choose(ReadClass::Start, 1, 9).await.0, ("timely", 9));
        assert_eq!(choose(ReadClass::Bulk, 1, 30).await.0, ("bulk", 30));
        assert_eq!(choose(ReadClass::Stream, 1, 9).await.0, ("timely", 5));
        assert_eq!(choose(ReadClass::Stream, 60, 90).await.0, ("timely", 60));
        let wait_for_a_disk = async {
            for _ in 0..2 {
                tokio::time::sleep(Duration::from_secs(1)).await;
                places[0].note_sign_of_life();
            }
        };
        assert_eq!(tokio::join!(choose(ReadClass::Stream, 1, 9), wait_for_a_disk).0.0, ("early", 7));
    }
}
