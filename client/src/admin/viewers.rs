//! Who is watching through the gateways.

use capstan_proto::v1::{self, viewings_client::ViewingsClient};

use super::{
    connection::{Admin, TIMEOUT, call},
    reports::Viewers,
};
use crate::{Result, leader::unless_too_old};

impl Admin {
    /// The gateways' viewings, and the viewers that they last refused. It takes up to 2.5 s, since each is asked.
    pub async fn viewers(&self) -> Result<Viewers> {
        call!(self, ViewingsClient.list_viewings(v1::ListViewingsRequest {}), TIMEOUT, unless_too_old).await
    }

    /// Ends these viewings and frees their room. If one of them does not exist, none is ended.
    pub async fn end_viewings(&self, ids: &[u64]) -> Result<()> {
        self.end(v1::EndViewingsRequest { ids: ids.to_vec(), all: false }).await.map(drop)
    }

    /// Ends every viewing, and returns how many there were.
    pub async fn end_all_viewings(&self) -> Result<u32> {
        self.end(v1::EndViewingsRequest { ids: Vec::new(), all: true }).await
    }

    async fn end(&self, request: v1::EndViewingsRequest) -> Result<u32> {
        Ok(call!(self, ViewingsClient.end_viewings(request), TIMEOUT, unless_too_old).await?.ended)
    }
}
