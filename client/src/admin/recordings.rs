//! The recordings that are growing.

use capstan_proto::{
    v1::{self, recordings_client::RecordingsClient},
    version::lacks_call,
};
use tonic::{Response, Status};

use super::connection::{Admin, TIMEOUT, call};
use crate::{RecordingInfo, Result};

impl Admin {
    /// The recordings that are growing now, by bucket and key. A gateway's credentials may ask too.
    pub async fn recordings(&self) -> Result<Vec<RecordingInfo>> {
        // A leader of release 0.1.0 has none.
        let or_none = |outcome: Result<_, Status>| match outcome {
            Err(status) if lacks_call(&status) => Ok(Response::new(v1::ListRecordingsResponse::default())),
            outcome => outcome,
        };
        let mut all = Vec::<RecordingInfo>::new();
        loop {
            let request = v1::ListRecordingsRequest { after_id: all.last().map_or(0, |last| last.id) };
            let page = call!(self, RecordingsClient.list_recordings(request), TIMEOUT, or_none).await?.recordings;
            if page.is_empty() {
                all.sort_by(|a, b| (&a.object.bucket, &a.object.key).cmp(&(&b.object.bucket, &b.object.key)));
                return Ok(all);
            }
            all.extend(page.into_iter().map(RecordingInfo::new));
        }
    }
}
