//! Keeps a running process in step with the rotations.

use std::time::{Duration, Instant};

use capstan_files::{durable::FileError, state_file};
use capstan_proto::{
    failure::Failure,
    v1::{JoinRotationRequest, Role, ServerKind},
};
use futures::future::BoxFuture;
use tokio::{
    task::spawn_blocking,
    time::{sleep, timeout},
};

use super::{
    ServerKey, proof,
    record::{join_rotation, record_key},
    rejoin::{Rejoiner, follow_file},
    server_key::Stored,
};
use crate::{leader::Coordinators, trust::Secret, write_back};

const SERVER_INTERVAL: Duration = Duration::from_millis(500);
/// Clients report less often than servers, since there may be thousands of them.
const CLIENT_INTERVAL: Duration = Duration::from_secs(1);
/// A server asks every coordinator this often even while a leader answers, since whoever has the old secret could be
/// impersonating that leader.
const SURVEY_INTERVAL: Duration = Duration::from_secs(30);
const START_TIMEOUT: Duration = Duration::from_secs(1);

/// Follows the rotations for a program, or for a server with issued credentials, until it is dropped.
pub async fn follow(secret: Secret, coordinators: Coordinators) {
    Follower::new(secret, coordinators, None).run().await;
}

/// One process's part in the rotations.
pub struct Follower {
    secret: Secret,
    coordinators: Coordinators,
    server: Option<ServerKey>,
    /// The epoch and stage that this process has reached and stored.
    position: (u64, i32),
    surveyed_at: Instant,
    has_warned: bool,
}

impl Follower {
    /// Makes a follower. Pass `server` for a server that runs with the cluster's secret.
    pub fn new(secret: Secret, coordinators: Coordinators, server: Option<ServerKey>) -> Self {
        if let Some(announced) = server.as_ref().and_then(ServerKey::announced).filter(|it| it.succeeds(&secret)) {
            secret.announce(&announced);
        }
        Self { secret, coordinators, server, position: (0, 0), surveyed_at: Instant::now(), has_warned: false }
    }

    /// Follows any rotation that was missed, before a server at `own_address` serves, so that the old secret does not
    /// open it even for a moment. It does not wait long, since the coordinators may be starting too.
    pub async fn prepare(&mut self, own_address: &str) {
        if self.server.as_ref().map_or(self.secret.holder().key_recorded, |server| server.stored.recorded) {
            let mut addresses = self.coordinators.addresses();
            addresses.retain(|address| address != own_address);
            timeout(START_TIMEOUT, self.rejoin(&addresses)).await.ok();
            self.save(false).await;
        }
    }

    async fn rejoin(&self, addresses: &[String]) {
        let identity = self.secret.identity();
        let (id, key) = self.server.as_ref().map_or((identity.holder.id, &identity.key), |it| (it.id, &it.key));
        Rejoiner { cluster: self.coordinators.credentials.cluster, secret: &self.secret, id, key }
            .rejoin(addresses)
            .await;
    }

    /// Has the key recorded, if it is not yet and the cluster can. A server does this before it says that it is ready,
    /// so that it may be away from then on.
    pub async fn enrol(&mut self) {
        if self.server.as_ref().is_some_and(|server| !server.stored.recorded) {
            self.report().await.ok();
        }
    }

    /// Runs until it is dropped.
    pub fn run(self) -> BoxFuture<'static, ()> {
        Box::pin(self.follow())
    }

    async fn follow(mut self) {
        let is_client = self.secret.holder().role == Role::Client;
        let has_key = self.server.is_some() || self.secret.root().is_none();
        loop {
            sleep(if is_client { CLIENT_INTERVAL } else { SERVER_INTERVAL }).await;
            if !has_key {
                follow_file(&self.secret).await;
                if self.secret.is_rotating() {
                    self.report().await.ok();
                }
                continue;
            }
            let outcome = self.report().await;
            if outcome != Ok(true) || (!is_client && self.surveyed_at.elapsed() > SURVEY_INTERVAL) {
                self.rejoin(&self.coordinators.candidates()).await;
                self.surveyed_at = Instant::now();
                self.save(false).await;
            }
        }
    }

    /// Tells the leader how far this process has got, and takes the next step. Returns false if it lacks the keys.
    async fn report(&mut self) -> Result<bool, Failure> {
        record_key(&self.secret, &self.coordinators).await?;
        let (epoch, stage) = self.position;
        let mut request = JoinRotationRequest { id: self.secret.holder().id, epoch, stage, ..Default::default() };
        if let Some(server) = &self.server {
            (request.id, request.kind, request.name) = (server.id, server.kind.into(), server.name.clone());
            request.key = (!server.stored.recorded).then(|| proof::holder_key(&server.key));
        }
        let answer = join_rotation(&self.coordinators, &request).await?;
        let rotation = answer.rotation.unwrap_or_default();
        let has_followed = self.secret.advance(&rotation);
        if self.save(answer.recorded).await && has_followed {
            self.position = rotation.position();
        }
        Ok(has_followed)
    }

    /// Stores the credentials, and returns whether all that must survive a restart is stored. The cluster file need not
    /// be, since the recorded key can fetch the same credentials again.
    async fn save(&mut self, is_recorded: bool) -> bool {
        let own_file = self.save_server_key(is_recorded).await;
        let is_stored = own_file.is_ok();
        let outcome = own_file.and(write_back::save(&self.secret).await);
        if let (false, Err(error)) = (std::mem::replace(&mut self.has_warned, outcome.is_err()), outcome) {
            tracing::warn!("{error}; this process goes on with its new credentials");
        }
        is_stored
    }

    async fn save_server_key(&mut self, is_recorded: bool) -> Result<(), FileError> {
        let Some((path, server)) = self.server.as_mut().and_then(|it| Some((it.path.clone()?, it))) else {
            return Ok(());
        };
        let mut stored = Stored { recorded: server.stored.recorded || is_recorded, ..server.stored.clone() };
        let keeps_secret = server.kind == ServerKind::Coordinator && self.secret.is_rotating();
        stored.secret = self.secret.newest().root().filter(|_| keeps_secret).map(str::to_owned);
        if stored != server.stored {
            let written = stored.clone();
            spawn_blocking(move || state_file::write_toml(&path, &written)).await.unwrap_or(Ok(()))?;
            server.stored = stored;
        }
        Ok(())
    }
}
