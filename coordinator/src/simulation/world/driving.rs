//! Gives the replicas their inputs, carries out their effects, and checks their states.

use capstan_proto::v1::Reason;
use rand::Rng;

use super::{Callers, Effects, Event, Outcome, World};
use crate::{
    consensus::{
        ConsensusError,
        replica::{Effect, Replica},
    },
    simulation::{
        machine::{self, Caller},
        require,
        storage::MemoryLog,
        workload::Workload,
    },
};

impl<W: Workload> World<W> {
    pub(super) fn tell(&mut self, at: usize, input: impl FnOnce(&mut Replica<MemoryLog, Callers<W>>)) -> Outcome {
        self.drive(at, |replica, _| {
            input(replica);
            Ok(())
        })
    }

    /// Gives a running replica an input. Usually the replica then acts at once, but sometimes inputs pile up, as they
    /// do in the real driver.
    pub(super) fn drive(
        &mut self,
        at: usize,
        input: impl FnOnce(&mut Replica<MemoryLog, Callers<W>>, &mut Effects<W>) -> Result<(), ConsensusError>,
    ) -> Outcome {
        let Some(process) = &mut self.machines[at].process else { return Ok(()) };
        let mut effects = Vec::new();
        let mut result = input(&mut process.replica, &mut effects).map(|()| self.random.random_ratio(7, 8));
        while let Ok(true) = result {
            result = process.replica.advance(&mut |effect| effects.push(effect));
        }
        self.note_state(at)?;
        self.perform(at, effects)?;
        match result {
            Ok(_) => self.compare_state(at),
            Err(ConsensusError::Log(_)) => {
                self.count("power cuts during a write");
                self.cut_power(at);
                Ok(())
            }
            Err(error) => Err(error.to_string()),
        }
    }

    pub(super) fn note_state(&mut self, at: usize) -> Outcome {
        let process = self.machines[at].process.as_ref();
        let Some(ahead) = process.filter(|it| it.replica.applied_index() > self.committed_index) else { return Ok(()) };
        self.committed_index = ahead.replica.applied_index();
        ahead.store.read(|view| self.workload.committed(view))
    }

    fn compare_state(&mut self, at: usize) -> Outcome {
        let Some(process) = &mut self.machines[at].process else { return Ok(()) };
        let index = process.replica.applied_index();
        if std::mem::replace(&mut process.compared_index, index) == index || !index.is_multiple_of(W::COMPARE_EVERY) {
            return Ok(());
        }
        let state = process.store.read(machine::pairs);
        let agrees = *self.states.entry(index).or_insert_with(|| state.clone()) == state;
        require(agrees, || format!("members disagree on the state at index {index}"))
    }

    pub(super) fn perform(&mut self, at: usize, effects: Effects<W>) -> Outcome {
        for effect in effects {
            let machine = &mut self.machines[at];
            let process = machine.process.as_mut().expect("only a running replica has effects");
            match effect {
                Effect::Send { to, address, message } => self.send(at, to, address, message),
                Effect::Reply(Caller::Write(write), reply) => {
                    self.count(if reply.is_ok() { "writes" } else { "failed requests" });
                    self.workload.answered(write, reply)?;
                }
                Effect::Reply(Caller::Read(read), Ok(_)) => {
                    process.store.read(|view| self.workload.check_read(read, view))?;
                    self.count("reads");
                }
                Effect::Reply(Caller::Membership, Ok(_)) => {}
                Effect::Reply(_, Err(failure)) if failure.reason == Reason::Conflict => self.count("refused changes"),
                Effect::Reply(_, Err(_)) => self.count("failed requests"),
                Effect::Status(status) => {
                    let term = status.leading_term;
                    process.status = status;
                    let rival = term.and_then(|term| self.leaders.insert(term, machine.id));
                    require(rival.is_none_or(|rival| rival == machine.id), || {
                        format!("term {term:?} has two leaders")
                    })?;
                    if term.is_some() && rival.is_none() {
                        self.count("elections");
                    }
                }
                Effect::TakeSnapshot(meta, frozen) => {
                    process.snapshot_under_way = Some((meta, frozen));
                    let delay_ms = self.random.random_range(1..300);
                    self.after(delay_ms, Event::SnapshotWritten(at));
                }
                Effect::Rebuild => {}
                Effect::Discard { before_index, .. } => machine.snapshots.retain(|&index, _| index >= before_index),
            }
        }
        Ok(())
    }
}
