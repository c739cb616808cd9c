//! The sound and the subtitles that a viewer can choose among, in the order that every playlist and list has them.

use std::collections::HashSet;

use capstan_media::package::{Package, Track};
use capstan_proto::v1::{Codec, TrackKind};

use super::{names::Rendition, sidecars::Sidecar};
use crate::problem::Problem;

pub(super) struct Choice {
    pub(super) rendition: Rendition,
    /// As in RFC 5646, or empty.
    pub(super) language: String,
    /// No other choice of its kind has it, and it holds no quotation mark or control character.
    pub(super) name: String,
    pub(super) is_default: bool,
    pub(super) is_forced: bool,
}

/// Whether every browser can decode a track of sound. Few have Dolby's codecs, and Chromium takes no MP3 in segments.
pub(super) fn plays_anywhere(track: &Track) -> bool {
    !matches!(track.description.codec(), Codec::Ac3 | Codec::Eac3 | Codec::MpegAudio)
}

/// The tracks of sound, of which exactly one is the default.
pub(super) fn sounds(package: &Package) -> Vec<(Choice, &Track)> {
    let tracks: Vec<_> = package.tracks().iter().enumerate().filter(|(_, track)| !track.is_picture()).collect();
    let Some(&(stated_at, stated)) = tracks.iter().find(|(_, it)| it.description.is_default).or(tracks.first()) else {
        return Vec::new();
    };
    // A film often has its sound a second time, for players that lack Dolby's codecs.
    let is_stand_in = |track: &Track| {
        let it = &track.description;
        plays_anywhere(track)
            && it.language == stated.description.language
            && !it.name.to_lowercase().contains("comment")
    };
    let stand_in = tracks.iter().find(|(_, track)| is_stand_in(track)).filter(|_| !plays_anywhere(stated));
    let (default, mut names) = (stand_in.map_or(stated_at, |(at, _)| *at), Names::new("Audio"));
    let choices = tracks.into_iter().map(|(at, track)| {
        let description = &track.description;
        let (language, name) = (description.language.clone(), names.next(&description.name, &description.language));
        (Choice { rendition: Rendition::Media(at), language, name, is_default: at == default, is_forced: false }, track)
    });
    choices.collect()
}

/// The subtitles inside the file, and then those beside it. One is the default only if it is forced or its name says so:
/// muxers mark the first track as the default whether or not anybody wants it shown.
pub(super) fn subtitles(package: Option<&Package>, sidecars: Vec<(u64, Sidecar)>) -> Vec<Choice> {
    let (mut names, mut choices) = (Names::new("Subtitles"), Vec::new());
    for track in package.into_iter().flat_map(Package::subtitles) {
        let (language, name) = (track.language.clone(), names.next(&track.name, &track.language));
        let (is_default, is_forced) = (track.is_default && track.is_forced, track.is_forced);
        choices.push(Choice { rendition: Rendition::Text(track.id), language, name, is_default, is_forced });
    }
    for (version, Sidecar { suffix, language, words }) in sidecars {
        let [is_default, is_forced] = ["default", "forced"].map(|word| words.iter().any(|it| it == word));
        let shown = [&language].into_iter().chain(words.iter().filter(|word| *word != "default"));
        let name = names.next(&shown.map(String::as_str).collect::<Vec<_>>().join(" "), &language);
        choices.push(Choice { rendition: Rendition::Sidecar(version, suffix), language, name, is_default, is_forced });
    }
    choices.iter_mut().filter(|choice| choice.is_default).skip(1).for_each(|choice| choice.is_default = false);
    choices
}

/// Gives each choice a name of its own.
struct Names {
    kind: &'static str,
    taken: HashSet<String>,
}

impl Names {
    fn new(kind: &'static str) -> Self {
        Self { kind, taken: HashSet::new() }
    }

    fn next(&mut self, stated: &str, language: &str) -> String {
        let is_break =
            |letter: char| letter.is_control() || matches!(letter, '\u{2028}' | '\u{2029}' | '\u{FFFE}' | '\u{FFFF}');
        // In a playlist's quotes, ffmpeg takes a backslash as an escape, and `{$` begins a variable.
        let stated = stated.replace(is_break, " ").replace('"', "'").replace('\\', "/").replace("{$", "{ $");
        let base = [stated.trim(), language].into_iter().find(|name| !name.is_empty()).unwrap_or(self.kind);
        let mut names = [base.to_owned()].into_iter().chain((2..).map(|number| format!("{base} {number}")));
        names.find(|name| self.taken.insert(name.clone())).expect("there is no end to the numbers")
    }
}

/// Fails if a film has sound and none of it is carried. Its viewer would get a silent film and no reason.
pub(super) fn check_sound(package: &Package) -> Result<(), Problem> {
    let is_silent = package.tracks().iter().all(Track::is_picture);
    let unknown = package.described(TrackKind::Audio).find(|track| track.codec() == Codec::Unspecified);
    let Some(lost) = unknown.filter(|_| is_silent) else { return Ok(()) };
    let codec = &lost.codec_name;
    Err(Problem::Unpackaged(format!("its sound is {codec}; add ?sound=optional to play the picture alone")))
}
