//! The Seats service, in which machines offer to run a coordinator and `membership` decides which of them do.

use std::time::Instant;

use capstan_proto::{
    ids::MemberId,
    v1::{OfferSeatRequest, OfferSeatResponse, SeatGrant, seats_server::Seats},
};
use capstan_rpc::trust::Holder;
use tonic::Request;

use super::call::{Answer, Services, answer};
use crate::membership::{ClusterView, announce};

#[tonic::async_trait]
impl Seats for Services {
    async fn offer_seat(&self, request: Request<OfferSeatRequest>) -> Answer<OfferSeatResponse> {
        let (holder, offer) = (Holder::of(&request), request.into_inner());
        let term = self.leader.term().await?;
        let status = self.catalogue.consensus.status().borrow().clone();
        let mut response = OfferSeatResponse {
            coordinator_addresses: announce::addresses(&status),
            dismissed: status.removed.contains(&offer.member_id),
            ..OfferSeatResponse::default()
        };
        if let Some(secret) = self.secret.root().filter(|_| holder.may_coordinate && holder.id != 0) {
            let (id, is_revoked) = (MemberId::random(), |machine| self.revocations.revoked.contains(machine));
            let cluster = ClusterView { members: &status.members, is_revoked: &is_revoked, now: Instant::now() };
            let mut planner = term.membership.lock();
            // A coordinator that started during a rotation could not have its key recorded, and so could not follow.
            let offer = OfferSeatRequest { available: offer.available && !self.secret.is_rotating(), ..offer };
            if planner.offer(holder.id, &offer, id.0, &cluster) {
                tracing::info!("machine {:016x} is to run coordinator {id}", holder.id);
                response.grant = Some(SeatGrant { member_id: id.0, secret: secret.to_owned() });
            }
            response.plan = Some(planner.plan());
        }
        answer(response)
    }
}
