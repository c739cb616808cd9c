//! The Multiparts service.

use capstan_proto::{
    ids::BlobId,
    v1::{multiparts_server::Multiparts, *},
};
use capstan_rpc::{
    cluster_file::Secret,
    trust::Access::{Read, Write},
};
use tonic::Request;

use super::{
    Answer, answer,
    caller::{bucket_of, open, permitted},
};
use crate::{
    catalogue::{listing, multipart},
    leader::Leader,
};

pub(crate) struct MultipartService {
    leader: Leader,
    secret: Secret,
}

impl MultipartService {
    pub(crate) fn new(leader: Leader, secret: Secret) -> Self {
        Self { leader, secret }
    }
}

#[tonic::async_trait]
impl Multiparts for MultipartService {
    async fn create_multipart(&self, request: Request<CreateMultipartRequest>) -> Answer<CreateMultipartResponse> {
        let (_, request) = open(request, Write, |it| &it.bucket)?;
        let reply = self.leader.change(multipart::create(request, BlobId::random())?).await?;
        answer(CreateMultipartResponse { id: reply.multipart_id })
    }

    async fn list_multiparts(&self, request: Request<ListMultipartsRequest>) -> Answer<ListMultipartsResponse> {
        let (_, request) = open(request, Read, |it| it.page.as_ref().map_or("", |page| &page.bucket))?;
        answer(self.leader.query(move |view| listing::multiparts(view, request)).await?)
    }

    async fn list_parts(&self, request: Request<ListPartsRequest>) -> Answer<ListPartsResponse> {
        let (caller, request) = open(request, Read, |it| bucket_of(it.name.as_ref()))?;
        let mut response = self.leader.query(move |view| multipart::list_parts(view, request)).await?;
        for part in &mut response.parts {
            part.content = part.content.take().map(|content| permitted(&self.secret, &caller, content));
        }
        answer(response)
    }

    async fn complete_multipart(
        &self,
        request: Request<CompleteMultipartRequest>,
    ) -> Answer<CompleteMultipartResponse> {
        let (caller, request) = open(request, Write, |it| bucket_of(it.name.as_ref()))?;
        let reply = self.leader.change(multipart::complete(request)?).await?;
        // The answer may be one that was remembered, for somebody else's request.
        caller.check_bucket(&reply.bucket_name, Write)?;
        answer(CompleteMultipartResponse { object: Some(reply.object.describe(reply.bucket_name, reply.key)) })
    }

    async fn abort_multipart(&self, request: Request<AbortMultipartRequest>) -> Answer<AbortMultipartResponse> {
        let (_, request) = open(request, Write, |it| bucket_of(it.name.as_ref()))?;
        self.leader.change(multipart::abort(request)?).await?;
        answer(AbortMultipartResponse {})
    }
}
