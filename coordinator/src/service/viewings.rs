//! The Viewings service, through which gateways admit, renew and report their viewings, and operators see and end them.

use std::{sync::Arc, time::Instant};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, SessionId},
    limits::{MAX_ENDED_VIEWINGS, MAX_SAMPLED_SEGMENTS, MAX_SESSION_LEASES, MAX_SESSION_PLAYLISTS},
    v1::{viewings_server::Viewings, *},
};
use capstan_rpc::trust::Holder;
use tonic::Request;

use super::{
    call::{Answer, Services, answer},
    playback::{check_lease, checked_renewal, checked_session},
};
use crate::{audience, catalogue::requests::require};

#[tonic::async_trait]
impl Viewings for Services {
    async fn admit_viewer(&self, request: Request<AdmitViewerRequest>) -> Answer<AdmitViewerResponse> {
        let (caller, AdmitViewerRequest { admit, arrival }) = (Holder::of(&request), request.into_inner());
        let (AdmitRequest { session, lease, wait_in_line }, arrival) =
            (admit.unwrap_or_default(), arrival.unwrap_or_default());
        let (session, wanted) = (checked_session(&caller, session)?, lease.unwrap_or_default());
        check_lease(&wanted)?;
        arrival.playlist.iter().try_for_each(check_playlist)?;
        let term = self.leader.term().await?;
        let reply = term.streams.admit_viewer(&session, &wanted, &arrival, wait_in_line).await?;
        if reply.lease.is_some() && arrival.playlist.is_none() {
            term.note_play(BlobId(wanted.version_id));
        }
        answer(reply)
    }

    async fn renew_viewings(&self, request: Request<RenewViewingsRequest>) -> Answer<RenewViewingsResponse> {
        let (caller, session, request) = self.keep_copy(request)?;
        let renew = request.renew.clone().unwrap_or_default();
        let mut renewed = self.renew_session(&caller, &session, renew, Some(&request)).await?;
        let (term, id) = (self.leader.term().await?, SessionId(session.id));
        renewed.gateway_urls = term.streams.successors();
        let (released_ids, has_other_playlists) = term.streams.news_for(id);
        let (wants_report, ended_ids) = term.audience.instruct(id, Instant::now());
        answer(RenewViewingsResponse {
            renew: Some(renewed),
            released_ids,
            ended_ids,
            wants_report,
            has_other_playlists,
        })
    }

    async fn copy_renewal(&self, request: Request<RenewViewingsRequest>) -> Answer<CopyRenewalResponse> {
        self.keep_copy(request)?;
        answer(CopyRenewalResponse {})
    }

    async fn find_playlists(&self, request: Request<FindPlaylistsRequest>) -> Answer<FindPlaylistsResponse> {
        answer(FindPlaylistsResponse { keys: self.leader.term().await?.streams.playlists_of(request.get_ref()) })
    }

    async fn report_viewings(&self, request: Request<ReportViewingsRequest>) -> Answer<ReportViewingsResponse> {
        self.leader.term().await?.audience.hear(request.into_inner());
        answer(ReportViewingsResponse {})
    }

    async fn list_viewings(&self, _: Request<ListViewingsRequest>) -> Answer<ListViewingsResponse> {
        let term = self.leader.term().await?;
        let mut list = term.audience.list(&term.streams.reporting_gateways()).await;
        (list.orphaned, list.direct) = term.streams.count_unreported();
        audience::shorten(&mut list);
        answer(list)
    }

    async fn end_viewings(&self, request: Request<EndViewingsRequest>) -> Answer<EndViewingsResponse> {
        let EndViewingsRequest { mut ids, all } = request.into_inner();
        require!(ids.len() <= MAX_ENDED_VIEWINGS, "name at most {MAX_ENDED_VIEWINGS} viewings at a time");
        let term = self.leader.term().await?;
        let gateways = term.streams.reporting_gateways();
        let mut known: Vec<_> = term.audience.list(&gateways).await.viewings.iter().map(|it| it.id).collect();
        // A gateway with very many viewings lists only some, but names all that have leases in its renewals.
        known.extend(term.streams.viewing_ids());
        known.sort_unstable();
        known.dedup();
        if let Some(unknown) = ids.iter().find(|id| known.binary_search(id).is_err()) {
            let message = format!("there is no viewing {unknown:016x}; it may have ended by itself");
            return Err(Failure::new(Reason::Conflict, message).into());
        }
        if all {
            ids = known;
        }
        ids.sort_unstable();
        ids.dedup();
        term.streams.end_orphans(&ids);
        term.audience.order_end(ids.iter().copied());
        term.audience.list(&gateways).await;
        answer(EndViewingsResponse { ended: ids.len() as u32 })
    }
}

impl Services {
    /// Checks a gateway's renewal, and keeps it in case this coordinator is elected.
    fn keep_copy(
        &self,
        request: Request<RenewViewingsRequest>,
    ) -> Result<(Arc<Holder>, Session, Arc<RenewViewingsRequest>), Failure> {
        let (caller, mut request) = (Holder::of(&request), request.into_inner());
        require!(request.viewings.len() <= MAX_SESSION_LEASES, "name at most {MAX_SESSION_LEASES} viewings");
        require!(request.playlists.len() <= MAX_SESSION_PLAYLISTS, "name at most {MAX_SESSION_PLAYLISTS} playlists");
        request.playlists.iter().try_for_each(check_playlist)?;
        let renew = request.renew.get_or_insert_default();
        let session = checked_renewal(&caller, renew)?;
        renew.session = Some(session.clone());
        let request = Arc::new(request);
        self.leader.standby.keep(session.id, request.clone(), Instant::now());
        Ok((caller, session, request))
    }
}

fn check_playlist(playlist: &Playlist) -> Result<(), Failure> {
    require!(playlist.segment_ids.len() <= MAX_SAMPLED_SEGMENTS, "name at most {MAX_SAMPLED_SEGMENTS} segments");
    Ok(())
}
