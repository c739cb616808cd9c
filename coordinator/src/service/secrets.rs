//! The Secrets service.

use capstan_proto::v1::{secrets_server::Secrets, *};
use capstan_rpc::trust::{AuthorityKey, Holder};
use tonic::Request;

use super::{Answer, answer};
use crate::{catalogue::links, leader::Leader, releases, rotation};

pub(crate) struct SecretService {
    leader: Leader,
}

impl SecretService {
    pub(crate) fn new(leader: Leader) -> Self {
        Self { leader }
    }
}

#[tonic::async_trait]
impl Secrets for SecretService {
    async fn rotate_secret(&self, request: Request<RotateSecretRequest>) -> Answer<RotateSecretResponse> {
        answer(rotation::rotate(&self.leader, request.into_inner()).await?)
    }

    async fn join_rotation(&self, request: Request<JoinRotationRequest>) -> Answer<JoinRotationResponse> {
        let (caller, authority) = (Holder::of(&request), request.extensions().get::<AuthorityKey>().copied());
        answer(rotation::join(&self.leader, &caller, authority, request.into_inner()).await?)
    }

    async fn prove_rotation(&self, request: Request<ProveRotationRequest>) -> Answer<ProveRotationResponse> {
        answer(rotation::prove(&self.leader, request.into_inner()).await?)
    }

    async fn rejoin(&self, request: Request<RejoinRequest>) -> Answer<RejoinResponse> {
        answer(rotation::rejoin(&self.leader, request.into_inner()).await?)
    }

    async fn revoke_links(&self, request: Request<RevokeLinksRequest>) -> Answer<RevokeLinksResponse> {
        let change = links::revoke(request.into_inner())?;
        // A gateway of 0.1.0 would go on serving them.
        releases::check_all_upgraded(&self.leader, "revoking links").await?;
        self.leader.change(change).await?;
        answer(RevokeLinksResponse {})
    }
}
