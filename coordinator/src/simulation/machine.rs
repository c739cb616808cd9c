//! One simulated machine: its storage, which survives a crash, and its process, which does not.

use std::collections::BTreeMap;

use capstan_proto::ids::MemberId;

use super::storage::MemoryLog;
use crate::consensus::{
    ConsensusError,
    kv::{Apply, MemoryKv, View},
    log::{self, Log},
    replica::{Effect, Options, Received, Recovered, Replica, Status},
    snapshot::{self, Meta, Reader},
    store::{Frozen, Store},
};

/// This is about a dozen entries, so that every run takes and sends snapshots.
const SNAPSHOT_AFTER_BYTES: u64 = 3000;

/// Identifies the request that a reply answers.
pub(super) enum Caller<W, R> {
    Write(W),
    Read(R),
    Membership,
}

pub(super) struct Process<T> {
    pub(super) replica: Replica<MemoryLog, T>,
    pub(super) store: Store,
    pub(super) status: Status,
    pub(super) snapshot_under_way: Option<(Meta, Frozen)>,
    /// The applied index at which this process's state was last compared with the other members' states.
    pub(super) compared_index: u64,
}

pub(super) struct Machine<T> {
    pub(super) id: MemberId,
    pub(super) address: String,
    pub(super) log: MemoryLog,
    pub(super) snapshots: BTreeMap<u64, Vec<u8>>,
    /// The store and its applied index, if the process last stopped cleanly.
    sealed: Option<(MemoryKv, u64)>,
    pub(super) process: Option<Process<T>>,
    /// True once the member has been told that it was removed.
    pub(super) is_retired: bool,
    /// The machine hears and does nothing until this time, as under SIGSTOP.
    pub(super) frozen_until_ms: u64,
}

pub(super) fn pairs(view: &dyn View) -> MemoryKv {
    view.scan(&[], None).map(Result::unwrap).collect()
}

pub(super) fn load(file: &[u8]) -> Received {
    let mut kv = MemoryKv::new();
    let meta = Reader::open(file).and_then(|reader| reader.load(&mut kv)).unwrap();
    Received { meta, backend: Box::new(kv), bytes: file.len() as u64 }
}

impl<T> Machine<T> {
    pub(super) fn new(id: MemberId, address: String, first: Option<Meta>) -> Self {
        let (mut log, mut snapshots) = (MemoryLog::default(), BTreeMap::new());
        if let Some(meta) = &first {
            snapshot::write(snapshots.entry(meta.index).or_insert_with(Vec::new), meta, || Ok(Vec::new())).unwrap();
        }
        log::create(&mut log, first.unwrap_or_default()).unwrap();
        Self { id, address, log, snapshots, sealed: None, process: None, is_retired: false, frozen_until_ms: 0 }
    }

    pub(super) fn start(
        &mut self,
        apply: Apply,
        seed: u64,
        effects: &mut Vec<Effect<T>>,
    ) -> Result<(), ConsensusError> {
        let log = Log::open(self.log.clone())?;
        let index = log.snapshot_meta().index;
        let lost = || ConsensusError::Damaged("the log's snapshot is gone".to_owned());
        let (backend, store_index) = match self.sealed.take() {
            Some((kv, index)) => (Box::new(kv) as _, index),
            None if index == 0 => (Box::new(MemoryKv::new()) as _, 0),
            None => (load(self.snapshots.get(&index).ok_or_else(lost)?).backend, index),
        };
        let store = Store::new(backend);
        let (id, address) = (self.id, self.address.clone());
        let options = Options { id, address, seed, apply, snapshot_after_bytes: SNAPSHOT_AFTER_BYTES };
        let recovered = Recovered { log, store: store.clone(), store_index, snapshot_bytes: Some(0) };
        let replica = Replica::start(options, recovered, &mut |effect| effects.push(effect))?;
        let status = Status::default();
        self.process = Some(Process { replica, store, status, snapshot_under_way: None, compared_index: 0 });
        Ok(())
    }

    pub(super) fn stop_cleanly(&mut self) {
        if let Some(Process { replica, store, .. }) = self.process.take() {
            let index = replica.applied_index();
            self.sealed = replica.close().ok().map(|()| (store.read(pairs), index));
        }
    }

    /// Writes the snapshot that is under way, if there is one.
    pub(super) fn write_snapshot(&mut self) -> Option<(Meta, Option<u64>)> {
        let (meta, mut frozen) = self.process.as_mut()?.snapshot_under_way.take()?;
        let mut file = Vec::new();
        let bytes = snapshot::write(&mut file, &meta, || frozen.next_pairs()).ok().map(|()| file.len() as u64);
        if bytes.is_some() {
            self.snapshots.insert(meta.index, file);
        }
        Some((meta, bytes))
    }
}
