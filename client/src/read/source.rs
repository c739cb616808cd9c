//! The sources from which a block's bytes can be got: each of its copies, and the rest of its parity group.
//!
//! A job treats them all alike. It opens one, which returns with the first bytes, and then takes the rest from the
//! [`Delivery`].

use std::time::Duration;

use bytes::Bytes;
use capstan_proto::{failure::Failure, ids::DiskId, v1::ReadClass};
use tokio::{
    sync::Notify,
    time::{Instant, sleep},
};

use super::{copy::CopyRead, decode, hedge::Miss, request::Request};
use crate::{map::Block, nodes::Nodes};

/// How much longer a read with no firm deadline waits for a busy disk. Decoding takes several reads on other disks,
/// which are likely to be as busy.
const BUSY_GRACE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    Copy(DiskId),
    Group,
}

/// The rest of a read whose first bytes have arrived.
pub(super) enum Delivery {
    Copy(Box<CopyRead>),
    /// All the bytes came at once.
    Whole,
}

impl Source {
    /// A block's sources from the best to the worst, given its copies in that order.
    pub(super) fn all(block: &Block, copies: Vec<DiskId>) -> Vec<Self> {
        copies.into_iter().map(Self::Copy).chain(block.group.as_ref().map(|_| Self::Group)).collect()
    }

    /// Returns when the first data has arrived. Notifies `alarm` if another source should be asked too.
    pub(super) async fn open(
        self,
        request: &Request<'_>,
        has_alternative: bool,
        alarm: &Notify,
    ) -> Result<(Delivery, Vec<Bytes>), Miss> {
        match self {
            Self::Copy(disk) => {
                let (read, chunks) = request.ask(disk, has_alternative, alarm).await?;
                Ok((Delivery::Copy(Box::new(read)), chunks))
            }
            Self::Group => {
                let began = Instant::now();
                if has_alternative && request.urgency.class != ReadClass::Stream && !request.is_distrusted() {
                    sleep(BUSY_GRACE).await;
                }
                // The future is large, and most jobs never need it.
                let decoded = Box::pin(decode::read(request)).await;
                Ok((Delivery::Whole, decoded.map_err(|failure| Miss { failure, waited: began.elapsed() })?))
            }
        }
    }

    /// Names the source, for an error message.
    pub(super) fn describe(self, nodes: &Nodes) -> String {
        match self {
            Self::Copy(disk) => nodes.describe(disk),
            Self::Group => "its parity group".to_owned(),
        }
    }
}

impl Delivery {
    /// Whether the chunks are parts of a connection's buffer, which can be far larger than they are.
    pub(super) fn is_from_network(&self) -> bool {
        matches!(self, Self::Copy(read) if !read.is_local())
    }

    /// Waits for the next chunks, of which there may be none.
    pub(super) async fn next_data(&mut self, has_alternative: bool) -> Result<Vec<Bytes>, (Source, Failure)> {
        match self {
            Self::Copy(read) => read.next_data(has_alternative).await.map_err(|it| (Source::Copy(read.disk()), it)),
            Self::Whole => Err((Source::Group, Failure::unavailable("it gave too little"))),
        }
    }

    pub(super) fn finish(self) {
        if let Self::Copy(read) = self {
            read.finish();
        }
    }
}
