//! A network that loses, delays, repeats and reorders messages.

use capstan_proto::ids::MemberId;
use raft::eraftpb::{Message, MessageType};
use rand::Rng;

use super::{Event, Outcome, World};
use crate::{
    consensus::replica::Delivery,
    simulation::{
        machine,
        workload::{Phase, Workload},
    },
};

#[derive(Clone)]
pub(super) struct Packet {
    from: usize,
    from_address: String,
    to: MemberId,
    to_address: String,
    message: Option<Message>,
    snapshot: Option<Vec<u8>>,
}

impl<W: Workload> World<W> {
    pub(super) fn send(&mut self, from: usize, to: MemberId, to_address: String, message: Option<Message>) {
        let sender = &self.machines[from];
        let announced = message.as_ref().filter(|message| message.msg_type == MessageType::MsgSnapshot);
        let snapshot = match announced.map(|it| sender.snapshots.get(&it.get_snapshot().get_metadata().index)) {
            Some(None) => return self.after(1, Event::SnapshotSent { by: from, to, delivery: Delivery::Unusable }),
            file => file.flatten().cloned(),
        };
        let packet = Box::new(Packet { from, from_address: sender.address.clone(), to, to_address, message, snapshot });
        if self.phase == Phase::Faults && self.random.random_ratio(1, 30) {
            let delay_ms = self.random.random_range(1..3000);
            self.after(delay_ms, Event::Arrive(packet.clone()));
        }
        let longest_ms = if self.phase == Phase::Faults && self.random.random_ratio(1, 20) { 1500 } else { 10 };
        let delay_ms = self.random.random_range(1..longest_ms);
        self.after(delay_ms, Event::Arrive(packet));
    }

    pub(super) fn arrive(&mut self, packet: Box<Packet>) -> Outcome {
        let at = packet.to.0 as usize - 1;
        if let Some(wait_ms @ 1..) = self.machines[at].frozen_until_ms.checked_sub(self.now_ms) {
            self.after(wait_ms, Event::Arrive(packet));
            return Ok(());
        }
        let Packet { from, from_address, to, to_address, message, snapshot } = *packet;
        let is_lost = self.cuts.contains(&(from, at)) || self.random.random_bool(self.loss);
        let (sender, receiver) = (self.machines[from].id, &self.machines[at]);
        let process = receiver.process.as_ref().filter(|_| !is_lost && receiver.address == to_address);
        let is_removed = process.map(|process| process.status.removed.contains(&sender.0));
        if snapshot.is_some() {
            let delivery = if is_removed.is_some() { Delivery::Done } else { Delivery::Failed };
            let delay_ms = self.random.random_range(1..30);
            self.after(delay_ms, Event::SnapshotSent { by: from, to, delivery });
        }
        match (is_removed, snapshot, message) {
            (None, ..) if self.random.random() => self.tell(from, |replica| replica.unreachable(to)),
            (None, ..) => Ok(()),
            (Some(true), ..) => {
                self.retire(from);
                Ok(())
            }
            (Some(false), Some(file), Some(message)) => {
                let received = machine::load(&file);
                self.machines[at].snapshots.insert(received.meta.index, file);
                self.count("snapshots received");
                self.drive(at, |replica, effects| {
                    replica.step_snapshot(&from_address, message, received, &mut |effect| effects.push(effect))
                })
            }
            (Some(false), _, message) => {
                self.drive(at, |replica, _| replica.step(sender, &from_address, message.into_iter().collect()))
            }
        }
    }

    pub(super) fn retire(&mut self, at: usize) {
        self.machines[at].process = None;
        if !std::mem::replace(&mut self.machines[at].is_retired, true) {
            self.count("removals");
        }
    }
}
