//! Asks the leader whether an S3 access key or a link is still valid.

use std::{collections::HashMap, sync::Arc};

use capstan_client::{
    Client, Result,
    admin::AccessKey,
    internal::{TIMEOUT, connection},
};
use capstan_proto::{
    limits::MAX_ACCESS_KEYS,
    names,
    timing::ACCESS_KEY_TRUST,
    v1::{self, keys_client::KeysClient},
};
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::{Code, Response};

/// Looks access keys up, and remembers each answer briefly so that not every request costs a call.
pub struct AccessKeys {
    client: Client,
    /// The keys that were found, each with when the leader was asked. Unknown keys are not remembered, so strangers
    /// cannot fill the table.
    known: Mutex<HashMap<String, (Arc<AccessKey>, Instant)>>,
}

impl AccessKeys {
    pub fn new(client: Client) -> Self {
        Self { client, known: Mutex::default() }
    }

    /// A key that is removed stops being found within 2 s. With no leader, this therefore fails after that time.
    pub async fn find(&self, access_key: &str) -> Result<Option<Arc<AccessKey>>> {
        if names::check_access_key_name(access_key).is_err() {
            return Ok(None);
        }
        if let Some((key, asked_at)) = self.known.lock().get(access_key)
            && asked_at.elapsed() < ACCESS_KEY_TRUST
        {
            return Ok(Some(key.clone()));
        }
        let (request, asked_at) = (&v1::GetKeyRequest { access_key: access_key.to_owned() }, Instant::now());
        let get = |channel| async move { KeysClient::new(channel).get_key(request.clone()).await };
        let Some(key) = connection(&self.client).leader(TIMEOUT, get).await?.key else { return Ok(None) };
        let (key, mut known) = (Arc::new(AccessKey::from(key)), self.known.lock());
        // The table can only grow so large if it is full of keys that have since been removed.
        if known.len() >= 2 * MAX_ACCESS_KEYS {
            known.clear();
        }
        known.insert(key.access_key.clone(), (key.clone(), asked_at));
        Ok(Some(key))
    }
}

/// Whether a link has been revoked. The answer is never cached, so a revocation takes effect at once.
pub async fn is_link_revoked(client: &Client, link: &v1::LinkInfo) -> Result<bool> {
    let request = &v1::CheckLinkRequest { link: Some(link.clone()) };
    let reply = connection(client).catalogue(TIMEOUT, |mut rpc| async move {
        match rpc.check_link(request.clone()).await {
            // Nothing can be revoked while a coordinator runs release 0.1.0.
            Err(status) if status.code() == Code::Unimplemented => Ok(Response::new(v1::CheckLinkResponse::default())),
            outcome => outcome,
        }
    });
    Ok(reply.await?.revoked)
}
