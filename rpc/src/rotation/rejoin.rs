//! Gets credentials under the new authority for a holder that was away during a rotation.

use std::time::Duration;

use bytes::Bytes;
use capstan_proto::{
    failure::Failure,
    ids::ClusterId,
    v1::{ProveRotationRequest, secrets_client::SecretsClient},
};
use futures::{StreamExt, stream::FuturesUnordered};
use rcgen::KeyPair;
use tokio::{task::spawn_blocking, time::timeout};

use super::proof;
use crate::{
    cluster_file::ClusterFile,
    transport::Credentials,
    trust::{AuthorityKey, Identity, Secret},
    write_back,
};

/// The time limit for all the calls to one coordinator.
const REJOIN_TIMEOUT: Duration = Duration::from_secs(3);

/// For a caller that the coordinators refuse: follows any rotation that it has missed, and returns whether there was one.
pub(crate) async fn catch_up(credentials: &Credentials, addresses: &[String]) -> bool {
    let Some(secret) = credentials.secret() else { return false };
    let before = secret.current();
    if before.root().is_some() {
        follow_file(secret).await;
    } else {
        let (cluster, id, key) = (credentials.cluster, before.identity.holder.id, &before.identity.key);
        Rejoiner { cluster, secret, id, key }.rejoin(addresses).await;
        if let Err(error) = write_back::save(secret).await {
            tracing::warn!("{error}; the credentials under the new secret last only while this process runs");
        }
    }
    secret.authority() != before.authority
}

/// Switches to a later secret if the cluster file has been given one.
pub(super) async fn follow_file(secret: &Secret) {
    let Some(path) = secret.origin().map(ToOwned::to_owned) else { return };
    if let Ok(Ok(file)) = spawn_blocking(move || ClusterFile::load(&path)).await {
        secret.adopt(&file.secret);
    }
}

/// A holder and the key by which the cluster knows it.
pub(super) struct Rejoiner<'a> {
    pub(super) cluster: ClusterId,
    pub(super) secret: &'a Secret,
    pub(super) id: u64,
    pub(super) key: &'a KeyPair,
}

impl Rejoiner<'_> {
    /// Asks every coordinator, since there may be no leader until this holder is back, and some may be behind too.
    pub(super) async fn rejoin(&self, addresses: &[String]) {
        let mut attempts: FuturesUnordered<_> =
            addresses.iter().map(|address| timeout(REJOIN_TIMEOUT, self.rejoin_at(address))).collect();
        while let Some(outcome) = attempts.next().await {
            match outcome {
                Ok(Ok(true)) => return,
                Ok(Err(failure)) => tracing::debug!(%failure, "a coordinator gave no word of a rotation"),
                Ok(Ok(false)) | Err(_) => {}
            }
        }
    }

    /// Returns whether it got new credentials.
    async fn rejoin_at(&self, address: &str) -> Result<bool, Failure> {
        let nonce: [u8; proof::NONCE_BYTES] = rand::random();
        let request = ProveRotationRequest { id: self.id, nonce: Bytes::copy_from_slice(&nonce) };
        let channel = Credentials::unverified(self.cluster).coordinator_channel(address)?;
        let answer = SecretsClient::new(channel).prove_rotation(request).await?.into_inner();
        let Some(rotation) = proof::check_rotation(self.key, &nonce, self.secret.authority(), &answer) else {
            return Ok(false);
        };
        if AuthorityKey::after(&rotation) == Some(self.secret.authority()) {
            self.secret.advance(&rotation);
            return Ok(false);
        }
        let mut has_news = false;
        // These differ only while a rotation is announced, and the first is missing only if another was missed.
        for authority in [AuthorityKey::during(&rotation), AuthorityKey::after(&rotation)].into_iter().flatten() {
            if !self.secret.accepts(authority) && !self.secret.has_left(authority) {
                self.secret.announce(&self.fetch(address, authority).await?);
                has_news = true;
            }
            self.secret.advance(&rotation);
        }
        Ok(has_news)
    }

    async fn fetch(&self, address: &str, authority: AuthorityKey) -> Result<Secret, Failure> {
        let channel = Credentials::anonymous(self.cluster, authority).coordinator_channel(address)?;
        let mut request = proof::prove_holder(self.key, self.id, authority);
        if self.secret.root().is_none() {
            request.certificate = Bytes::copy_from_slice(self.secret.identity().certificate());
        }
        let answer = SecretsClient::new(channel).rejoin(request).await?.into_inner();
        if self.secret.root().is_none() {
            return Ok(Secret::issued(authority, Identity::issued(&answer.certificate, self.key)?));
        }
        let secret = Secret::parse_root(answer.secret).ok().filter(|secret| secret.authority() == authority);
        secret.ok_or_else(|| Failure::invalid("the coordinator sent another secret than it had announced"))
    }
}
