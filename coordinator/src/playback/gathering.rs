//! Lets reads from different clients meet, so that they can be matched to disks together.

use capstan_proto::{
    limits::MAX_ROUTE_READS,
    timing::GATHERING,
    v1::{ReadChoice, Route},
};
use parking_lot::Mutex;
use tokio::{sync::oneshot, time::timeout};

#[derive(Default)]
pub(super) struct Gathering(Mutex<Pool>);

#[derive(Default)]
struct Pool {
    reads: Vec<ReadChoice>,
    /// Each call's number of reads, in the order of `reads`.
    calls: Vec<(usize, oneshot::Sender<Vec<Route>>)>,
}

impl Gathering {
    /// The routes of `reads`. Whichever call runs out of time first has `decide` route all that have gathered.
    pub(super) async fn route(
        &self,
        reads: Vec<ReadChoice>,
        can_wait: bool,
        decide: impl FnOnce(&[ReadChoice]) -> Vec<Route>,
    ) -> Vec<Route> {
        let (answer, mut answered) = oneshot::channel();
        let has_room = {
            let mut pool = self.0.lock();
            pool.calls.push((reads.len(), answer));
            pool.reads.extend(reads);
            pool.reads.len() < MAX_ROUTE_READS
        };
        if can_wait
            && has_room
            && let Ok(routes) = timeout(GATHERING, &mut answered).await
        {
            return routes.unwrap_or_default();
        }
        let Pool { reads, calls } = std::mem::take(&mut *self.0.lock());
        // Another call may have taken them just now.
        let mut routes = if reads.is_empty() { Vec::new() } else { decide(&reads) }.into_iter();
        calls.into_iter().for_each(|(count, answer)| drop(answer.send(routes.by_ref().take(count).collect())));
        answered.await.unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Routes each read to its own disk, and gives the size of its batch as `usable`.
    async fn ask(gathering: &Gathering, disks: &[u32], can_wait: bool) -> Vec<(u32, u32)> {
        let reads = disks.iter().map(|&disk| ReadChoice { disk_ids: vec![disk], ..Default::default() }).collect();
        let decide = |all: &[ReadChoice]| {
            all.iter().map(|read| Route { disk_ids: read.disk_ids.clone(), usable: all.len() as u32 }).collect()
        };
        gathering.route(reads, can_wait, decide).await.iter().map(|route| (route.disk_ids[0], route.usable)).collect()
    }

    #[tokio::test]
    async fn calls_that_can_wait_meet_and_one_that_cannot_takes_them_along() {
        let pool = &Gathering::default();
        let met = tokio::join!(ask(pool, &[1, 2], true), ask(pool, &[3], true));
        assert_eq!(met, (vec![(1, 3), (2, 3)], vec![(3, 3)]));
        let hurried = tokio::join!(biased; ask(pool, &[1], true), ask(pool, &[2], false), ask(pool, &[3], false));
        assert_eq!(hurried, (vec![(1, 2)], vec![(2, 2)], vec![(3, 1)]));
    }
}
