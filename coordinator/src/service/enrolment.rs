//! The Enrolment service: invitations, and the certificates that machines and clients get in place of the secret.

use capstan_proto::{
    failure::Failure,
    v1::{enrolment_server::Enrolment, *},
};
use capstan_rpc::{
    enrolment::{fingerprint, id_of},
    trust::{Holder, unix_s},
};
use tonic::Request;

use super::call::{Answer, Services, answer};
use crate::catalogue::{
    command::Change,
    credentials::{self, Invitation},
    requests::{check_id, require},
};

impl Services {
    fn certify(&self, holder: &Holder, public_key: &[u8]) -> Result<Certificate, Failure> {
        let holder = Holder { expires_unix_s: unix_s() + holder.life_s, ..holder.clone() };
        Ok(Certificate { der: self.secret.certify(&holder, public_key)? })
    }

    async fn issue(&self, name: String, holder: Holder, public_key: &[u8], invitation_id: u64) -> Answer<Certificate> {
        let change = credentials::issue(name.clone(), &holder, invitation_id)?;
        let certificate = self.certify(&holder, public_key)?;
        self.catalogue.change(change).await?;
        tracing::info!(name, id = format!("{:016x}", holder.id), role = holder.role.name(), "credentials were issued");
        answer(certificate)
    }
}

#[tonic::async_trait]
impl Enrolment for Services {
    async fn create_invitation(&self, request: Request<CreateInvitationRequest>) -> Answer<CreateInvitationResponse> {
        let invitation = Invitation::new(request.into_inner(), unix_s())?;
        let info = invitation.describe();
        self.catalogue.change(Change::CreateInvitation(invitation)).await?;
        let coordinator_addresses =
            self.catalogue.consensus.members().into_iter().map(|member| member.address).collect();
        answer(CreateInvitationResponse { invitation: Some(info), coordinator_addresses })
    }

    async fn list_invitations(&self, _: Request<ListInvitationsRequest>) -> Answer<ListInvitationsResponse> {
        let invitations = self.catalogue.query(|view| Ok(credentials::invitations(view, unix_s())?)).await?;
        answer(ListInvitationsResponse { invitations })
    }

    async fn revoke_invitations(
        &self,
        request: Request<RevokeInvitationsRequest>,
    ) -> Answer<RevokeInvitationsResponse> {
        self.catalogue.change(credentials::revoke_invitations(request.into_inner().ids)?).await?;
        answer(RevokeInvitationsResponse {})
    }

    async fn join(&self, request: Request<JoinRequest>) -> Answer<Certificate> {
        let JoinRequest { token, name, public_key } = request.into_inner();
        self.leader.term().await?;
        // This read has no barrier, so that a stranger causes no work for Raft. The command checks the invitation
        // again.
        let invitation = self.catalogue.read(move |view| credentials::invitation(view, &token, unix_s())).await?;
        // The id follows from the key, so a repeated call makes no second holder, and none can ask for another's id.
        let id = id_of(&fingerprint(&public_key));
        let holder = Holder { id, may_coordinate: invitation.may_coordinate, ..Holder::new(Role::Machine) };
        self.issue(name, holder, &public_key, invitation.id).await
    }

    async fn issue_credentials(&self, request: Request<IssueCredentialsRequest>) -> Answer<Certificate> {
        let IssueCredentialsRequest { name, rights, public_key } = request.into_inner();
        let holder = Holder { key_recorded: false, ..rights.unwrap_or_default().into() };
        self.issue(name, holder, &public_key, 0).await
    }

    async fn renew_credentials(&self, request: Request<RenewCredentialsRequest>) -> Answer<Certificate> {
        let holder = Holder::of(&request);
        require!(holder.role != Role::Admin, "the cluster's secret needs no renewal");
        // A member that is cut off may not have heard of a revocation.
        if self.catalogue.query(|view| Ok(credentials::revoked(view)?)).await?.contains(&holder.id) {
            return Err(Failure::new(Reason::Unauthenticated, "these credentials were revoked").into());
        }
        answer(self.certify(&holder, &request.get_ref().public_key)?)
    }

    async fn list_credentials(&self, request: Request<ListCredentialsRequest>) -> Answer<ListCredentialsResponse> {
        let after_id = request.get_ref().after_id;
        let credentials = self.catalogue.query(move |view| Ok(credentials::list(view, after_id)?)).await?;
        answer(ListCredentialsResponse { credentials })
    }

    async fn revoke_credentials(
        &self,
        request: Request<RevokeCredentialsRequest>,
    ) -> Answer<RevokeCredentialsResponse> {
        let id = request.get_ref().id;
        check_id("holder", id)?;
        self.catalogue.change(Change::RevokeCredentials(id)).await?;
        self.revocations.reload().await?;
        tracing::info!(id = format!("{id:016x}"), "credentials were revoked");
        answer(RevokeCredentialsResponse {})
    }
}
