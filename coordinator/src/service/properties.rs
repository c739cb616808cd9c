//! The Properties service, for tags and policies.

use capstan_proto::{
    failure::Failure,
    v1::{properties_server::Properties, *},
};
use capstan_rpc::trust::Access::{Read, Write};
use tonic::Request;

use super::call::{Answer, Services, answer, authorize};
use crate::catalogue::properties;

impl Services {
    async fn check_properties_are_known(&self) -> Result<(), Failure> {
        self.leader.term().await?.releases.check_new_formats("using tags or policies").await
    }
}

#[tonic::async_trait]
impl Properties for Services {
    async fn set_object_tags(&self, request: Request<SetObjectTagsRequest>) -> Answer<SetObjectTagsResponse> {
        let (_, request) = authorize(request, Write, |it| &it.bucket)?;
        self.check_properties_are_known().await?;
        let reply = self.catalogue.change(properties::set_object_tags(request)?).await?;
        answer(SetObjectTagsResponse { serial: reply.object.serial() })
    }

    async fn get_bucket_properties(
        &self,
        request: Request<GetBucketPropertiesRequest>,
    ) -> Answer<GetBucketPropertiesResponse> {
        let (_, request) = authorize(request, Read, |it| &it.bucket)?;
        self.check_properties_are_known().await?;
        answer(self.catalogue.query(move |view| properties::of_bucket(view, &request.bucket)).await?)
    }

    async fn set_bucket_properties(
        &self,
        request: Request<SetBucketPropertiesRequest>,
    ) -> Answer<SetBucketPropertiesResponse> {
        let (_, request) = authorize(request, Write, |it| &it.bucket)?;
        self.check_properties_are_known().await?;
        self.catalogue.change(properties::set_for_bucket(request)?).await?;
        answer(SetBucketPropertiesResponse {})
    }
}
