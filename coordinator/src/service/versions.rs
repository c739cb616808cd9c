//! The Versions service: old versions of objects, and locks.

use capstan_proto::v1::{versions_server::Versions, *};
use capstan_rpc::trust::Access::{Read, Write};
use tonic::Request;

use super::call::{Answer, Services, answer, authorize, authorize_bypass, with_permit};
use crate::catalogue::versions;

fn bucket_of(name: Option<&ObjectName>) -> &str {
    name.map_or("", |name| &name.bucket)
}

#[tonic::async_trait]
impl Versions for Services {
    async fn set_versioning(&self, request: Request<SetVersioningRequest>) -> Answer<SetVersioningResponse> {
        let (_, request) = authorize(request, Write, |it| &it.bucket)?;
        self.leader.term().await?.releases.check_new_formats("keeping old versions").await?;
        self.catalogue.change(versions::set_versioning(request)?).await?;
        answer(SetVersioningResponse {})
    }

    async fn stat_object_version(
        &self,
        request: Request<StatObjectVersionRequest>,
    ) -> Answer<StatObjectVersionResponse> {
        let (caller, request) = authorize(request, Read, |it| &it.bucket)?;
        let mut version = self.catalogue.query(move |view| versions::stat(view, request)).await?;
        if let Some(ObjectVersion { object: Some(object), delete_marker: false, .. }) = &mut version {
            self.hold(object.version_id).await?;
            *object = with_permit(&self.secret, &caller, std::mem::take(object));
        }
        answer(StatObjectVersionResponse { version })
    }

    async fn list_object_versions(
        &self,
        request: Request<ListObjectVersionsRequest>,
    ) -> Answer<ListObjectVersionsResponse> {
        let (_, request) = authorize(request, Read, |it| it.page.as_ref().map_or("", |page| &page.bucket))?;
        answer(self.catalogue.query(move |view| versions::list(view, request)).await?)
    }

    async fn restore_version(&self, request: Request<RestoreVersionRequest>) -> Answer<RestoreVersionResponse> {
        let (caller, request) = authorize(request, Write, |it| bucket_of(it.name.as_ref()))?;
        let term = self.leader.term().await?;
        term.releases.check_new_formats("undeleting").await?;
        let reply = self.catalogue.change(versions::restore(request)?).await?;
        // A repeated request id gets a remembered reply, which may be for somebody else's bucket.
        caller.check_bucket(&reply.bucket_name, Write)?;
        if capstan_media::needs_index(reply.object.rate_source()) {
            term.index_queue.lock().note_commit(&reply.bucket_name, &reply.key);
        }
        answer(RestoreVersionResponse { object: Some(reply.object.describe(reply.bucket_name, reply.key)) })
    }

    async fn empty_trash(&self, request: Request<EmptyTrashRequest>) -> Answer<EmptyTrashResponse> {
        let (caller, request) = authorize(request, Write, |it| &it.bucket)?;
        self.leader.term().await?.releases.check_new_formats("emptying the trash").await?;
        let reply = self.catalogue.change(versions::empty_trash(request)?).await?;
        caller.check_bucket(&reply.bucket_name, Write)?;
        answer(reply.emptied.unwrap_or_default())
    }

    async fn set_lock(&self, request: Request<SetLockRequest>) -> Answer<SetLockResponse> {
        let (caller, request) = authorize(request, Write, |it| bucket_of(it.name.as_ref()))?;
        authorize_bypass(&caller, request.bypass_governance)?;
        self.leader.term().await?.releases.check_new_formats("locking").await?;
        self.catalogue.change(versions::set_lock(request)?).await?;
        answer(SetLockResponse {})
    }
}
