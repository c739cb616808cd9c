//! The Secrets service: rotating the cluster's secret, and revoking signed links.

use capstan_proto::v1::{secrets_server::Secrets, *};
use capstan_rpc::trust::{AuthorityKey, Holder};
use tonic::Request;

use super::call::{Answer, Services, answer};
use crate::{catalogue::links, secret_rotation};

#[tonic::async_trait]
impl Secrets for Services {
    async fn rotate_secret(&self, request: Request<RotateSecretRequest>) -> Answer<RotateSecretResponse> {
        answer(self.leader.term().await?.secret_rotation.rotate(request.into_inner()).await?)
    }

    async fn join_rotation(&self, request: Request<JoinRotationRequest>) -> Answer<JoinRotationResponse> {
        let (caller, authority) = (Holder::of(&request), request.extensions().get::<AuthorityKey>().copied());
        answer(self.leader.term().await?.secret_rotation.join(&caller, authority, request.into_inner()).await?)
    }

    async fn prove_rotation(&self, request: Request<ProveRotationRequest>) -> Answer<ProveRotationResponse> {
        answer(secret_rotation::prove(&self.catalogue, request.into_inner()).await?)
    }

    async fn rejoin(&self, request: Request<RejoinRequest>) -> Answer<RejoinResponse> {
        answer(secret_rotation::rejoin(&self.catalogue, &self.secret, request.into_inner()).await?)
    }

    async fn revoke_links(&self, request: Request<RevokeLinksRequest>) -> Answer<RevokeLinksResponse> {
        let change = links::revoke(request.into_inner())?;
        // A gateway of 0.1.0 would go on serving the revoked links.
        self.leader.term().await?.releases.check_all_upgraded("revoking links").await?;
        self.catalogue.change(change).await?;
        answer(RevokeLinksResponse {})
    }
}
