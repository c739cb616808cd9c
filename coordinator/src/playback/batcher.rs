//! Batches the reads of chunked titles from different clients, so that they can be matched to disks together.

use capstan_proto::{
    limits::MAX_ROUTE_READS,
    timing::GATHERING,
    v1::{ReadChoice, Route},
};
use parking_lot::Mutex;
use tokio::{sync::oneshot, time::timeout};

#[derive(Default)]
pub(super) struct Batcher(Mutex<Batch>);

#[derive(Default)]
struct Batch {
    reads: Vec<ReadChoice>,
    /// Each call's number of reads, in the order of `reads`.
    calls: Vec<(usize, oneshot::Sender<Vec<Route>>)>,
}

impl Batcher {
    /// Adds `reads` to the batch, and returns their routes. There is no background task: the first call that cannot
    /// wait any longer routes the whole batch with `decide`, and sends the other calls their routes.
    pub(super) async fn route(
        &self,
        reads: Vec<ReadChoice>,
        can_wait: bool,
        decide: impl FnOnce(&[ReadChoice]) -> Vec<Route>,
    ) -> Vec<Route> {
        let (answer, mut answered) = oneshot::channel();
        let has_room = {
            let mut batch = self.0.lock();
            batch.calls.push((reads.len(), answer));
            batch.reads.extend(reads);
            batch.reads.len() < MAX_ROUTE_READS
        };
        if can_wait
            && has_room
            && let Ok(routes) = timeout(GATHERING, &mut answered).await
        {
            return routes.unwrap_or_default();
        }
        let Batch { reads, calls } = std::mem::take(&mut *self.0.lock());
        // The batch is empty if another call has just taken it. That call then sends this one its routes.
        let mut routes = if reads.is_empty() { Vec::new() } else { decide(&reads) }.into_iter();
        assert_eq!(routes.len(), reads.len(), "every read of a batch gets one route");
        calls.into_iter().for_each(|(count, answer)| drop(answer.send(routes.by_ref().take(count).collect())));
        answered.await.unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Routes each read to its own disk, and gives the size of its batch as `usable`.
    async fn ask(batcher: &Batcher, disks: &[u32], can_wait: bool) -> Vec<(u32, u32)> {
        let reads = disks.iter().map(|&disk| ReadChoice { disk_ids: vec![disk], ..Default::default() }).collect();
        let decide = |all: &[ReadChoice]| {
            all.iter().map(|read| Route { disk_ids: read.disk_ids.clone(), usable: all.len() as u32 }).collect()
        };
        batcher.route(reads, can_wait, decide).await.iter().map(|route| (route.disk_ids[0], route.usable)).collect()
    }

    #[tokio::test]
    async fn calls_that_can_wait_are_batched_and_one_that_cannot_flushes_the_batch() {
        let batch = &Batcher::default();
        let met = tokio::join!(ask(batch, &[1, 2], true), ask(batch, &[3], true));
        assert_eq!(met, (vec![(1, 3), (2, 3)], vec![(3, 3)]));
        let hurried = tokio::join!(biased; ask(batch, &[1], true), ask(batch, &[2], false), ask(batch, &[3], false));
        assert_eq!(hurried, (vec![(1, 2)], vec![(2, 2)], vec![(3, 1)]));
    }
}
