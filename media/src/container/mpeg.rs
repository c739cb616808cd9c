//! What MPEG's transport and program streams share: PES headers (ISO/IEC 13818-1), and the start codes of video.

use crate::fields::bits;

pub(crate) const CLOCK_HERTZ: f64 = 90_000.0;
/// The standard has timestamps at least every 0.7 s. Still pictures stretch that, but not this far.
pub(crate) const MAX_GAP_SECONDS: f64 = 10.0;

/// Timestamps have 33 bits, and so begin again every 26.5 hours.
pub(crate) const WRAP_TICKS: i64 = 1 << 33;

/// The timestamps of a PES packet.
#[derive(Clone, Copy)]
pub(crate) struct Stamps {
    pub(crate) decode: i64,
    pub(crate) presentation: i64,
}

/// A video codec whose bytes show where a decoder can start.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Video {
    Mpeg2,
    Mpeg4,
    H264,
    Hevc,
}

impl Video {
    /// Whether `bytes` hold the parameters or the kind of picture that begin a key frame.
    pub(crate) fn has_key_frame(self, bytes: &[u8]) -> bool {
        let mut codes = memchr::memmem::find_iter(bytes, b"\0\0\x01").filter_map(|at| bytes.get(at + 3));
        codes.any(|&code| match self {
            Self::Mpeg2 => code == 0xB3,
            Self::Mpeg4 => matches!(code, 0xB0 | 0xB3),
            Self::H264 => matches!(code & 0x9F, 5 | 7),
            Self::Hevc => matches!(code >> 1, 16..=21 | 32),
        })
    }
}

/// The decode time of the PES packet that `bytes` begin with, if it states one, and as much of its payload as is there.
pub(crate) fn pes(bytes: &[u8]) -> Option<(Option<f64>, &[u8])> {
    let (stamps, payload) = stamped_pes(bytes)?;
    Some((stamps.map(|stamps| stamps.decode as f64 / CLOCK_HERTZ), payload))
}

/// Like [`pes`], with both timestamps.
pub(crate) fn stamped_pes(bytes: &[u8]) -> Option<(Option<Stamps>, &[u8])> {
    let rest = bytes.strip_prefix(b"\0\0\x01")?.get(3..)?;
    let (flags, stamps, payload) = if rest.first()? >> 6 == 2 {
        let (stamps, payload) = rest.get(3..)?.split_at_checked(rest[2].into())?;
        (rest[1] >> 6, stamps, payload)
    } else {
        // MPEG-1 has stuffing and an optional buffer size before the timestamps.
        let rest = &rest[rest.iter().position(|&byte| byte != 0xFF)?..];
        let rest = if rest[0] >> 6 == 1 { rest.get(2..)? } else { rest };
        (rest.first()? >> 4, rest, rest)
    };
    // The decode time follows the presentation time, and is left out if they are the same.
    let stamp = match flags {
        2 => stamps,
        3 => stamps.get(5..)?,
        _ => return Some((None, payload)),
    };
    let ticks = |stamp| Some((bits(stamp, 4, 3)? << 30 | bits(stamp, 8, 15)? << 15 | bits(stamp, 24, 15)?) as i64);
    let decode = ticks(stamp)?;
    // The clock may wrap between the two.
    let delay = (ticks(stamps)? - decode + WRAP_TICKS / 2).rem_euclid(WRAP_TICKS) - WRAP_TICKS / 2;
    Some((Some(Stamps { decode, presentation: decode + delay }), payload))
}
