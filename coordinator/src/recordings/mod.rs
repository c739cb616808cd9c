//! Looks after recordings at the leader. `docs/design/recordings.md` explains the design.
//!
//! `begin` lets a writer in, and `reports` puts its blocks in the map. `writers` knows which writers are alive, and
//! `recovery` finishes the recordings of those that are not. `idle_tails` drops the tails that nothing will ever need.
//! What they share is in `context`.

mod begin;
mod context;
mod gauges;
mod idle_tails;
mod recovery;
mod reports;
mod salvage;
mod writers;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::failure::Failure;
use parking_lot::Mutex;
use tokio::time::sleep;

pub(crate) use self::context::Recordings;
use self::{gauges::Gauges, writers::Writers};
use crate::{
    fleet::SharedFleet, index_queue::IndexQueue, maintenance::log_failure, node_clients::NodeClients,
    playback::Streams, replicated::ReplicatedCatalogue,
};

const TICK: Duration = Duration::from_millis(500);
const RECOVERY_TICK: Duration = Duration::from_millis(100);
const SWEEP_INTERVAL: Duration = Duration::from_secs(2);

impl Recordings {
    /// Reserves room for the recordings that are growing, before the term admits anybody.
    pub(crate) async fn load(
        catalogue: ReplicatedCatalogue,
        fleet: SharedFleet,
        streams: Arc<Streams>,
        nodes: NodeClients,
    ) -> Result<Self, Failure> {
        let recordings = Self { catalogue, fleet, streams, nodes, writers: Mutex::new(Writers::new(Instant::now())) };
        recordings.reload().await.map(|()| recordings)
    }

    /// The future must be dropped as soon as the term ends.
    pub(crate) async fn run(&self, index_queue: &Mutex<IndexQueue>) {
        let gauges = Gauges::new();
        let reload = async {
            loop {
                log_failure(self.reload().await);
                gauges.set(self.writers.lock().demands().map(|(_, demand)| demand.rate));
                gauges.set_silent(self.writers.lock().idle_times(Instant::now()));
                sleep(TICK).await;
            }
        };
        let recover = async {
            loop {
                sleep(RECOVERY_TICK).await;
                self.recover(index_queue).await;
            }
        };
        let sweep = async {
            loop {
                sleep(SWEEP_INTERVAL).await;
                self.drop_idle_tails().await;
            }
        };
        tokio::join!(reload, recover, sweep);
    }
}
