//! Order of arrival, as in Santos, Muntz and Ribeiro-Neto's "Comparing Random Data Allocation and Data Striping in
//! Multimedia Servers". Deadlines are met by leaving the disk idle enough that its queue stays short.

use super::interface::{Choice, Policy, View};
use crate::{cost::OPENING_WINDOW_SECONDS, outlook::Outlook};

pub(super) struct Fifo;

impl Policy for Fifo {
    fn choose(&mut self, view: &View<'_>) -> Choice {
        Choice::of(view.near().iter().chain(view.starts).min_by(|a, b| a.arrived.total_cmp(&b.arrived)))
    }

    /// The next read to arrive waits for all the others, and may be the one that follows an opening.
    fn pressure(&self, outlook: &Outlook) -> f64 {
        outlook.work_seconds() / OPENING_WINDOW_SECONDS
    }
}
