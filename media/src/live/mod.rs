//! MPEG transport streams that are still being written.
//!
//! A transport stream has no header and no index, so it plays while it grows, after it has been cut, and after another has
//! been appended to it. That makes it the container of recordings.
//!
//! | Part | Job |
//! |---|---|
//! | [`Muxer`] | Writes a camera's frames as a transport stream. |
//! | `walker` | Finds the key frames of one, and the places where its clock or its packets break off. |
//! | [`Splitter`] | Cuts a feed into files that each play alone. |
//! | [`Entrance`] | Joins a feed at its next key frame. |
//! | `segmenter` | Cuts a recording into the segments of live HLS. |
//! | [`Window`] | Numbers the latest of those, alike for its writer and for every gateway. |

mod muxer;
mod segmenter;
mod splitter;
#[cfg(test)]
pub(crate) mod tests;
mod walker;
mod window;

pub use self::{
    muxer::{CLOCK_HERTZ, Frame, Muxer, VideoCodec},
    segmenter::Segment,
    splitter::{Entrance, Piece, Splitter},
    walker::{SIGNATURE_BYTES, is_transport_stream},
    window::{Sequence, Window},
};
