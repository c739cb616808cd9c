//! The Keys service, which manages S3 access keys.

use capstan_proto::{
    failure::Failure,
    v1::{keys_server::Keys, *},
};
use tonic::Request;

use super::call::{Answer, Services, answer};
use crate::catalogue::keys;

impl Services {
    async fn access_key(&self, request: GetKeyRequest) -> Result<Option<AccessKey>, Failure> {
        let secret = self.secret.clone();
        self.catalogue.query(move |view| keys::get(view, &request, &secret)).await
    }
}

#[tonic::async_trait]
impl Keys for Services {
    async fn create_key(&self, request: Request<CreateKeyRequest>) -> Answer<CreateKeyResponse> {
        let sealer = self.leader.term().await?.releases.may_write_new_formats().await?.then_some(&self.secret);
        let change = keys::create(request.into_inner(), sealer, &mut rand::rng())?;
        // A repeated request gets the key that the first one made.
        let access_key = self.catalogue.change(change).await?.key;
        answer(CreateKeyResponse { key: self.access_key(GetKeyRequest { access_key, knows_narrow_keys: true }).await? })
    }

    async fn get_key(&self, request: Request<GetKeyRequest>) -> Answer<GetKeyResponse> {
        answer(GetKeyResponse { key: self.access_key(request.into_inner()).await? })
    }

    async fn list_keys(&self, _: Request<ListKeysRequest>) -> Answer<ListKeysResponse> {
        answer(ListKeysResponse { keys: self.catalogue.query(|view| Ok(keys::list(view)?)).await? })
    }

    async fn delete_key(&self, request: Request<DeleteKeyRequest>) -> Answer<DeleteKeyResponse> {
        self.catalogue.change(keys::delete(request.into_inner())?).await?;
        answer(DeleteKeyResponse {})
    }
}
