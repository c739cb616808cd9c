//! What the leader knows of links.

use capstan_proto::v1::{CheckLinkRequest, CheckLinkResponse, LinkInfo};
use tonic::{Code, Response};

use crate::{Client, Result, leader::TIMEOUT};

#[doc(hidden)]
impl Client {
    /// The serial that keeps a new link clear of the revocations so far.
    pub async fn next_link_serial(&self) -> Result<u64> {
        Ok(self.check_link(None).await?.next_serial)
    }

    async fn check_link(&self, link: Option<LinkInfo>) -> Result<CheckLinkResponse> {
        let request = &CheckLinkRequest { link };
        self.catalogue(TIMEOUT, |mut rpc| async move {
            match rpc.check_link(request.clone()).await {
                // Nothing can be revoked while a coordinator runs release 0.1.0.
                Err(status) if status.code() == Code::Unimplemented => Ok(Response::new(CheckLinkResponse::default())),
                outcome => outcome,
            }
        })
        .await
    }
}
