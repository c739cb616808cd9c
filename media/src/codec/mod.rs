//! What a package must know of each codec: its name for players, its sample entry in an MP4, and the length of its frames.
//!
//! A container's parser fills in a `PackageTrack` with what the container states, and `picture` or `sound` completes it
//! from the codec's configuration or from its first frame. No frame is ever decoded.

mod bits;
pub(crate) mod frames;
pub(crate) mod nal;
pub(crate) mod picture;
mod silence;
pub(crate) mod sound;

use capstan_proto::v1::{Codec, PackageTrack, TrackKind};

use crate::index::MAX_NAME_BYTES;

/// A longer configuration comes from damage.
const MAX_CONFIG_BYTES: usize = 16 << 10;

/// A track whose details are still to come. `name` is kept if it turns out that the codec cannot be carried.
pub(crate) fn new_track(id: u64, kind: TrackKind, codec: Codec, name: &[u8]) -> PackageTrack {
    let letters = name.iter().filter(|&&byte| is_name_byte(byte)).take(MAX_NAME_BYTES);
    let codec_name = letters.map(|&byte| char::from(byte)).collect();
    PackageTrack { id, kind: kind.into(), codec: codec.into(), codec_name, ..PackageTrack::default() }
}

pub(crate) fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"._-/".contains(&byte)
}

pub(crate) fn kind_of(track: &PackageTrack) -> TrackKind {
    track.kind.try_into().unwrap_or_default()
}

/// Whether a track of pictures or sound has all that is needed to make its segments.
pub(crate) fn is_described(track: &PackageTrack) -> bool {
    !track.sample_entry.is_empty() && track.timescale > 0
}

/// An MP4 box whose body is `parts`, one after another.
pub(crate) fn mp4_box(kind: &[u8; 4], parts: &[&[u8]]) -> Vec<u8> {
    let length = u32::try_from(8 + parts.iter().map(|part| part.len()).sum::<usize>()).expect("headers are short");
    [&length.to_be_bytes()[..], kind, &parts.concat()].concat()
}
