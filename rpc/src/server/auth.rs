//! Authenticates each call, and checks that the caller's role may make it.

use std::sync::Arc;

use capstan_proto::{failure::Failure, v1::Reason, version};
use http::HeaderMap;

use crate::{
    cluster_file::ClusterFile,
    transport::CLUSTER_HEADER,
    trust::{AuthorityKey, Holder, Revocations, Secret, rights, tls},
};

/// What a connection has proved about its caller.
pub(super) enum Security {
    /// TLS, with a certificate from this authority.
    Certified(Arc<Holder>, AuthorityKey),
    /// TLS, with no certificate.
    Anonymous,
    /// Plain text from this machine, where each call may carry the cluster's secret.
    Loopback,
    /// Plain text from anywhere else.
    Exposed,
}

/// Who makes a call, and under which authority.
pub(super) struct Caller {
    pub(super) holder: Arc<Holder>,
    pub(super) authority: AuthorityKey,
}

pub(super) struct Authenticator {
    cluster_id: String,
    pub(super) secret: Secret,
    admin: Arc<Holder>,
    pub(super) revoked: Revocations,
}

impl Authenticator {
    pub(super) fn new(cluster: &ClusterFile, revoked: Revocations) -> Self {
        let admin = Arc::new(Holder::admin());
        Self { cluster_id: cluster.id.to_string(), secret: cluster.secret.clone(), admin, revoked }
    }

    /// Returns the caller, or `None` for a machine without credentials that asks to join or rejoin.
    pub(super) fn admit(
        &self,
        security: &Security,
        path: &str,
        headers: &HeaderMap,
    ) -> Result<Option<Caller>, Failure> {
        let caller = self.authenticate(security, path, headers)?;
        headers.get(version::HEADER).map_or(Ok(()), |stated| version::check(stated.as_bytes()))?;
        match &caller {
            Some(caller) if !rights::allows(caller.holder.role, path) => {
                let (role, call) = (caller.holder.role.name(), path.rsplit('/').next().unwrap_or_default());
                let message =
                    format!("a {role}'s credentials may not call {call}; use the administrator's cluster file");
                Err(Failure::new(Reason::Forbidden, message))
            }
            _ => Ok(caller),
        }
    }

    /// Keeps a caller from using the old secret to get credentials under the new one. The check is made after the
    /// request has fully arrived, since a caller could hold its request back until the server has switched secrets.
    pub(super) fn check_rotation(&self, caller: &Caller, path: &str) -> Result<(), Failure> {
        let is_outdated = !self.secret.accepts(caller.authority)
            || (rights::gives_credentials(path) && self.secret.has_left(caller.authority));
        if is_outdated { Err(Failure::unavailable("the cluster's secret has just been rotated")) } else { Ok(()) }
    }

    fn authenticate(&self, security: &Security, path: &str, headers: &HeaderMap) -> Result<Option<Caller>, Failure> {
        let complaint = match (security, headers.get(http::header::AUTHORIZATION)) {
            (Security::Exposed, _) => "calls from other machines need mutual TLS; see `capstan credentials --help`",
            _ if headers.get(CLUSTER_HEADER).is_some_and(|id| *id != self.cluster_id) => {
                "the server belongs to another cluster"
            }
            (Security::Certified(holder, _), _) if self.revoked.contains(holder.id) => "these credentials were revoked",
            (Security::Certified(holder, _), _) if holder.has_expired() => return Err(tls::expired()),
            (Security::Certified(holder, authority), _) => {
                return Ok(Some(Caller { holder: holder.clone(), authority: *authority }));
            }
            (Security::Anonymous, _) if rights::ANONYMOUS.contains(&path) => return Ok(None),
            (Security::Loopback, Some(token)) => match self.secret.authority_of_bearer(token.as_bytes()) {
                Some(authority) => return Ok(Some(Caller { holder: self.admin.clone(), authority })),
                None => "the secret is not this cluster's, or has been rotated",
            },
            (Security::Anonymous | Security::Loopback, _) => "the call carries no credentials",
        };
        Err(Failure::new(Reason::Unauthenticated, complaint))
    }
}
