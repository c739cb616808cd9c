//! The index of a title: its duration, its tracks, its key frames, and its bytes against time.
//!
//! An [`Indexer`] is shown a file's bytes once, in order, as they are uploaded. It does no I/O and starts no thread.
//! The [`Index`] that it returns gives the peak rate that admission reserves, the deadline of each read, and the places
//! at which playing can start.
//!
//! ```
//! let mut indexer = capstan_media::Indexer::new();
//! for piece in include_bytes!("fixtures/film.mkv").chunks(1000) {
//!     indexer.push(piece.into());
//! }
//! let index = indexer.finish().unwrap();
//! assert_eq!(index.duration().as_secs(), 12);
//! ```
//!
//! Each module of `container` walks one kind of file, and reports its packets to a `builder`. The parsers read only
//! headers, and are written here because demuxing libraries seek, copy every packet, and do not say where it lay. They
//! face hostile bytes: their memory is bounded, their time is linear in the input, and each has a fuzz target.
//!
//! The parsers of MP4, Matroska and MPEG-TS also report each `sample` to a `cutter`, whose `plan` is stored in the index.
//! From that plan a [`package`] makes the segments of HLS and DASH, by running the same parsers over one part of the
//! file. `codec` describes the tracks for it, and [`subtitles`] turns text into WebVTT.
//!
//! [`playlist`] reads the HLS and DASH playlists that name titles stored as segments. [`live`] writes and cuts the
//! transport streams of recordings.
//!
//! This crate is internal to Capstan; programs use `capstan-client`.

mod builder;
mod codec;
mod container;
mod cutter;
mod fields;
#[cfg(test)]
mod fuzz;
mod index;
mod indexer;
mod input;
mod language;
pub mod live;
pub mod package;
mod plan;
pub mod playlist;
mod rate;
mod sample;
pub mod subtitles;
#[cfg(test)]
mod tests;
mod timeline;

pub use index::{Index, MAX_ENCODED_BYTES, Point};
pub use indexer::Indexer;
pub use language::language_tag;
pub use rate::{choose_rate, constant_rate, needs_index};
