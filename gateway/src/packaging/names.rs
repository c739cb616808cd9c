//! The names of a packaged title's parts, which follow its key in a URL.
//!
//! All but the three at which a player begins hold the object's version and the plan's fingerprint, so that a name never
//! stands for other bytes.

use std::fmt;

const MAX_SUFFIX_BYTES: usize = 80;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Name {
    Master,
    Manifest,
    Tracks,
    Part(Edition, Rendition, Part),
    /// A part of the live HLS of the recording with this id.
    Live(u64, LivePart),
}

/// The numbers are positions in the recording, which stay the same when its head is trimmed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum LivePart {
    Playlist { origin: u64 },
    Segment { start: u64, bytes: u64 },
}

/// One package of one version of the object.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Edition {
    pub(super) version: u64,
    pub(super) fingerprint: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Rendition {
    /// Pictures or sound, by their position in the package.
    Media(usize),
    /// Subtitles inside the file, by their track's id.
    Text(u64),
    /// A version of a file of subtitles beside the title, with what its key has in place of the title's extension.
    Sidecar(u64, String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Part {
    Playlist,
    /// The playlist of pictures or sound without the padding that browsers need.
    BarePlaylist,
    Header,
    Segment(usize),
    /// All of a track of subtitles.
    Whole,
}

impl Name {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let name = match text {
            "index.m3u8" => Self::Master,
            "index.mpd" => Self::Manifest,
            "tracks.json" => Self::Tracks,
            _ if text.starts_with("live-") => Self::parse_live(text)?,
            _ => Self::parse_part(text)?,
        };
        // Each part has one spelling, and that has the extension which goes with it.
        (name.to_string() == text).then_some(name)
    }

    fn parse_live(text: &str) -> Option<Self> {
        let numbers = text.rsplit_once('.')?.0.split('-').skip(1).map(|digits| u64::from_str_radix(digits, 16).ok());
        match numbers.collect::<Option<Vec<_>>>()?[..] {
            [id, origin] => Some(Self::Live(id, LivePart::Playlist { origin })),
            [id, start, bytes] => Some(Self::Live(id, LivePart::Segment { start, bytes })),
            _ => None,
        }
    }

    fn parse_part(text: &str) -> Option<Self> {
        let ((stem, extension), hex) = (text.rsplit_once('.')?, |digits| u64::from_str_radix(digits, 16).ok());
        let (version, rest) = stem.split_once('-')?;
        let (fingerprint, rest) = rest.split_once('-')?;
        let (rendition, number) = rest.split_once('~').map_or((rest, None), |(it, number)| (it, Some(number)));
        let rendition = match rendition.split_at_checked(1)? {
            ("t", track) => Rendition::Media(track.parse().ok()?),
            ("s", id) => Rendition::Text(id.parse().ok()?),
            ("f", file) => {
                let (version, suffix) = file.split_at(file.find('.')?);
                Rendition::Sidecar(hex(version)?, Some(suffix).filter(|it| is_plain_suffix(it))?.to_owned())
            }
            _ => return None,
        };
        let part = match (extension, number, &rendition) {
            (_, Some("bare"), Rendition::Media(_)) => Part::BarePlaylist,
            (_, Some(number), _) => Part::Segment(number.parse().ok()?),
            ("m3u8", ..) => Part::Playlist,
            (.., Rendition::Media(_)) => Part::Header,
            _ => Part::Whole,
        };
        Some(Self::Part(
            Edition { version: hex(version)?, fingerprint: hex(fingerprint)?.try_into().ok()? },
            rendition,
            part,
        ))
    }
}

/// Whether the end of a key can stand in a name as it is.
pub(super) fn is_plain_suffix(suffix: &str) -> bool {
    suffix.len() <= MAX_SUFFIX_BYTES
        && suffix.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Edition { version, fingerprint }, rendition, part) = match self {
            Self::Master => return f.write_str("index.m3u8"),
            Self::Manifest => return f.write_str("index.mpd"),
            Self::Tracks => return f.write_str("tracks.json"),
            Self::Live(id, LivePart::Playlist { origin }) => return write!(f, "live-{id:x}-{origin:x}.m3u8"),
            Self::Live(id, LivePart::Segment { start, bytes }) => {
                return write!(f, "live-{id:x}-{start:x}-{bytes:x}.ts");
            }
            Self::Part(edition, rendition, part) => (edition, rendition, part),
        };
        write!(f, "{version:x}-{fingerprint:x}-")?;
        match rendition {
            Rendition::Media(track) => write!(f, "t{track}"),
            Rendition::Text(id) => write!(f, "s{id}"),
            Rendition::Sidecar(version, suffix) => write!(f, "f{version:x}{suffix}"),
        }?;
        match (part, rendition) {
            (Part::Playlist, _) => f.write_str(".m3u8"),
            (Part::BarePlaylist, _) => f.write_str("~bare.m3u8"),
            (Part::Header, _) => f.write_str(".mp4"),
            (Part::Segment(number), Rendition::Media(_)) => write!(f, "~{number}.m4s"),
            (Part::Segment(number), _) => write!(f, "~{number}.vtt"),
            (Part::Whole, _) => f.write_str(".vtt"),
        }
    }
}

/// Makes the URLs in a playlist, which are relative to it.
pub(super) struct Urls {
    pub(super) edition: Edition,
    /// What every URL ends with, from its question mark on. It has been escaped.
    pub(super) query: String,
    /// Whether the player gets the segments that pad the tracks.
    pub(super) has_padding: bool,
}

impl Urls {
    pub(super) fn of(&self, rendition: &Rendition, part: Part) -> String {
        format!("{}{}", Name::Part(self.edition, rendition.clone(), part), self.query)
    }

    pub(super) fn of_playlist(&self, rendition: &Rendition) -> String {
        let is_bare = !self.has_padding && matches!(rendition, Rendition::Media(_));
        self.of(rendition, if is_bare { Part::BarePlaylist } else { Part::Playlist })
    }

    /// What comes before a segment's number in its URL, and what comes after.
    pub(super) fn around_number(&self, rendition: &Rendition) -> (String, String) {
        let first = self.of(rendition, Part::Segment(0));
        let (before, after) = first.split_once("~0").expect("a segment's name has its number");
        (format!("{before}~"), after.to_owned())
    }
}

#[cfg(test)]
mod fuzz {
    use super::*;

    #[test]
    fn packaged_names() {
        let seeds = [
            "index.mpd",
            "live-1f-0.m3u8",
            "live-1f-bc-2f0.ts",
            "1f-a0-t1.mp4",
            "1f-a0-t0~12.m4s",
            "1f-a0-s3.m3u8",
            "1f-0-f2b.pt-BR.srt.vtt",
            "1-2-f3.ass~4.vtt",
        ];
        assert!(seeds.iter().all(|seed| Name::parse(seed).is_some()));
        assert_eq!(["1f-a0-t0~12.vtt", "01f-a0-t1.mp4", "1-2-f3./x.srt.vtt"].map(Name::parse), [None, None, None]);
        capstan_fuzz::run_text("packaged_names", &seeds, |text| {
            if let Some(Name::Part(_, Rendition::Sidecar(_, suffix), _)) = Name::parse(text) {
                assert!(suffix.starts_with('.') && !suffix.contains(['/', '%', '"']));
            }
        });
    }
}
