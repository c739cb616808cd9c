//! The blocks on one disk. The store is synchronous: its caller decides when each operation reaches the disk.
//!
//! A block is stored by `Store::reserve`, `Reservation::write` and `Store::commit`, and read by `Store::pin` and
//! `Pinned::read`. Its bytes lie in the `data` files as checksummed `frames`. The index says where: on disk it is a
//! `log` of `page`s, and in memory it is the `table`, which is also the allocator. `state` holds these together as a
//! `Store`, and `handles`, `commit`, `space`, `compaction`, `inspection` and `salvage` are the operations on it.

mod bands;
mod btrfs_space;
mod buffer;
mod commit;
mod compaction;
mod data;
mod entries;
mod error;
mod folder;
mod frames;
mod free;
#[cfg(test)]
mod fuzz;
mod geometry;
mod handles;
mod index_files;
mod inspection;
mod log;
mod mirror;
mod page;
mod recovery;
mod replay;
mod replica;
mod salvage;
mod scan;
mod segment;
mod space;
mod stamp;
mod state;
mod stretch;
pub(crate) mod synthetic;
mod table;
mod tail_log;
#[cfg(test)]
mod tests;

pub(crate) use buffer::BufferPool;
pub(crate) use commit::Batch;
pub(crate) use compaction::{Compaction, Move, NoPlan, SpaceRequest, Step, Surveys};
pub(crate) use entries::{Entry, FIRST_BLOCK};
pub(crate) use error::{StoreError, is_bad_sector};
pub(crate) use folder::{OpenFile, RealFolder};
pub(crate) use frames::{Checked, Frames, Sealed, stored_bytes};
pub(crate) use geometry::Geometry;
pub(crate) use handles::{Pinned, Reservation, Written};
pub(crate) use recovery::IndexDamage;
pub(crate) use replica::{Image, Replica};
pub(crate) use salvage::SCAN_STEP_BYTES;
pub(crate) use segment::{SEGMENT_BYTES, Segment};
pub(crate) use state::{Store, is_started_in};
pub(crate) use stretch::Stretch;
pub(crate) use table::Origin;
pub(crate) use tail_log::{LogBatch, LogRecord, decode_log, encode_log};
