//! Reads HLS and DASH playlists, as far as is needed to know which segments a player will ask for, and when.
//!
//! Names are returned as they are written. Resolving them against the playlist's own is left to the caller.

mod dash;
mod hls;
#[cfg(test)]
pub(crate) mod tests;

use std::time::Duration;

/// The longest playlist that is read.
pub const MAX_PLAYLIST_BYTES: usize = 4 << 20;
/// The most renditions in one playlist.
pub const MAX_RENDITIONS: usize = 64;
/// The most segments in one playlist.
pub const MAX_SEGMENTS: usize = 100_000;
/// Longer names are no object's.
const MAX_NAME_BYTES: usize = 4096;
const MAX_DURATION: Duration = Duration::from_secs(7 * 24 * 3600);

/// A kind of playlist.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    /// An `.m3u8` file.
    Hls,
    /// An `.mpd` file.
    Dash,
}

/// What one playlist file says.
#[derive(Debug, PartialEq)]
pub struct Playlist {
    /// A player plays one of each [`Content`] at a time.
    pub renditions: Vec<Rendition>,
    /// Whether segments are still being added.
    pub is_live: bool,
}

/// One encoding of a title's picture or sound.
#[derive(Debug, PartialEq)]
pub struct Rendition {
    /// What it carries.
    pub content: Content,
    /// The peak rate that the playlist states, or 0.
    pub bits_per_second: u64,
    /// Where its media is.
    pub segments: Segments,
}

/// What a rendition carries.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content {
    /// The picture, perhaps with its sound, or sound that is played alone.
    Main,
    /// Sound that is played beside a main rendition.
    Sound,
}

/// A rendition's segments.
#[derive(Debug, PartialEq)]
pub enum Segments {
    /// They are listed in the playlist with this name.
    Elsewhere(String),
    /// They are these, in order. Neighbours that are ranges of one file are listed as one.
    Listed {
        /// The number of the first, which rises as a live playlist drops old segments.
        first_number: u64,
        /// The segments.
        list: Vec<Segment>,
    },
    /// They are not listed, and only their names' pattern is known.
    Numbered(Pattern),
}

/// One file of a rendition.
#[derive(Debug, PartialEq)]
pub struct Segment {
    /// Its URL, which is normally relative.
    pub name: String,
    /// How long it plays.
    pub duration: Duration,
}

/// The names of segments of equal duration, which differ only in a number.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    /// What comes before the number.
    pub prefix: String,
    /// The least number of digits.
    pub width: usize,
    /// What comes after it.
    pub suffix: String,
    /// How long each segment plays.
    pub duration: Duration,
}

impl Pattern {
    /// The name of the segment with this number.
    pub fn name(&self, number: u64) -> String {
        format!("{}{number:0width$}{}", self.prefix, self.suffix, width = self.width)
    }

    /// The number of the segment with this name, if it is one.
    pub fn number(&self, name: &str) -> Option<u64> {
        let digits = name.strip_prefix(&self.prefix)?.strip_suffix(&self.suffix)?;
        digits.parse().ok().filter(|&number| self.name(number) == name)
    }
}

impl Format {
    /// The format that an object's name or type suggests.
    pub fn of(name: &str, content_type: &str) -> Option<Self> {
        let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
        let essence = content_type.split(';').next().unwrap_or_default().trim();
        let is = |wanted: &str, types: &[&str]| {
            extension.eq_ignore_ascii_case(wanted) || types.iter().any(|it| essence.eq_ignore_ascii_case(it))
        };
        if is("m3u8", &["application/vnd.apple.mpegurl", "application/x-mpegurl"]) {
            return Some(Self::Hls);
        }
        is("mpd", &["application/dash+xml"]).then_some(Self::Dash)
    }
}

impl Playlist {
    /// Returns `None` if the bytes are no such playlist, name no media, or are past a limit.
    pub fn parse(format: Format, bytes: &[u8]) -> Option<Self> {
        let text = str::from_utf8(bytes).ok().filter(|text| text.len() <= MAX_PLAYLIST_BYTES)?;
        let text = text.trim_start_matches('\u{feff}');
        let playlist = match format {
            Format::Hls => hls::parse(text)?,
            Format::Dash => dash::parse(text)?,
        };
        (1..=MAX_RENDITIONS).contains(&playlist.renditions.len()).then_some(playlist)
    }
}

fn duration(seconds: f64) -> Option<Duration> {
    Duration::try_from_secs_f64(seconds).ok().filter(|&duration| duration <= MAX_DURATION)
}

/// Adds a segment to a list, or lengthens the last if that is the same file.
fn append(list: &mut Vec<Segment>, name: String, duration: Duration) {
    match list.last_mut() {
        Some(last) if last.name == name => last.duration = (last.duration + duration).min(MAX_DURATION),
        _ => list.push(Segment { name, duration }),
    }
}
