//! The Keys service.

use capstan_proto::{
    failure::Failure,
    v1::{keys_server::Keys, *},
};
use tonic::Request;

use super::{Answer, answer};
use crate::{catalogue::keys, leader::Leader, releases};

pub(crate) struct KeyService {
    leader: Leader,
}

impl KeyService {
    pub(crate) fn new(leader: Leader) -> Self {
        Self { leader }
    }

    async fn get(&self, access_key: String) -> Result<Option<AccessKey>, Failure> {
        let secret = self.leader.secret.clone();
        self.leader.query(move |view| keys::get(view, &access_key, &secret)).await
    }
}

#[tonic::async_trait]
impl Keys for KeyService {
    async fn create_key(&self, request: Request<CreateKeyRequest>) -> Answer<CreateKeyResponse> {
        let sealer = releases::may_write_new_formats(&self.leader).await?.then_some(&self.leader.secret);
        let change = keys::create(request.into_inner(), sealer, &mut rand::rng())?;
        // A repeated request gets the key that the first one made.
        let access_key = self.leader.change(change).await?.key;
        answer(CreateKeyResponse { key: self.get(access_key).await? })
    }

    async fn get_key(&self, request: Request<GetKeyRequest>) -> Answer<GetKeyResponse> {
        let access_key = request.into_inner().access_key;
        answer(GetKeyResponse { key: self.get(access_key).await? })
    }

    async fn list_keys(&self, _: Request<ListKeysRequest>) -> Answer<ListKeysResponse> {
        answer(ListKeysResponse { keys: self.leader.query(|view| Ok(keys::list(view)?)).await? })
    }

    async fn delete_key(&self, request: Request<DeleteKeyRequest>) -> Answer<DeleteKeyResponse> {
        self.leader.change(keys::delete(request.into_inner())?).await?;
        answer(DeleteKeyResponse {})
    }
}
