//! The faults that befall the coordinators, and the changes of members that operators make meanwhile.

use rand::{Rng, seq::IndexedRandom};

use super::{Event, Outcome, World};
use crate::{
    consensus::replica::Request,
    simulation::{machine::Caller, workload::Workload},
};

const MAX_MACHINES: usize = 8;

impl<W: Workload> World<W> {
    pub(super) fn fault(&mut self) -> Outcome {
        let delay_ms = self.random.random_range(20..self.fault_interval_ms);
        self.after(delay_ms, Event::Fault);
        let everyone = 0..self.machines.len();
        for at in everyone.clone() {
            if self.random.random() {
                self.start(at)?;
            }
        }
        let leader = self.claimed_leaders().choose(&mut self.random).copied();
        let at = leader.filter(|_| self.random.random()).unwrap_or(self.random.random_range(everyone.clone()));
        match self.random.random_range(0..17) {
            0 => self.cut_power(at),
            1 => everyone.for_each(|at| self.cut_power(at)),
            2 | 3 => self.machines[at].log.0.borrow_mut().fails_next_write = self.machines[at].process.is_some(),
            4 => {
                self.tell(at, |replica| _ = replica.hand_over())?;
                self.machines[at].stop_cleanly();
                self.cut_power(at);
            }
            5 => self.cuts.extend(everyone.flat_map(|other| [(at, other), (other, at)])),
            6 => {
                let directions = everyone.clone().flat_map(|from| everyone.clone().map(move |to| (from, to)));
                self.cuts = directions.filter(|_| self.random.random_ratio(1, 3)).collect();
            }
            7 => self.loss = self.random.random_range(0.0..0.3),
            8 => self.machines[at].frozen_until_ms = self.now_ms + self.random.random_range(200..4000),
            9 if self.machines.len() < MAX_MACHINES => self.add_machine()?,
            10 | 11 => {
                let request = Request::RemoveMember { id: self.machines[at].id };
                if let Some(leader) = leader {
                    self.tell(leader, |replica| replica.request(Caller::Membership, request))?;
                }
            }
            // A member moves only while all are up and agree, since members that all move at once could not find each
            // other.
            12 if self.has_converged() && self.machines.iter().all(|it| it.process.is_some() || it.is_retired) => {
                self.cut_power(at);
                self.machines[at].address = format!("m{at}:{}", self.now_ms);
                self.count("moves");
            }
            _ => (self.cuts, self.loss) = Default::default(),
        }
        Ok(())
    }

    pub(super) fn cut_power(&mut self, at: usize) {
        self.machines[at].process = None;
        if self.machines[at].log.cut_power(|unsynced| self.random.random_range(0..=unsynced)) > 0 {
            self.count("power cuts that lost writes");
        }
    }

    pub(super) fn heal(&mut self) -> Outcome {
        (self.cuts, self.loss) = Default::default();
        for at in 0..self.machines.len() {
            self.machines[at].log.0.borrow_mut().fails_next_write = false;
            self.start(at)?;
        }
        Ok(())
    }
}
