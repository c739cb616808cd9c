//! The Lifecycles service, for a bucket's limits and rules.

use capstan_proto::v1::{lifecycles_server::Lifecycles, *};
use capstan_rpc::trust::Access::{Read, Write};
use tonic::Request;

use super::call::{Answer, Services, answer, authorize};
use crate::{catalogue::lifecycle, layout::Shape, placement::tolerance::check_spread};

#[tonic::async_trait]
impl Lifecycles for Services {
    async fn get_lifecycle(&self, request: Request<GetLifecycleRequest>) -> Answer<GetLifecycleResponse> {
        let bucket = authorize(request, Read, |it| &it.bucket)?.1.bucket;
        let rules = self
            .catalogue
            .query(move |view| lifecycle::bucket(view, &bucket).and(Ok(lifecycle::rules(view, &bucket)?)));
        answer(GetLifecycleResponse { rules: rules.await? })
    }

    async fn set_lifecycle(&self, request: Request<SetLifecycleRequest>) -> Answer<SetLifecycleResponse> {
        let (_, request) = authorize(request, Write, |it| &it.bucket)?;
        self.leader.term().await?.releases.check_new_formats("setting lifecycle rules").await?;
        self.catalogue.change(lifecycle::set_rules(request)?).await?;
        answer(SetLifecycleResponse {})
    }

    async fn set_limits(&self, request: Request<SetLimitsRequest>) -> Answer<SetLimitsResponse> {
        let (term, request) = (self.leader.term().await?, request.into_inner());
        term.releases.check_new_formats("limiting a bucket").await?;
        term.fleet.await_warm_up().await;
        let disks = term.fleet.read().active_disks();
        let cold = request.cold.map(|rule| lifecycle::checked_cold_rule(rule, disks)).transpose()?;
        let shape = cold.and_then(|rule| Shape::try_from(rule.layout?).ok()?.group());
        shape.map_or(Ok(()), |shape| check_spread(shape, &term.fleet.read()))?;
        self.catalogue.change(lifecycle::set_limits(SetLimitsRequest { cold, ..request })?).await?;
        answer(SetLimitsResponse {})
    }

    async fn preview_limits(&self, request: Request<PreviewLimitsRequest>) -> Answer<LimitsPreview> {
        let (_, request) = authorize(request, Write, |it| it.limits.as_ref().map_or("", |limits| &limits.bucket))?;
        answer(self.leader.term().await?.lifecycle.preview(request.limits.unwrap_or_default(), request.trash_ms).await?)
    }
}
