//! A machine that has its credentials: what its roles share, and its word with the leader.

use std::{
    cell::{Cell, RefCell},
    time::{Duration, SystemTime},
};

use anyhow::Result;
use capstan_gateway::Https;
use capstan_proto::{
    failure::Failure,
    ids::MemberId,
    limits::MAX_MEMBERS,
    names,
    v1::{
        ListMembersRequest, Occupant, OfferSeatRequest, OfferSeatResponse, Reason, SeatPlan,
        cluster_client::ClusterClient, seats_client::SeatsClient,
    },
};
use capstan_rpc::{cluster_file::ClusterFile, leader::Coordinators};
use tokio::sync::watch;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    Up,
    home::{Home, Memory},
    host::Site,
};
use crate::{output::hex, servers::process::Process};

const CALL_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) enum Ending {
    Stopped,
    /// The roles are to start again there.
    Moved(Site),
}

/// All of its futures run in one task.
pub(super) struct Machine<'a> {
    pub(super) up: &'a Up,
    pub(super) home: Home,
    pub(super) https: Option<Https>,
    pub(super) process: Process,
    /// With the coordinators that the leader last named.
    credentials: RefCell<ClusterFile>,
    /// Other addresses at which coordinators may be.
    hints: RefCell<Vec<String>>,
    pub(super) coordinators: Coordinators,
    /// Those of the running node and gateway.
    pub(super) followers: RefCell<Vec<Coordinators>>,
    /// The administrator's file, while a coordinator runs here.
    pub(super) admin: watch::Sender<Option<ClusterFile>>,
    /// One that has been told to stop may still be finishing uploads.
    pub(super) consoles: TaskTracker,
    /// A machine that may yet fail to start must not take a seat, and the quorum with it.
    pub(super) is_serving: Cell<bool>,
}

impl<'a> Machine<'a> {
    pub(super) fn new(
        up: &'a Up,
        home: Home,
        credentials: ClusterFile,
        hints: Vec<String>,
        https: Option<Https>,
        process: Process,
    ) -> Result<Self> {
        home.tolerate(home.record(|memory| choose_seats(memory, up.coordinators)));
        home.tolerate(home.republish());
        let coordinators = Coordinators::new(&credentials)?;
        coordinators.learn(hints.iter().map(String::as_str));
        process.follow(coordinators.clone());
        Ok(Self {
            up,
            home,
            https,
            process,
            credentials: credentials.into(),
            hints: hints.into(),
            coordinators,
            followers: RefCell::default(),
            admin: watch::Sender::new(None),
            consoles: TaskTracker::new(),
            is_serving: Cell::new(false),
        })
    }

    /// The coordinator runs beside the other roles from the first, since they may wait for the quorum that it is part
    /// of. It stops last, since they need a leader to hand over their work.
    pub(super) async fn run(&self, site: &Site) -> Result<Ending> {
        let (end, leave) = (self.process.stop.child_token(), CancellationToken::new());
        let sitting = async {
            let outcome = self.keep_seat(site, &leave).await;
            leave.cancel();
            end.cancel();
            outcome
        };
        let serving = async {
            let outcome = self.serve(site, &end).await;
            // A revoked machine's coordinator is needed for its own removal, after which it erases the secret.
            if !self.process.stop.is_cancelled() && !leave.is_cancelled() && is_revoked(&self.coordinators).await {
                self.process.stop.run_until_cancelled(leave.cancelled()).await;
            }
            leave.cancel();
            outcome
        };
        let moving = async {
            let moved = end.run_until_cancelled(site.moved(&self.home, || self.cluster().coordinators)).await?;
            tracing::info!("this machine's address has changed from {} to {}", site.host, moved.host);
            end.cancel();
            Some(moved)
        };
        let (sat, served, moved) = tokio::join!(sitting, serving, moving);
        sat.and(served)?;
        Ok(moved.filter(|_| !self.process.stop.is_cancelled()).map_or(Ending::Stopped, Ending::Moved))
    }

    /// The machine's credentials, with every address at which a coordinator may be.
    pub(super) fn cluster(&self) -> ClusterFile {
        let mut file = self.credentials.borrow().clone();
        for hint in self.hints.borrow().iter() {
            if !file.coordinators.contains(hint) {
                file.coordinators.insert(0, hint.clone());
            }
        }
        file
    }

    pub(super) fn hint(&self, address: String) {
        self.spread(std::slice::from_ref(&address));
        let mut hints = self.hints.borrow_mut();
        if !hints.contains(&address) {
            hints.push(address);
        }
    }

    fn spread(&self, addresses: &[String]) {
        for coordinators in self.followers.borrow().iter().chain([&self.coordinators]) {
            coordinators.learn(addresses.iter().map(String::as_str));
        }
    }

    /// Tells the leader which coordinator runs here, and keeps what it says of the others.
    pub(super) async fn offer(&self, member: Option<MemberId>) -> Result<OfferSeatResponse, Failure> {
        let (member_id, plan) = (member.map_or(0, |id| id.0), Some(plan(&self.home.memory())));
        let request = &OfferSeatRequest { member_id, available: self.is_serving.get(), plan };
        let offer = |channel| async move { SeatsClient::new(channel).offer_seat(request.clone()).await };
        let answer = self.coordinators.call(CALL_TIMEOUT, offer).await;
        match &answer {
            Ok(reply) => self.home.tolerate(self.keep(reply)),
            Err(failure) => {
                tracing::debug!(%failure, "the leader did not take this machine's offer");
                self.ask_followers().await;
            }
        }
        answer
    }

    fn keep(&self, reply: &OfferSeatResponse) -> Result<()> {
        let sound = reply.coordinator_addresses.iter().filter(|address| names::check_address(address).is_ok());
        let coordinators: Vec<String> = sound.take(MAX_MEMBERS).cloned().collect();
        self.spread(&coordinators);
        self.hints.borrow_mut().clear();
        let known = self.credentials.borrow().clone();
        if !coordinators.is_empty() && coordinators != known.coordinators {
            self.credentials.borrow_mut().coordinators = coordinators;
            self.home.save_credentials(&self.credentials.borrow())?;
        }
        self.home.record(|memory| reply.plan.iter().for_each(|plan| adopt(memory, plan)))
    }

    /// A leader that has moved, or has been restored, calls on the nodes. So the node may know where it is.
    async fn ask_followers(&self) {
        let Some(node) = self.followers.borrow().first().cloned() else { return };
        let list = |channel| async { ClusterClient::new(channel).list_members(ListMembersRequest {}).await };
        if let Ok(reply) = node.call(CALL_TIMEOUT / 4, list).await {
            self.spread(&reply.members.into_iter().map(|member| member.address).collect::<Vec<_>>());
        }
    }
}

pub(super) fn says_revoked(failure: &Failure) -> bool {
    failure.reason == Reason::Unauthenticated && failure.message.contains("revoked")
}

pub(super) async fn is_revoked(coordinators: &Coordinators) -> bool {
    refusal(coordinators).await.is_some_and(|failure| says_revoked(&failure))
}

/// Why the coordinators refuse these credentials, if they do.
pub(super) async fn refusal(coordinators: &Coordinators) -> Option<Failure> {
    let list = |channel| async { ClusterClient::new(channel).list_members(ListMembersRequest {}).await };
    coordinators.call(CALL_TIMEOUT, list).await.err().filter(|failure| failure.reason == Reason::Unauthenticated)
}

/// Only a change of the option is a choice, or machines that disagree would undo each other at every start.
fn choose_seats(memory: &mut Memory, given: Option<u32>) {
    if let Some(seats) = given.filter(|_| given != memory.given_seats) {
        let now_unix_ms = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64);
        (memory.seats, memory.seats_chosen_unix_ms) = (seats, now_unix_ms.max(memory.seats_chosen_unix_ms + 1));
    }
    memory.given_seats = given;
}

fn plan(memory: &Memory) -> SeatPlan {
    let id = |text: &str| u64::from_str_radix(text, 16).ok();
    let pairs = memory.occupants.iter().filter_map(|(member, machine)| id(member).zip(id(machine)));
    let occupants = pairs.map(|(member_id, machine_id)| Occupant { member_id, machine_id }).collect();
    SeatPlan { seats: memory.seats, chosen_unix_ms: memory.seats_chosen_unix_ms, occupants }
}

fn adopt(memory: &mut Memory, plan: &SeatPlan) {
    (memory.seats, memory.seats_chosen_unix_ms) = (plan.seats, plan.chosen_unix_ms);
    memory.occupants = plan.occupants.iter().map(|pair| (hex(pair.member_id), hex(pair.machine_id))).collect();
}
