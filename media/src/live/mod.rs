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
//! | [`Segmenter`] | Cuts a recording into the segments of live HLS. |
//! | [`Marker`] | Lists those segments as a recording is written, so that a gateway need not read it to find them. |

mod marks;
mod muxer;
mod segmenter;
mod splitter;
#[cfg(test)]
pub(crate) mod tests;
mod walker;

pub use self::{
    marks::{Marker, read_marks},
    muxer::{CLOCK_HERTZ, Frame, Muxer, VideoCodec},
    segmenter::{Segment, Segmenter},
    splitter::{Piece, Splitter},
    walker::{SIGNATURE_BYTES, is_transport_stream},
};
