//! Makes a striped stream wait for its time slot before a start or a seek.
//!
//! Striped streams move from one cluster of disks to the next in step, so a stream may only begin when the cluster that
//! holds its position has room. The leader says how long that will take.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use capstan_proto::v1;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::connection::Connection;

/// A task that ends when the slot has come, and returns how long it waited. With no leader it does not wait.
pub(super) struct SlotWait(AbortOnDropHandle<Duration>);

impl SlotWait {
    pub(super) fn start(connection: Arc<Connection>, place: v1::Place, worst: Duration) -> Self {
        Self(AbortOnDropHandle::new(tokio::spawn(async move {
            let wait = connection.router.slot(place).await.unwrap_or_default().min(worst);
            if !wait.is_zero() {
                sleep(wait).await;
            }
            wait
        })))
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Duration> {
        Pin::new(&mut self.0).poll(cx).map(Result::unwrap_or_default)
    }
}
