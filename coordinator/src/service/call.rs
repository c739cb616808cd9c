//! What the services share: their state, the type of a response, and the checks that keep a client to its buckets.

use std::sync::Arc;

use capstan_proto::{
    failure::Failure,
    v1::{MultipartName, Object, Reason},
};
use capstan_rpc::{
    cluster_file::Secret,
    trust::{Access, Holder},
};
use tokio::sync::Mutex;
use tonic::{Request, Response, Status};

use crate::{leader::Leader, node_clients::NodeClients, replicated::ReplicatedCatalogue, revocations::RevocationList};

/// Implements every service, each in a file of its own.
pub(crate) struct Services {
    pub(crate) leader: Arc<Leader>,
    pub(crate) catalogue: ReplicatedCatalogue,
    pub(crate) secret: Secret,
    pub(crate) nodes: NodeClients,
    pub(crate) revocations: RevocationList,
    /// Serialises the operator's requests for maintenance, since two that are each safe alone must not both pass their
    /// checks before either commits.
    pub(crate) one_at_a_time: Mutex<()>,
}

pub(super) type Answer<T> = Result<Response<T>, Status>;

pub(super) fn answer<T>(response: T) -> Answer<T> {
    Ok(Response::new(response))
}

/// Returns the caller and its request, if the caller has `access` to the bucket that the request names.
pub(super) fn authorize<T>(
    request: Request<T>,
    access: Access,
    bucket: impl FnOnce(&T) -> &str,
) -> Result<(Arc<Holder>, T), Failure> {
    let caller = Holder::of(&request);
    caller.check_bucket(bucket(request.get_ref()), access)?;
    Ok((caller, request.into_inner()))
}

/// Refuses a request to bypass governance, unless the caller may use every bucket.
pub(super) fn authorize_bypass(caller: &Holder, is_asked: bool) -> Result<(), Failure> {
    if is_asked && !caller.buckets.is_empty() {
        return Err(Failure::new(Reason::Forbidden, "only credentials for all buckets may bypass governance"));
    }
    Ok(())
}

pub(super) fn bucket_of(name: Option<&MultipartName>) -> &str {
    name.map_or("", |name| &name.bucket)
}

/// Adds the permit with which the caller can fetch the object's map.
pub(super) fn with_permit(secret: &Secret, caller: &Holder, object: Object) -> Object {
    Object { permit: secret.permit(caller, object.version_id, Access::Read), ..object }
}
