//! What a gateway's session says beyond any other client's: who its leases are for.
//!
//! A leader of release 0.1.0 knows nothing of viewings, so each call here falls back to the plain one.

use std::sync::{
    Weak,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use capstan_proto::{
    failure::Failure,
    v1::{self, Reason, playback_client::PlaybackClient, viewings_client::ViewingsClient},
};
use capstan_rpc::transport::Channel;
use parking_lot::Mutex;
use tonic::{Response, Status};

/// A gateway's viewings, as its session needs them.
pub trait ViewingTable: Send + Sync {
    /// Describes the viewings that have leases. The session adds the renewal itself.
    fn describe(&self) -> v1::RenewViewingsRequest;
    /// Acts on the leader's answer to a renewal.
    fn hear(&self, news: &v1::RenewViewingsResponse);
}

/// A viewer who asks for a lease.
pub struct Applicant {
    /// What the leader is told of the viewer.
    pub arrival: v1::Arrival,
    /// The leader's last answer, which may name an adopted viewing, or other gateways to try.
    pub answer: Mutex<v1::AdmitViewerResponse>,
}

#[derive(Default)]
pub(super) struct GatewaySide {
    pub(super) table: Mutex<Option<Weak<dyn ViewingTable>>>,
    /// Whether the last renewal was answered by a leader that knows of viewings.
    pub(super) is_understood: AtomicBool,
}

impl GatewaySide {
    pub(super) fn table(&self) -> Option<std::sync::Arc<dyn ViewingTable>> {
        self.table.lock().as_ref().and_then(Weak::upgrade)
    }

    pub(super) async fn renew(
        &self,
        channel: Channel,
        request: v1::RenewViewingsRequest,
    ) -> Result<Response<v1::RenewViewingsResponse>, Status> {
        let plain = request.renew.clone().unwrap_or_default();
        match ViewingsClient::new(channel.clone()).renew_viewings(request).await {
            Err(status) if capstan_proto::version::lacks_call(&status) => {
                let reply = PlaybackClient::new(channel).renew(plain).await?;
                self.is_understood.store(false, Relaxed);
                Ok(reply.map(|reply| v1::RenewViewingsResponse { renew: Some(reply), ..Default::default() }))
            }
            outcome => outcome.inspect(|_| self.is_understood.store(true, Relaxed)),
        }
    }
}

/// Asks for a lease: for an `applicant` if there is one, and otherwise for the client itself.
pub(super) async fn admit(
    channel: Channel,
    admit: v1::AdmitRequest,
    applicant: Option<&Applicant>,
    retry_after: std::time::Duration,
) -> Result<Response<v1::AdmitResponse>, Status> {
    let Some(Applicant { arrival, answer }) = applicant else { return PlaybackClient::new(channel).admit(admit).await };
    let request = v1::AdmitViewerRequest { admit: Some(admit.clone()), arrival: Some(arrival.clone()) };
    let reply = match ViewingsClient::new(channel.clone()).admit_viewer(request).await {
        Err(status) if capstan_proto::version::lacks_call(&status) => {
            return PlaybackClient::new(channel).admit(admit).await;
        }
        outcome => outcome?.into_inner(),
    };
    answer.lock().clone_from(&reply);
    match reply.lease {
        None => Err(Failure { retry_after, ..Failure::new(Reason::NoRoom, reply.refusal) }.into()),
        lease => Ok(Response::new(v1::AdmitResponse { lease })),
    }
}
