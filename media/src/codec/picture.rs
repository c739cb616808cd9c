//! Describes tracks of H.264, HEVC, AV1 and VP9 (ISO/IEC 14496-15, and the bindings of AV1 and VP9 to MP4).

use capstan_proto::v1::{Codec, PackageTrack};

use super::{MAX_CONFIG_BYTES, bits::BitReader, mp4_box};
use crate::fields::{big_endian, bits};

/// The levels of VP9, each with its largest picture in pixels.
const VP9_LEVELS: [(u8, u32); 6] =
    [(21, 245_760), (30, 552_960), (31, 983_040), (41, 2_228_224), (51, 8_912_896), (61, u32::MAX)];

/// Completes a track whose codec and size are known. `config` is the body of the codec's box, and `boxes` go beside it.
pub(crate) fn describe(track: &mut PackageTrack, config: &[u8], boxes: &[u8]) -> Option<()> {
    let (kind, config_kind, details) = match track.codec() {
        // The other names mean that the parameter sets are only in the frames.
        Codec::H264 => {
            let kind = if config.get(5)? & 0x1F == 0 { b"avc3" } else { b"avc1" };
            (kind, b"avcC", format!("{:06x}", big_endian(config, 1, 3)?))
        }
        Codec::Hevc => (if *config.get(22)? < 3 { b"hev1" } else { b"hvc1" }, b"hvcC", hevc_details(config)?),
        Codec::Av1 => {
            let (profile, level, tier) = (bits(config, 8, 3)?, bits(config, 11, 5)?, bits(config, 16, 1)?);
            let depth = [8, 8, 10, 12][bits(config, 17, 2)? as usize];
            (b"av01", b"av1C", format!("{profile}.{level:02}{}.{depth:02}", ["M", "H"][tier as usize]))
        }
        Codec::Vp9 => {
            let [_, _, _, _, profile, level, format] = *config.first_chunk()?;
            (b"vp09", b"vpcC", format!("{profile:02}.{:02}.{:02}", level.max(10), format >> 4))
        }
        _ => return None,
    };
    let [width, height] = [track.width, track.height].map(|length| u16::try_from(length).ok().filter(|&it| it > 0));
    if config.len() + boxes.len() > MAX_CONFIG_BYTES {
        return None;
    }
    let entry = mp4_box(
        kind,
        &[
            &[0, 0, 0, 0, 0, 0, 0, 1],
            &[0; 16],
            &width?.to_be_bytes(),
            &height?.to_be_bytes(),
            // These are fixed: 72 dots to the inch, one frame to a sample, no name, and colour with no alpha.
            &[0, 72, 0, 0, 0, 72, 0, 0, 0, 0, 0, 0, 0, 1],
            &[0; 32],
            &[0, 24, 0xFF, 0xFF],
            &mp4_box(config_kind, &[config]),
            boxes,
        ],
    );
    (track.codec_name, track.sample_entry) = (format!("{}.{details}", kind.escape_ascii()), entry.into());
    if track.display_width == 0 {
        track.display_width = track.width;
    }
    Some(())
}

/// Notes that a pixel is `across` wide for every `down` that it is high. Returns the box that says so.
pub(crate) fn set_aspect(track: &mut PackageTrack, across: u64, down: u64) -> Vec<u8> {
    let (mut divisor, mut rest) = (across, down);
    while rest > 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    let reduced = |length: u64| u32::try_from(length.checked_div(divisor)?).ok().filter(|&it| it > 0);
    let Some((across, down)) = reduced(across).zip(reduced(down)) else { return Vec::new() };
    let width = (u64::from(track.width) * u64::from(across) + u64::from(down / 2)) / u64::from(down);
    track.display_width = width.min(u16::MAX.into()) as u32;
    mp4_box(b"pasp", &[&across.to_be_bytes(), &down.to_be_bytes()])
}

fn hevc_details(config: &[u8]) -> Option<String> {
    let space = ["", "A", "B", "C"][bits(config, 8, 2)? as usize];
    let (tier, profile) = (["L", "H"][bits(config, 10, 1)? as usize], bits(config, 11, 5)?);
    let compatible = (big_endian(config, 2, 4)? as u32).reverse_bits();
    let constraints = config.get(6..12)?;
    let stated = &constraints[..constraints.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)];
    let stated: String = stated.iter().map(|byte| format!(".{byte:02X}")).collect();
    Some(format!("{space}{profile}.{compatible:X}.{tier}{}{stated}", config.get(12)?))
}

/// Makes the body of a `vpcC` box from the header of a key frame, since Matroska stores none. `colours` are the codes of
/// the primaries, the transfer function and the matrix.
pub(crate) fn vp9_config(track: &PackageTrack, frame: &[u8], colours: [u8; 3]) -> Option<Vec<u8>> {
    const MARKER: u32 = 2;
    const SYNC_CODE: u32 = 0x49_8342;
    const RGB: u32 = 7;
    let mut header = BitReader::new(frame);
    let (marker, profile) = (header.read(2)?, header.read(1)? | header.read(1)? << 1);
    header.skip(usize::from(profile == 3));
    if marker != MARKER || header.read(4)? >> 2 != 0 || header.read(24)? != SYNC_CODE {
        return None;
    }
    let depth = if profile < 2 { 8 } else { 10 + 2 * header.read(1)? };
    let is_rgb = header.read(3)? == RGB;
    let is_full_range = is_rgb || header.flag()?;
    let chroma = match (profile & 1, is_rgb) {
        (0, _) => 1,
        (_, true) => 3,
        _ => [3, 3, 2, 1][header.read(2)? as usize],
    };
    let (level, _) = VP9_LEVELS.into_iter().find(|(_, most)| track.width.saturating_mul(track.height) <= *most)?;
    let format = (depth << 4 | chroma << 1 | u32::from(is_full_range)) as u8;
    Some([&[1, 0, 0, 0, profile as u8, level, format][..], &colours, &[0, 0]].concat())
}
