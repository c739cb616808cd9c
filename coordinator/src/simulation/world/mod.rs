//! The machines, the network between them and the passing of time.

mod driving;
mod faults;
mod network;

use std::collections::{BTreeMap, BTreeSet};

use capstan_proto::ids::{ClusterId, MemberId};
use network::Packet;
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{
    Bug, Outcome, Tally, Violation,
    machine::{self, Caller, Machine},
    require,
    workload::{Ask, ClaimedLeader, Phase, Round, Workload},
};
use crate::consensus::{
    kv::MemoryKv,
    membership::Membership,
    replica::{Delivery, Effect, Replica, Request, TICK},
    snapshot::Meta,
};

const TICK_MS: u64 = TICK.as_millis() as u64;
const CALM_MS: u64 = 1500;
const HEALING_MS: u64 = 60_000;

type Callers<W> = Caller<<W as Workload>::Write, <W as Workload>::Read>;
type Effects<W> = Vec<Effect<Callers<W>>>;

enum Event {
    Tick(usize),
    Arrive(Box<Packet>),
    SnapshotSent { by: usize, to: MemberId, delivery: Delivery },
    SnapshotWritten(usize),
    Client,
    Fault,
}

pub(super) struct World<W: Workload> {
    random: StdRng,
    bug: Option<Bug>,
    now_ms: u64,
    /// The pending events, ordered by time and then by the order in which they were scheduled.
    events: BTreeMap<(u64, u64), Event>,
    scheduled: u64,
    machines: Vec<Machine<Callers<W>>>,
    phase: Phase,
    /// The longest time between faults.
    fault_interval_ms: u64,
    has_clients: bool,
    loss: f64,
    /// The pairs of machines between which every message is lost, in one direction.
    cuts: BTreeSet<(usize, usize)>,
    workload: W,
    /// The state at each applied index, as the first member to get there had it.
    states: BTreeMap<u64, MemoryKv>,
    /// The highest index that any member has applied.
    committed_index: u64,
    leaders: BTreeMap<u64, MemberId>,
    tally: Tally,
}

impl<W: Workload> World<W> {
    /// Runs one seed to its end.
    pub(super) fn run(seed: u64, bug: Option<Bug>) -> Result<Tally, Violation> {
        let mut random = StdRng::seed_from_u64(seed);
        let mut world = Self {
            workload: W::new(StdRng::from_rng(&mut random), bug),
            // Some runs have rarer faults, because work that takes many steps would otherwise never get far.
            fault_interval_ms: if random.random_ratio(1, 3) { 4000 } else { 1200 },
            random,
            bug,
            now_ms: 0,
            events: BTreeMap::new(),
            scheduled: 0,
            machines: Vec::new(),
            phase: Phase::Calm,
            has_clients: true,
            loss: 0.0,
            cuts: BTreeSet::new(),
            committed_index: 0,
            states: BTreeMap::new(),
            leaders: BTreeMap::new(),
            tally: Tally::new(),
        };
        world
            .live([1, 3, 3, 5][seed as usize % 4])
            .map_err(|violation| format!("at {} ms {violation}", world.now_ms))?;
        world.tally.extend(world.workload.into_tally());
        Ok(world.tally)
    }

    fn live(&mut self, members: usize) -> Outcome {
        (0..members).try_for_each(|_| self.add_machine())?;
        self.after(0, Event::Client);
        self.pass(CALM_MS)?;
        self.phase = Phase::Faults;
        self.after(0, Event::Fault);
        self.pass(W::FAULT_PHASE_MS)?;
        self.phase = Phase::Healed;
        self.heal()?;
        // The members must first converge without clients, whose writes could hide a stuck member by waking it.
        self.has_clients = false;
        self.pass_until("converge", Self::has_converged)?;
        self.has_clients = true;
        let before = self.tally.clone();
        let serves = |world: &Self| ["writes", "reads"].iter().all(|what| world.tally.get(what) > before.get(what));
        self.pass_until("serve again", |world| serves(world) && world.has_converged())?;
        self.pass_until("settle", |world| world.workload.check_settled().is_ok() && world.has_converged())?;
        let mut first = None;
        for process in self.machines.iter().filter_map(|machine| machine.process.as_ref()) {
            let state = process.store.read(machine::pairs);
            require(*first.get_or_insert_with(|| state.clone()) == state, || "members disagree at the end".to_owned())?;
            process.store.read(|view| self.workload.check_read(self.workload.begin_read(), view))?;
        }
        Ok(())
    }

    fn pass_until(&mut self, goal: &str, is_reached: impl Fn(&Self) -> bool) -> Outcome {
        let deadline_ms = self.now_ms + HEALING_MS;
        while !is_reached(self) {
            require(self.now_ms < deadline_ms, || format!("the members did not {goal}: {}", self.describe()))?;
            self.pass(TICK_MS / 4)?;
        }
        Ok(())
    }

    /// Whether every running machine votes, is recorded at its address, and has applied the same entries.
    fn has_converged(&self) -> bool {
        let running: Vec<_> = self.machines.iter().filter_map(|machine| machine.process.as_ref()).collect();
        running.iter().any(|process| process.status.leading_term.is_some())
            && running.iter().all(|process| {
                let members = &process.status.members;
                process.status.is_recorded
                    && process.replica.applied_index() == running[0].replica.applied_index()
                    && members.len() == running.len()
                    && members.iter().all(|member| member.voter)
            })
    }

    fn describe(&self) -> String {
        let describe = |machine: &Machine<_>| {
            let process =
                machine.process.as_ref().map(|it| (it.replica.term(), it.replica.applied_index(), &it.status));
            format!("\n{} at {}: {process:?}", machine.id.0, machine.address)
        };
        self.workload.check_settled().err().into_iter().chain(self.machines.iter().map(describe)).collect()
    }

    fn after(&mut self, delay_ms: u64, event: Event) {
        self.scheduled += 1;
        self.events.insert((self.now_ms + delay_ms, self.scheduled), event);
    }

    fn count(&mut self, what: &'static str) {
        super::count(&mut self.tally, what);
    }

    fn pass(&mut self, duration_ms: u64) -> Outcome {
        let end_ms = self.now_ms + duration_ms;
        while let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= end_ms) {
            self.now_ms = next.key().0;
            match next.remove() {
                Event::Tick(at) => self.tick(at)?,
                Event::Arrive(packet) => self.arrive(packet)?,
                Event::SnapshotSent { by, to, delivery } => {
                    self.tell(by, |replica| replica.snapshot_sent(to, delivery))?
                }
                Event::SnapshotWritten(at) => {
                    if let Some((meta, bytes)) = self.machines[at].write_snapshot() {
                        self.count("snapshots taken");
                        self.drive(at, |replica, effects| {
                            replica.snapshot_taken(meta, bytes, &mut |it| effects.push(it))
                        })?;
                    }
                }
                Event::Client => self.client()?,
                Event::Fault if self.phase == Phase::Faults => self.fault()?,
                Event::Fault => {}
            }
        }
        self.now_ms = end_ms;
        Ok(())
    }

    fn add_machine(&mut self) -> Outcome {
        let at = self.machines.len();
        let (id, address) = (MemberId(at as u64 + 1), format!("m{at}:0"));
        let first = (at == 0).then(|| Meta::first(ClusterId(1), Membership::of_founder(id, &address)));
        let machine = Machine::new(id, address, first);
        machine.log.0.borrow_mut().ignores_syncs = self.bug == Some(Bug::DroppedLogSync);
        self.machines.push(machine);
        self.after(0, Event::Tick(at));
        self.start(at)
    }

    fn start(&mut self, at: usize) -> Outcome {
        let (machine, mut effects) = (&mut self.machines[at], Vec::new());
        if machine.process.is_some() || machine.is_retired {
            return Ok(());
        }
        machine.start(W::APPLY, self.random.random(), &mut effects).map_err(|error| error.to_string())?;
        self.note_state(at)?;
        self.perform(at, effects)
    }

    fn is_awake(&self, at: usize) -> bool {
        self.machines[at].process.is_some() && self.machines[at].frozen_until_ms <= self.now_ms
    }

    /// Members that believe that they lead, rightly or not.
    fn claimed_leaders(&self) -> Vec<usize> {
        let leads = |at: usize| self.machines[at].process.as_ref().is_some_and(|it| it.status.leading_term.is_some());
        (0..self.machines.len()).filter(|&at| self.is_awake(at) && leads(at)).collect()
    }

    fn tick(&mut self, at: usize) -> Outcome {
        let delay_ms = self.random.random_range(TICK_MS..TICK_MS * 11 / 10);
        self.after(delay_ms, Event::Tick(at));
        if !self.is_awake(at) {
            return Ok(());
        }
        // A member that is not recorded at its address asks to be added, as a real one does on joining or moving.
        let machine = &self.machines[at];
        if machine.process.as_ref().is_some_and(|it| !it.status.is_recorded) && self.random.random_ratio(1, 2) {
            let id = machine.id;
            let request = Request::AddMember { id, address: machine.address.clone() };
            for leader in self.claimed_leaders() {
                if self.machines[leader].process.as_ref().is_some_and(|it| it.status.removed.contains(&id.0)) {
                    self.retire(at);
                }
                self.tell(leader, |replica| replica.request(Caller::Membership, request.clone()))?;
            }
        }
        self.tell(at, Replica::tick)
    }

    fn client(&mut self) -> Outcome {
        let delay_ms = self.random.random_range(1..150);
        self.after(delay_ms, Event::Client);
        let claimed_leader = |at: usize| {
            let process = self.machines[at].process.as_ref()?;
            let term = process.status.leading_term?;
            Some(ClaimedLeader { at, term, store: process.store.clone(), is_awake: self.is_awake(at) })
        };
        let claimed_leaders = (0..self.machines.len()).filter_map(claimed_leader).collect();
        let mut round = Round { now_ms: self.now_ms, phase: self.phase, claimed_leaders, asks: Vec::new() };
        if self.has_clients {
            self.workload.act(&mut round)?;
        }
        round.asks.into_iter().try_for_each(|(at, ask)| self.ask(at, ask))
    }

    fn ask(&mut self, at: usize, ask: Ask<W::Write>) -> Outcome {
        let Some(process) = &self.machines[at].process else { return Ok(()) };
        let (caller, request) = match ask {
            Ask::Write(command, write) => (Caller::Write(write), Request::Propose { command, frees_space: false }),
            Ask::Read => (Caller::Read(self.workload.begin_read()), Request::Read),
        };
        let needs_barrier = !process.status.leads_alone && self.bug != Some(Bug::ReadWithoutBarrier);
        if matches!(request, Request::Read) && !needs_barrier {
            return self.perform(at, vec![Effect::Reply(caller, Ok(Vec::new()))]);
        }
        self.tell(at, |replica| replica.request(caller, request))
    }
}
