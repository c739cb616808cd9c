//! A machine that has its credentials: the state that its roles share, and its regular offer to the leader to run a
//! coordinator.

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
    folder::{MachineFolder, SavedState},
    host::Endpoints,
    options::Up,
};
use crate::{output::hex, servers::process::Process};

const CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// All of a machine's futures run in one task, so its state needs no locks.
pub(super) struct Machine<'a> {
    pub(super) up: &'a Up,
    pub(super) folder: MachineFolder,
    pub(super) https: Option<Https>,
    pub(super) process: Process,
    /// The machine's credentials, with the coordinators' addresses that the leader last gave.
    credentials: RefCell<ClusterFile>,
    /// Other addresses at which coordinators may be.
    hints: RefCell<Vec<String>>,
    pub(super) coordinators: Coordinators,
    /// The coordinator clients of the running node and gateway, which are told of every address that the machine
    /// learns.
    pub(super) role_clients: RefCell<Vec<Coordinators>>,
    /// The administrator's file, while a coordinator runs here.
    pub(super) admin: watch::Sender<Option<ClusterFile>>,
    /// The consoles' tasks. A console that has been told to stop may still be finishing uploads.
    pub(super) consoles: TaskTracker,
    /// A machine that may yet fail to start must not become a coordinator, since its exit could cost the quorum.
    pub(super) is_serving: Cell<bool>,
}

impl<'a> Machine<'a> {
    pub(super) fn new(
        up: &'a Up,
        folder: MachineFolder,
        credentials: ClusterFile,
        hints: Vec<String>,
        https: Option<Https>,
        process: Process,
    ) -> Result<Self> {
        folder.warn_on_error(folder.save(|state| choose_coordinator_count(state, up.coordinators)));
        folder.warn_on_error(folder.republish());
        let coordinators = Coordinators::new(&credentials)?;
        coordinators.learn(hints.iter().map(String::as_str));
        process.readiness.follow(coordinators.clone());
        Ok(Self {
            up,
            folder,
            https,
            process,
            credentials: credentials.into(),
            hints: hints.into(),
            coordinators,
            role_clients: RefCell::default(),
            admin: watch::Sender::new(None),
            consoles: TaskTracker::new(),
            is_serving: Cell::new(false),
        })
    }

    /// Runs the roles until the process stops, or until the machine's address changes. In that case it returns the new
    /// endpoints, at which the roles are to start again.
    ///
    /// The coordinator starts alongside the other roles, since they may be waiting for a quorum that includes it. It
    /// stops last, since they need a leader to hand over their work.
    pub(super) async fn run(&self, endpoints: &Endpoints) -> Result<Option<Endpoints>> {
        let (end, leave) = (self.process.stop.child_token(), CancellationToken::new());
        let coordinating = async {
            let outcome = self.follow_membership(endpoints, &leave).await;
            leave.cancel();
            end.cancel();
            outcome
        };
        let serving = async {
            let outcome = self.serve(endpoints, &end).await;
            // A revoked machine's coordinator is needed for its own removal, after which it erases the secret.
            if !self.process.stop.is_cancelled() && !leave.is_cancelled() && is_revoked(&self.coordinators).await {
                self.process.stop.run_until_cancelled(leave.cancelled()).await;
            }
            leave.cancel();
            outcome
        };
        let moving = async {
            let moved = end.run_until_cancelled(endpoints.moved(&self.folder, || self.cluster().coordinators)).await?;
            tracing::info!("this machine's address has changed from {} to {}", endpoints.host, moved.host);
            end.cancel();
            Some(moved)
        };
        let (coordinated, served, moved) = tokio::join!(coordinating, serving, moving);
        coordinated.and(served)?;
        Ok(moved.filter(|_| !self.process.stop.is_cancelled()))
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

    /// Adds an address at which a coordinator may be. It is kept until the leader next lists the coordinators.
    pub(super) fn hint(&self, address: String) {
        self.share_addresses(std::slice::from_ref(&address));
        let mut hints = self.hints.borrow_mut();
        if !hints.contains(&address) {
            hints.push(address);
        }
    }

    fn share_addresses(&self, addresses: &[String]) {
        for coordinators in self.role_clients.borrow().iter().chain([&self.coordinators]) {
            coordinators.learn(addresses.iter().map(String::as_str));
        }
    }

    /// Tells the leader which coordinator runs here, if any, and saves the addresses and the plan in its reply.
    pub(super) async fn offer(&self, member: Option<MemberId>) -> Result<OfferSeatResponse, Failure> {
        let (member_id, plan) = (member.map_or(0, |id| id.0), Some(plan(&self.folder.state())));
        let request = &OfferSeatRequest { member_id, available: self.is_serving.get(), plan };
        let offer = |channel| async move { SeatsClient::new(channel).offer_seat(request.clone()).await };
        let answer = self.coordinators.call(CALL_TIMEOUT, offer).await;
        match &answer {
            Ok(reply) => self.folder.warn_on_error(self.save_reply(reply)),
            Err(failure) => {
                tracing::debug!(%failure, "the leader did not take this machine's offer");
                self.ask_node().await;
            }
        }
        answer
    }

    fn save_reply(&self, reply: &OfferSeatResponse) -> Result<()> {
        let sound = reply.coordinator_addresses.iter().filter(|address| names::check_address(address).is_ok());
        let coordinators: Vec<String> = sound.take(MAX_MEMBERS).cloned().collect();
        self.share_addresses(&coordinators);
        self.hints.borrow_mut().clear();
        let known = self.credentials.borrow().clone();
        if !coordinators.is_empty() && coordinators != known.coordinators {
            self.credentials.borrow_mut().coordinators = coordinators;
            self.folder.save_credentials(&self.credentials.borrow())?;
        }
        self.folder.save(|state| reply.plan.iter().for_each(|plan| adopt(state, plan)))
    }

    /// Looks for the coordinators through the node's client. A leader that has moved or has been restored calls the
    /// nodes, so the node may know its new address.
    async fn ask_node(&self) {
        let Some(node) = self.role_clients.borrow().first().cloned() else { return };
        let list = |channel| async { ClusterClient::new(channel).list_members(ListMembersRequest {}).await };
        if let Ok(reply) = node.call(CALL_TIMEOUT / 4, list).await {
            self.share_addresses(&reply.members.into_iter().map(|member| member.address).collect::<Vec<_>>());
        }
    }
}

pub(super) fn says_revoked(failure: &Failure) -> bool {
    failure.reason == Reason::Unauthenticated && failure.message.contains("revoked")
}

pub(super) async fn is_revoked(coordinators: &Coordinators) -> bool {
    refusal(coordinators).await.is_some_and(|failure| says_revoked(&failure))
}

/// Returns the coordinators' failure if they refuse to authenticate these credentials.
pub(super) async fn refusal(coordinators: &Coordinators) -> Option<Failure> {
    let list = |channel| async { ClusterClient::new(channel).list_members(ListMembersRequest {}).await };
    coordinators.call(CALL_TIMEOUT, list).await.err().filter(|failure| failure.reason == Reason::Unauthenticated)
}

/// Records `--coordinators` as a new choice only if it differs from the last start. Otherwise machines with different
/// values would undo each other's choice at every start.
fn choose_coordinator_count(state: &mut SavedState, given: Option<u32>) {
    if let Some(seats) = given.filter(|_| given != state.given_seats) {
        let now_unix_ms = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64);
        (state.seats, state.seats_chosen_unix_ms) = (seats, now_unix_ms.max(state.seats_chosen_unix_ms + 1));
    }
    state.given_seats = given;
}

fn plan(state: &SavedState) -> SeatPlan {
    let id = |text: &str| u64::from_str_radix(text, 16).ok();
    let pairs = state.occupants.iter().filter_map(|(member, machine)| id(member).zip(id(machine)));
    let occupants = pairs.map(|(member_id, machine_id)| Occupant { member_id, machine_id }).collect();
    SeatPlan { seats: state.seats, chosen_unix_ms: state.seats_chosen_unix_ms, occupants }
}

fn adopt(state: &mut SavedState, plan: &SeatPlan) {
    (state.seats, state.seats_chosen_unix_ms) = (plan.seats, plan.chosen_unix_ms);
    state.occupants = plan.occupants.iter().map(|pair| (hex(pair.member_id), hex(pair.machine_id))).collect();
}
