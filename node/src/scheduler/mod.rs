//! The order in which a disk serves what waits for it.

/// What an operation is owed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Class {
    /// A playing stream's read: the deadline is firm.
    Stream,
    /// The opening of a stream or of a seek: at once unless that endangers playing streams, else by the deadline.
    Start,
    /// A small awaited read with no lease. Like a start, but it yields to starts.
    Prompt,
    /// A read that uses the slack, and is never starved outright.
    Bulk,
    /// A write that uses the slack, and is never starved outright.
    Write,
    /// Makes earlier writes durable.
    Sync,
    /// Uses what all the others leave, or the share that it has been guaranteed.
    Maintenance,
}
