//! The Multiparts service, for S3's multipart uploads. The parts themselves go through the Catalogue service.

use capstan_proto::{
    ids::BlobId,
    v1::{multiparts_server::Multiparts, *},
};
use capstan_rpc::trust::Access::{Read, Write};
use tonic::Request;

use super::call::{Answer, Services, answer, authorize, bucket_of, with_permit};
use crate::catalogue::{listing, multipart};

#[tonic::async_trait]
impl Multiparts for Services {
    async fn create_multipart(&self, request: Request<CreateMultipartRequest>) -> Answer<CreateMultipartResponse> {
        let (_, request) = authorize(request, Write, |it| &it.bucket)?;
        let reply = self.catalogue.change(multipart::create(request, BlobId::random())?).await?;
        answer(CreateMultipartResponse { id: reply.multipart_id })
    }

    async fn list_multiparts(&self, request: Request<ListMultipartsRequest>) -> Answer<ListMultipartsResponse> {
        let (_, request) = authorize(request, Read, |it| it.page.as_ref().map_or("", |page| &page.bucket))?;
        answer(self.catalogue.query(move |view| listing::multiparts(view, request)).await?)
    }

    async fn list_parts(&self, request: Request<ListPartsRequest>) -> Answer<ListPartsResponse> {
        let (caller, request) = authorize(request, Read, |it| bucket_of(it.name.as_ref()))?;
        let mut response = self.catalogue.query(move |view| multipart::list_parts(view, request)).await?;
        for part in &mut response.parts {
            part.content = part.content.take().map(|content| with_permit(&self.secret, &caller, content));
        }
        answer(response)
    }

    async fn set_multipart_layout(
        &self,
        request: Request<SetMultipartLayoutRequest>,
    ) -> Answer<SetMultipartLayoutResponse> {
        let (_, request) = authorize(request, Write, |it| bucket_of(it.name.as_ref()))?;
        let term = self.leader.term().await?;
        term.releases.check_new_formats("choosing the layout of a multipart upload").await?;
        let disks = term.fleet.read().active_disks();
        if let Some(change) = self.catalogue.query(move |view| multipart::set_layout(view, request, disks)).await? {
            self.catalogue.change(change).await?;
        }
        answer(SetMultipartLayoutResponse {})
    }

    async fn complete_multipart(
        &self,
        request: Request<CompleteMultipartRequest>,
    ) -> Answer<CompleteMultipartResponse> {
        let (caller, request) = authorize(request, Write, |it| bucket_of(it.name.as_ref()))?;
        let (change, term) = (multipart::complete(request)?, self.leader.term().await?);
        let reply = self.commit_object(&term, change).await?;
        // A repeated request id gets a remembered reply, which may be for somebody else's bucket.
        caller.check_bucket(&reply.bucket_name, Write)?;
        answer(CompleteMultipartResponse { object: Some(reply.object.describe(reply.bucket_name, reply.key)) })
    }

    async fn abort_multipart(&self, request: Request<AbortMultipartRequest>) -> Answer<AbortMultipartResponse> {
        let (_, request) = authorize(request, Write, |it| bucket_of(it.name.as_ref()))?;
        self.catalogue.change(multipart::abort(request)?).await?;
        answer(AbortMultipartResponse {})
    }
}
