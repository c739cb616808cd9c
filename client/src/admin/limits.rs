//! The limits on a bucket's size and on the age of its objects.

use std::time::Duration;

use capstan_proto::{
    ids::random_id,
    v1::{ColdRule, PreviewLimitsRequest, SetLimitsRequest, lifecycles_client::LifecyclesClient},
};

use super::{
    connection::{Admin, TIMEOUT, call},
    reports::LimitsPreview,
};
use crate::{Layout, Result, Trash, leader::unless_too_old};

/// A preview reads the whole bucket.
const PREVIEW_TIMEOUT: Duration = Duration::from_secs(300);

/// A change to a bucket's limits. A limit that is not named stays as it is, and `None` or zero removes one.
///
/// Sizes count one copy of each object and of each old version.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct LimitOptions {
    request: SetLimitsRequest,
}

impl LimitOptions {
    /// No change.
    pub fn new() -> Self {
        Self::default()
    }

    /// Has the oldest objects deleted for good, to keep the bucket within this size. Only a larger write is refused.
    pub fn keep(mut self, bytes: Option<u64>) -> Self {
        self.request.keep_bytes = Some(bytes.unwrap_or(0));
        self
    }

    /// Has objects deleted when they reach this age.
    pub fn keep_for(mut self, age: Option<Duration>) -> Self {
        self.request.keep_for_ms = Some(age.unwrap_or_default().as_millis().try_into().unwrap_or(u64::MAX));
        self
    }

    /// Has a write refused with [`Error::NoSpace`](crate::Error::NoSpace) if it would take the bucket past this size.
    pub fn quota(mut self, bytes: Option<u64>) -> Self {
        self.request.quota_bytes = Some(bytes.unwrap_or(0));
        self
    }

    /// Has objects in plain copies turned to a parity layout once they have been neither stored nor played for a time.
    pub fn parity_after(mut self, rule: Option<(Layout, Duration)>) -> Self {
        let to_wire = |(layout, age): (Layout, Duration)| ColdRule {
            after_ms: age.as_millis().try_into().unwrap_or(u64::MAX),
            layout: Some(layout.to_wire()),
        };
        self.request.cold = Some(rule.map(to_wire).unwrap_or_default());
        self
    }

    fn into_request(self, bucket: &str) -> SetLimitsRequest {
        SetLimitsRequest { request_id: random_id(), bucket: bucket.to_owned(), ..self.request }
    }
}

impl Admin {
    /// Changes a bucket's limits. Deleting begins at once; [`preview_limits`](Self::preview_limits) says what will go.
    pub async fn set_limits(&self, bucket: &str, options: LimitOptions) -> Result<()> {
        call!(self, LifecyclesClient.set_limits(options.into_request(bucket)), TIMEOUT, unless_too_old).await.map(drop)
    }

    /// Says what [`set_limits`](Self::set_limits) would delete now, together with any new time for the trash, and
    /// changes nothing.
    pub async fn preview_limits(
        &self,
        bucket: &str,
        options: LimitOptions,
        trash: Option<Trash>,
    ) -> Result<LimitsPreview> {
        let trash_ms = match trash {
            Some(Trash::For(time)) => Some(time.as_millis().try_into().unwrap_or(0)),
            Some(Trash::Forever) => Some(0),
            // What is in the trash goes on expiring when it is turned off.
            Some(Trash::Off) | None => None,
        };
        let request = PreviewLimitsRequest { limits: Some(options.into_request(bucket)), trash_ms };
        call!(self, LifecyclesClient.preview_limits(request), PREVIEW_TIMEOUT, unless_too_old).await
    }
}
