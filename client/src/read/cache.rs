//! The interface through which a gateway puts its cache in the read path.

use std::{ops::Range, sync::Arc};

use super::{
    buffer::ReadBuffer,
    fetch::{Fetch, Task},
    urgency::Urgency,
};

/// Lets many pipelines share one read. It is asked once for each read, and never for each chunk.
pub trait ReadCache: Send + Sync {
    /// Returns a fetch for the start of `range` from an earlier read, or else for all of `range` from a new read.
    /// `start` spawns the task that fills the new read's buffer.
    fn fetch(&self, version: u64, range: Range<u64>, urgency: Urgency, start: &mut StartRead<'_>) -> Fetch;
}

/// Spawns the task that fills a buffer from the nodes.
pub type StartRead<'a> = dyn FnMut(Arc<ReadBuffer>) -> Task + 'a;
