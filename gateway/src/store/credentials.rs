//! Asks the leader whether an S3 access key or a link is still valid.

use std::{cell::Cell, collections::HashMap, sync::Arc, time::Duration};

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
use tokio::time::{Instant, timeout};
use tonic::{Code, Response};

tokio::task_local! {
    /// Set by [`AccessKeys::with_patience`], with whether the patience has run out. `s3s` asks for a key with nothing of
    /// the request, so this cannot be an argument.
    static PATIENCE: (Duration, Cell<bool>);
}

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

    /// Runs `work`, in which a key that has been found before is found again if the leader does not answer within
    /// `patience`. Also returns whether that happened, in which case the key may have been removed.
    pub(crate) async fn with_patience<T>(patience: Duration, work: impl Future<Output = T>) -> (T, bool) {
        PATIENCE
            .scope((patience, Cell::new(false)), async { (work.await, PATIENCE.with(|(_, is_over)| is_over.get())) })
            .await
    }

    /// A key that is removed stops being found within 2 s. With no leader, this therefore fails after that time.
    pub async fn find(&self, access_key: &str) -> Result<Option<Arc<AccessKey>>> {
        if names::check_access_key_name(access_key).is_err() {
            return Ok(None);
        }
        let known = self.known.lock().get(access_key).cloned();
        match (known, PATIENCE.try_with(|(patience, is_over)| (*patience, is_over.get()))) {
            (Some((key, asked_at)), _) if asked_at.elapsed() < ACCESS_KEY_TRUST => Ok(Some(key)),
            (Some((key, _)), Ok((_, true))) => Ok(Some(key)),
            (Some((key, _)), Ok((patience, false))) => {
                timeout(patience, self.ask(access_key)).await.unwrap_or_else(|_| {
                    PATIENCE.with(|(_, is_over)| is_over.set(true));
                    Ok(Some(key))
                })
            }
            _ => self.ask(access_key).await,
        }
    }

    async fn ask(&self, access_key: &str) -> Result<Option<Arc<AccessKey>>> {
        let (request, asked_at) =
            (&v1::GetKeyRequest { access_key: access_key.to_owned(), knows_narrow_keys: true }, Instant::now());
        let get = |channel| async move { KeysClient::new(channel).get_key(request.clone()).await };
        let Some(key) = connection(&self.client).leader(TIMEOUT, get).await?.key else {
            self.known.lock().remove(access_key);
            return Ok(None);
        };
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
