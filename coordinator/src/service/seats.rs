//! The Seats service.

use std::time::Instant;

use capstan_proto::{
    ids::MemberId,
    v1::{OfferSeatRequest, OfferSeatResponse, SeatGrant, seats_server::Seats},
};
use capstan_rpc::{cluster_file::Secret, trust::Holder};
use tonic::Request;

use super::{Answer, answer};
use crate::{leader::Leader, presence, seats::Facts};

pub(crate) struct SeatService {
    leader: Leader,
    secret: Secret,
}

impl SeatService {
    pub(crate) fn new(leader: Leader, secret: Secret) -> Self {
        Self { leader, secret }
    }
}

#[tonic::async_trait]
impl Seats for SeatService {
    async fn offer_seat(&self, request: Request<OfferSeatRequest>) -> Answer<OfferSeatResponse> {
        let (holder, offer) = (Holder::of(&request), request.into_inner());
        let term = self.leader.term().await?;
        let status = self.leader.consensus.status().borrow().clone();
        let mut response = OfferSeatResponse {
            coordinator_addresses: presence::addresses(&status),
            dismissed: status.removed.contains(&offer.member_id),
            ..OfferSeatResponse::default()
        };
        if let Some(secret) = self.secret.root().filter(|_| holder.may_coordinate && holder.id != 0) {
            let (id, is_revoked) = (MemberId::random(), |machine| self.leader.revoked.contains(machine));
            let facts = Facts { members: &status.members, is_revoked: &is_revoked, now: Instant::now() };
            let mut seating = term.seats.lock();
            // A coordinator that started during a rotation could not have its key recorded, and so could not follow.
            let offer = OfferSeatRequest { available: offer.available && !self.secret.is_rotating(), ..offer };
            if seating.offer(holder.id, &offer, id.0, &facts) {
                tracing::info!("machine {:016x} is to run coordinator {id}", holder.id);
                response.grant = Some(SeatGrant { member_id: id.0, secret: secret.to_owned() });
            }
            response.plan = Some(seating.plan());
        }
        answer(response)
    }
}
