//! Reads and changes the catalogue through Raft.
//!
//! `consensus` replicates opaque commands, and `catalogue` is a state machine that knows nothing of Raft. This module
//! joins the two for the rest of the coordinator.

use std::{any::Any, time::SystemTime};

use capstan_proto::failure::Failure;
use prost::Message;

use crate::{
    catalogue::{
        command::{Change, Command, Reply},
        queries,
    },
    consensus::{
        Consensus,
        kv::{KvError, View},
    },
};

type ErasedRead = Box<dyn FnOnce(&dyn View) -> Result<Box<dyn Any + Send>, Failure> + Send>;

/// This coordinator's replica of the catalogue. Clones share it.
#[derive(Clone)]
pub(crate) struct ReplicatedCatalogue {
    pub(crate) consensus: Consensus,
}

impl ReplicatedCatalogue {
    /// Commits a change. A change that fails with `NotLeader` or `Unavailable` may take effect all the same.
    pub(crate) async fn change(&self, change: Change) -> Result<Reply, Failure> {
        if let Err(refusal) = change.check_known_to(&self.consensus.members()) {
            // A member that died before this leader heard its version must not hold up a cluster that was upgraded
            // long ago, so the catalogue's own format has the last word.
            if !change.is_known_to_catalogue(self.read(|view| Ok(queries::totals(view)?)).await?) {
                return Err(refusal);
            }
        }
        let adds_data = change.adds_data();
        let command = Command::new(change, unix_ms()).encode_to_vec();
        let reply = if adds_data {
            self.consensus.propose(command).await
        } else {
            self.consensus.propose_freeing(command).await
        };
        Reply::decode(reply?.as_slice()).map_err(|error| KvError(error.to_string()))?.into_result()
    }

    /// Makes a linearizable read, which sees every acknowledged change. Only the leader can.
    pub(crate) async fn query<T: Send + 'static>(
        &self,
        query: impl FnOnce(&dyn View) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        self.consensus.read_barrier().await?;
        // Reading the totals refuses a catalogue that a newer release wrote.
        self.read(|view| queries::totals(view).map_err(Failure::from).and_then(|_| query(view))).await
    }

    /// Reads the local replica without asking any other member, so the result may be out of date.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&dyn View) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        // Erasing the types means that tokio's task code is compiled once, and not once for every caller.
        let read: ErasedRead = Box::new(|view| Ok(Box::new(read(view)?)));
        Ok(*self.consensus.read(read).await?.downcast().expect("the closure returns a T"))
    }
}

/// The wall-clock time, with which commands and backups are stamped.
pub(crate) fn unix_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}
