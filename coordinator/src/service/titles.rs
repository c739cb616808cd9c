//! The Titles service, which serves the indexes of titles and has gateways make those that are missing.

use std::time::Instant;

use capstan_proto::{
    ids::BlobId,
    v1::{titles_server::Titles, *},
};
use capstan_rpc::trust::{
    Access::{Read, Write},
    Holder,
};
use tonic::Request;

use super::{
    call::{Answer, Services, answer, authorize},
    tolerance,
};
use crate::catalogue::{indexes, queries};

#[tonic::async_trait]
impl Titles for Services {
    async fn get_index(&self, request: Request<GetIndexRequest>) -> Answer<GetIndexResponse> {
        let (caller, GetIndexRequest { version_id, permit, with_package }) =
            (Holder::of(&request), request.into_inner());
        self.secret.check_permit(&caller, version_id, Read, &permit)?;
        self.hold(version_id).await?;
        let mut index = self.catalogue.query(move |view| indexes::get(view, BlobId(version_id))).await?;
        index.iter_mut().for_each(|index| drop(index.package.take_if(|_| !with_package)));
        answer(GetIndexResponse { index })
    }

    async fn get_map_excerpt(&self, request: Request<GetMapRequest>) -> Answer<GetMapResponse> {
        let (caller, GetMapRequest { version_id, skip_blocks, permit }) = (Holder::of(&request), request.into_inner());
        self.secret.check_permit(&caller, version_id, Read, &permit)?;
        let term = self.hold(version_id).await?;
        let runs =
            self.catalogue.query(move |view| queries::map_excerpt(view, BlobId(version_id), skip_blocks)).await?;
        answer(self.map_reply(&caller, &term, runs))
    }

    async fn get_tolerance(&self, request: Request<GetToleranceRequest>) -> Answer<GetToleranceResponse> {
        let (caller, GetToleranceRequest { version_id, permit }) = (Holder::of(&request), request.into_inner());
        self.secret.check_permit(&caller, version_id, Read, &permit)?;
        let term = self.hold(version_id).await?;
        term.fleet.await_warm_up().await;
        let tolerance = tolerance::of_version(&self.catalogue, BlobId(version_id), &term.fleet.snapshot()).await?;
        answer(GetToleranceResponse { tolerance })
    }

    async fn claim_title(&self, request: Request<ClaimTitleRequest>) -> Answer<ClaimTitleResponse> {
        // No bucket has the empty name, so only a caller that may change every bucket passes.
        authorize(request, Write, |_| "")?;
        let term = self.leader.term().await?;
        if !term.index_queue.lock().has_work(Instant::now()) {
            return answer(ClaimTitleResponse::default());
        }
        let claim = self.catalogue.query(move |view| match queries::totals(view)?.is_upgraded() {
            true => Ok(term.index_queue.lock().claim(view, Instant::now())?),
            false => Ok(ClaimTitleResponse::default()),
        });
        let claim = claim.await?;
        if let Some(object) = &claim.object {
            self.hold(object.version_id).await?;
        }
        answer(claim)
    }

    async fn set_index(&self, request: Request<SetIndexRequest>) -> Answer<SetIndexResponse> {
        let (_, request) = authorize(request, Write, |it| &it.bucket)?;
        let (term, version_id) = (self.leader.term().await?, request.version_id);
        let change = self.catalogue.query(move |view| match queries::totals(view)?.is_upgraded() {
            true => indexes::set(view, request),
            false => Ok(None),
        });
        if let Some(change) = change.await? {
            self.catalogue.change(change).await?;
        }
        term.index_queue.lock().note_indexed(version_id);
        answer(SetIndexResponse {})
    }

    async fn stat_version(&self, request: Request<StatVersionRequest>) -> Answer<StatVersionResponse> {
        let id = BlobId(request.get_ref().version_id);
        let version = self.catalogue.query(move |view| Ok(queries::current_version(view, id)?)).await?;
        answer(StatVersionResponse { current: version.is_some_and(|version| !version.is_old) })
    }

    async fn find_unrated(&self, request: Request<FindUnratedRequest>) -> Answer<FindUnratedResponse> {
        let (_, request) = authorize(request, Read, |_| "")?;
        answer(self.catalogue.query(move |view| Ok(indexes::find_unrated(view, &request.start)?)).await?)
    }
}
