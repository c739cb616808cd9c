//! The Windows service, by which a recording's writer tells the gateways of its latest segments.

use std::time::Instant;

use capstan_proto::v1::{windows_server::Windows, *};
use capstan_rpc::trust::Access::{Read, Write};
use tonic::Request;

use super::call::{Answer, Services, answer, authorize};

#[tonic::async_trait]
impl Windows for Services {
    async fn put_window(&self, request: Request<PutWindowRequest>) -> Answer<PutWindowResponse> {
        let (_, PutWindowRequest { bucket, recording_id, window }) = authorize(request, Write, |it| &it.bucket)?;
        self.leader.term().await?.windows.lock().put(bucket, recording_id, &window, Instant::now())?;
        answer(PutWindowResponse {})
    }

    async fn get_window(&self, request: Request<GetWindowRequest>) -> Answer<GetWindowResponse> {
        let (_, GetWindowRequest { bucket, recording_id }) = authorize(request, Read, |it| &it.bucket)?;
        let window = self.leader.term().await?.windows.lock().get(bucket, recording_id, Instant::now());
        answer(GetWindowResponse { window: window.unwrap_or_default() })
    }
}
