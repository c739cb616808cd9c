//! The Multiparts service.

use capstan_proto::{
    ids::BlobId,
    v1::{multiparts_server::Multiparts, *},
};
use tonic::Request;

use super::{Answer, answer};
use crate::{
    catalogue::{listing, multipart},
    leader::Leader,
};

pub(crate) struct MultipartService {
    leader: Leader,
}

impl MultipartService {
    pub(crate) fn new(leader: Leader) -> Self {
        Self { leader }
    }
}

#[tonic::async_trait]
impl Multiparts for MultipartService {
    async fn create_multipart(&self, request: Request<CreateMultipartRequest>) -> Answer<CreateMultipartResponse> {
        let reply = self.leader.change(multipart::create(request.into_inner(), BlobId::random())?).await?;
        answer(CreateMultipartResponse { id: reply.multipart_id })
    }

    async fn list_multiparts(&self, request: Request<ListMultipartsRequest>) -> Answer<ListMultipartsResponse> {
        let request = request.into_inner();
        answer(self.leader.query(move |view| listing::multiparts(view, request)).await?)
    }

    async fn list_parts(&self, request: Request<ListPartsRequest>) -> Answer<ListPartsResponse> {
        let request = request.into_inner();
        answer(self.leader.query(move |view| multipart::list_parts(view, request)).await?)
    }

    async fn complete_multipart(
        &self,
        request: Request<CompleteMultipartRequest>,
    ) -> Answer<CompleteMultipartResponse> {
        let reply = self.leader.change(multipart::complete(request.into_inner())?).await?;
        answer(CompleteMultipartResponse { object: Some(reply.object.describe(reply.bucket_name, reply.key)) })
    }

    async fn abort_multipart(&self, request: Request<AbortMultipartRequest>) -> Answer<AbortMultipartResponse> {
        self.leader.change(multipart::abort(request.into_inner())?).await?;
        answer(AbortMultipartResponse {})
    }
}
