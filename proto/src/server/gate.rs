//! Decides whether a call is served.

use std::sync::Arc;

use http::HeaderMap;

use crate::{
    cluster_file::ClusterFile,
    failure::Failure,
    transport::CLUSTER_HEADER,
    trust::{Holder, Revocations, Secret, rights, tls},
    v1::Reason,
    version,
};

/// What a connection has shown.
pub(super) enum Standing {
    Certified(Arc<Holder>),
    /// TLS, with no certificate.
    Anonymous,
    /// Plain text from this machine, where each call may carry the cluster's secret.
    Loopback,
    /// Plain text from anywhere else.
    Exposed,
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

    /// The caller, or `None` for a machine that asks to join.
    pub(super) fn admit(
        &self,
        standing: &Standing,
        path: &str,
        headers: &HeaderMap,
    ) -> Result<Option<Arc<Holder>>, Failure> {
        let caller = self.authenticate(standing, path, headers)?;
        headers.get(version::HEADER).map_or(Ok(()), |stated| version::check(stated.as_bytes()))?;
        match &caller {
            Some(caller) if !rights::allows(caller.role, path) => {
                let (role, call) = (caller.role.name(), path.rsplit('/').next().unwrap_or_default());
                let message =
                    format!("a {role}'s credentials may not call {call}; use the administrator's cluster file");
                Err(Failure::new(Reason::Forbidden, message))
            }
            _ => Ok(caller),
        }
    }

    fn authenticate(
        &self,
        standing: &Standing,
        path: &str,
        headers: &HeaderMap,
    ) -> Result<Option<Arc<Holder>>, Failure> {
        let complaint = match (standing, headers.get(http::header::AUTHORIZATION)) {
            (Standing::Exposed, _) => "calls from other machines need mutual TLS; see `capstan credentials --help`",
            _ if headers.get(CLUSTER_HEADER).is_some_and(|id| *id != self.cluster_id) => {
                "the server belongs to another cluster"
            }
            (Standing::Certified(holder), _) if self.revoked.contains(holder.id) => "these credentials were revoked",
            (Standing::Certified(holder), _) if holder.has_expired() => return Err(tls::expired()),
            (Standing::Certified(holder), _) => return Ok(Some(holder.clone())),
            (Standing::Anonymous, _) if path == rights::JOIN => return Ok(None),
            (Standing::Loopback, Some(token)) if self.secret.authorizes(token.as_bytes()) => {
                return Ok(Some(self.admin.clone()));
            }
            (Standing::Loopback, Some(_)) => "the secret is not this cluster's",
            (Standing::Anonymous | Standing::Loopback, _) => "the call carries no credentials",
        };
        Err(Failure::new(Reason::Unauthenticated, complaint))
    }
}
