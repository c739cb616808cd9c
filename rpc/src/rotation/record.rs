//! Has the leader record a holder's key, by which the holder proves itself after a rotation.

use std::time::Duration;

use capstan_proto::{
    failure::Failure,
    v1::{JoinRotationRequest, JoinRotationResponse, secrets_client::SecretsClient},
};
use tonic::Response;

use super::proof;
use crate::{
    leader::Coordinators,
    trust::{Identity, Secret},
};

const CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// Reports to the leader. A leader of release 0.1.0 lacks the call, which is taken to mean that there has been no
/// rotation.
pub(super) async fn join_rotation(
    coordinators: &Coordinators,
    request: &JoinRotationRequest,
) -> Result<JoinRotationResponse, Failure> {
    let join = |channel| async {
        match SecretsClient::new(channel).join_rotation(request.clone()).await {
            Err(status) if capstan_proto::version::lacks_call(&status) => {
                Ok(Response::new(JoinRotationResponse::default()))
            }
            outcome => outcome,
        }
    };
    coordinators.call(CALL_TIMEOUT, join).await
}

/// Has the key of issued credentials recorded, unless their certificate says that it is.
pub(crate) async fn record_key(secret: &Secret, coordinators: &Coordinators) -> Result<(), Failure> {
    let keys = secret.current();
    let (holder, key) = (&keys.identity.holder, &keys.identity.key);
    if keys.root().is_some() || holder.key_recorded {
        return Ok(());
    }
    let request = JoinRotationRequest { id: holder.id, key: Some(proof::holder_key(key)), ..Default::default() };
    let answer = join_rotation(coordinators, &request).await?;
    if answer.recorded { secret.renew(keys.authority, Identity::issued(&answer.certificate, key)?) } else { Ok(()) }
}
