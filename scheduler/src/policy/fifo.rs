//! `fifo`: reads are served in order of arrival, as in Santos, Muntz and Ribeiro-Neto, "Comparing Random Data
//! Allocation and Data Striping in Multimedia Servers". Admission meets the deadlines by leaving the disk idle enough
//! that its queue stays short.

use super::interface::{Choice, Policy, View};
use crate::{backlog::Backlog, cost::OPENING_WINDOW_SECONDS};

pub(super) struct Fifo;

impl Policy for Fifo {
    fn choose(&mut self, view: &View<'_>) -> Choice {
        Choice::of(view.near().iter().chain(view.starts).min_by(|a, b| a.arrived.total_cmp(&b.arrived)))
    }

    /// The next read to arrive waits for the whole queue, and it may have the shortest window of any.
    fn pressure(&self, backlog: &Backlog) -> f64 {
        backlog.work_seconds() / OPENING_WINDOW_SECONDS
    }
}
