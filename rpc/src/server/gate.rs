//! Decides whether a call is served.

use std::sync::Arc;

use capstan_proto::{failure::Failure, v1::Reason, version};
use http::HeaderMap;

use crate::{
    cluster_file::ClusterFile,
    transport::CLUSTER_HEADER,
    trust::{AuthorityKey, Holder, Revocations, Secret, rights, tls},
};

/// What a connection has shown.
pub(super) enum Standing {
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

pub(super) struct Gate {
    cluster_id: String,
    pub(super) secret: Secret,
    admin: Arc<Holder>,
    pub(super) revoked: Revocations,
}

impl Gate {
    pub(super) fn new(cluster: &ClusterFile, revoked: Revocations) -> Self {
        let admin = Arc::new(Holder::admin());
        Self { cluster_id: cluster.id.to_string(), secret: cluster.secret.clone(), admin, revoked }
    }

    /// The caller, or `None` for a machine that asks to join or rejoin.
    pub(super) fn admit(
        &self,
        standing: &Standing,
        path: &str,
        headers: &HeaderMap,
    ) -> Result<Option<Caller>, Failure> {
        let caller = self.authenticate(standing, path, headers)?;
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

    /// Keeps a caller from using the old secret to get credentials under the new one. This is asked once the request
    /// has arrived whole, since a caller could hold that back until the server has switched.
    pub(super) fn check_rotation(&self, caller: &Caller, path: &str) -> Result<(), Failure> {
        let is_outdated = !self.secret.accepts(caller.authority)
            || (rights::gives_credentials(path) && self.secret.has_left(caller.authority));
        if is_outdated { Err(Failure::unavailable("the cluster's secret has just been rotated")) } else { Ok(()) }
    }

    fn authenticate(&self, standing: &Standing, path: &str, headers: &HeaderMap) -> Result<Option<Caller>, Failure> {
        let complaint = match (standing, headers.get(http::header::AUTHORIZATION)) {
            (Standing::Exposed, _) => "calls from other machines need mutual TLS; see `capstan credentials --help`",
            _ if headers.get(CLUSTER_HEADER).is_some_and(|id| *id != self.cluster_id) => {
                "the server belongs to another cluster"
            }
            (Standing::Certified(holder, _), _) if self.revoked.contains(holder.id) => "these credentials were revoked",
            (Standing::Certified(holder, _), _) if holder.has_expired() => return Err(tls::expired()),
            (Standing::Certified(holder, authority), _) => {
                return Ok(Some(Caller { holder: holder.clone(), authority: *authority }));
            }
            (Standing::Anonymous, _) if rights::ANONYMOUS.contains(&path) => return Ok(None),
            (Standing::Loopback, Some(token)) => match self.secret.authority_of_bearer(token.as_bytes()) {
                Some(authority) => return Ok(Some(Caller { holder: self.admin.clone(), authority })),
                None => "the secret is not this cluster's, or has been rotated",
            },
            (Standing::Anonymous | Standing::Loopback, _) => "the call carries no credentials",
        };
        Err(Failure::new(Reason::Unauthenticated, complaint))
    }
}
