//! Tracks whether a server is ready for work, for `/readyz`, and sends state changes to systemd.

use std::{
    ffi::OsStr,
    io,
    os::unix::net::{SocketAddr, UnixDatagram},
    time::Duration,
};

use capstan_proto::{
    failure::Failure,
    v1::{ListMembersRequest, cluster_client::ClusterClient},
};
use capstan_rpc::leader::Coordinators;
use tokio::{sync::watch, time::timeout};
use tokio_util::sync::CancellationToken;

/// An election that is over within this time does not make a server unready.
const LEADER_TIMEOUT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone)]
struct State {
    is_serving: bool,
    is_stopping: bool,
    leader: Result<(), String>,
}

/// A server is ready once it has started, for as long as it is not stopping and can reach the leader. Clones share one
/// state.
#[derive(Clone)]
pub(super) struct Readiness {
    state: watch::Sender<State>,
    coordinators: watch::Sender<Option<Coordinators>>,
    stop: CancellationToken,
}

impl Readiness {
    pub(super) fn new(stop: CancellationToken) -> Self {
        let state =
            State { is_serving: false, is_stopping: false, leader: Err("it is looking for the leader".to_owned()) };
        Self { state: watch::Sender::new(state), coordinators: watch::Sender::new(None), stop }
    }

    pub(super) fn set_serving(&self) {
        self.state.send_modify(|state| state.is_serving = true);
    }

    pub(super) fn set_stopping(&self) {
        self.state.send_modify(|state| state.is_stopping = true);
    }

    /// From now on the process is ready only while the leader of these coordinators answers. A later call replaces
    /// them.
    pub(super) fn follow(&self, coordinators: Coordinators) {
        self.coordinators.send_replace(Some(coordinators));
    }

    /// Polls the leader in the background, so that a probe is answered at once and puts no load on the cluster.
    pub(super) async fn watch_leader(self) {
        let mut followed = self.coordinators.subscribe();
        while !self.stop.is_cancelled() {
            let coordinators = followed.borrow_and_update().clone();
            if let Some(coordinators) = coordinators {
                let leader = reach_leader(&coordinators).await.map_err(|failure| failure.message);
                self.state.send_modify(|state| state.leader = leader);
            }
            let _ = timeout(POLL_INTERVAL, followed.changed()).await;
        }
    }

    /// Succeeds if the server is ready, and otherwise returns the reason why it is not.
    pub(super) fn check(&self) -> Result<(), String> {
        match self.state.borrow().clone() {
            state if state.is_stopping || self.stop.is_cancelled() => Err("it is stopping".to_owned()),
            State { is_serving: false, .. } => Err("it is starting".to_owned()),
            State { leader, .. } => leader,
        }
    }
}

async fn reach_leader(coordinators: &Coordinators) -> Result<(), Failure> {
    let ask = |channel| async move {
        let response = ClusterClient::new(channel).list_members(ListMembersRequest {}).await?;
        match response.get_ref().members.iter().find(|member| member.leader) {
            // Only a leader marks members as reachable, so this answer came from the leader itself.
            Some(leader) if leader.reachable => Ok(response),
            leader => Err(tonic::Status::from(Failure::not_leader(leader.map(|leader| leader.address.clone())))),
        }
    };
    let members = coordinators.call(LEADER_TIMEOUT, ask).await?.members;
    coordinators.learn(members.iter().map(|member| member.address.as_str()));
    Ok(())
}

/// Tells the service manager, if there is one, as `sd_notify` does.
pub(super) fn notify(state: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else { return };
    let send = || {
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(Duration::from_secs(1)))?;
        socket.send_to_addr(state.as_bytes(), &socket_address(&name)?)
    };
    if let Err(error) = send() {
        tracing::warn!("cannot notify the service manager at {name:?}: {error}");
    }
}

fn socket_address(name: &OsStr) -> io::Result<SocketAddr> {
    #[cfg(target_os = "linux")]
    if let Some(name) = name.as_encoded_bytes().strip_prefix(b"@") {
        return <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name);
    }
    SocketAddr::from_pathname(name)
}
