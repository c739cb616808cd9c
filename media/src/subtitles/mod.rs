//! Subtitles of every text format, as WebVTT.
//!
//! Whatever a file holds, a [`Cue`] has only text and the tags for italics, bold and underlining. So no subtitle can end
//! its cue, begin another, or bring markup to a page.

mod files;
mod markup;

use std::{fmt::Write, ops::Range};

use capstan_proto::v1::Codec;

pub use self::files::parse;
use crate::fields::big_endian;

/// The most that a file of subtitles may hold, and so may all the tracks of one title.
pub const MAX_BYTES: usize = 16 << 20;
/// What a cue is counted as beyond its text.
const CUE_BYTES: usize = 96;
/// The fields that come before the text of an event of ASS in Matroska.
const ASS_FIELDS: usize = 8;
/// How many cues are searched for one that a cue repeats.
const REPEAT_REACH: usize = 16;

/// A subtitle, and when it is shown.
#[derive(Clone, Debug, PartialEq)]
pub struct Cue {
    times_ms: Range<u64>,
    /// WebVTT's words for where it is placed.
    settings: String,
    text: String,
}

impl Cue {
    /// Returns `None` if nothing would be shown.
    fn new(times_ms: Range<u64>, (text, settings): (String, String)) -> Option<Self> {
        (!text.is_empty() && !times_ms.is_empty()).then_some(Self { times_ms, settings, text })
    }

    /// Reads a sample of a track of subtitles. WebVTT's has its settings on the first line.
    pub(crate) fn from_sample(codec: Codec, times_ms: Range<u64>, sample: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(sample);
        let converted = match codec {
            Codec::Subrip => markup::from_subrip(&text),
            Codec::Ass => markup::from_ass(text.splitn(ASS_FIELDS + 1, ',').nth(ASS_FIELDS)?),
            Codec::Webvtt => text.split_once('\n').map(|(settings, text)| markup::from_webvtt(text, settings))?,
            Codec::TimedText => match sample.get(2..2 + big_endian(sample, 0, 2)? as usize)? {
                [0xFE, 0xFF, wide @ ..] => {
                    let units: Vec<_> = wide.as_chunks().0.iter().map(|&pair| u16::from_be_bytes(pair)).collect();
                    markup::from_subrip(&String::from_utf16_lossy(&units))
                }
                text => markup::from_subrip(&String::from_utf8_lossy(text)),
            },
            _ => return None,
        };
        Self::new(times_ms, converted)
    }

    /// Whether any of it is shown between these times from the title's start.
    pub fn overlaps(&self, times_ms: &Range<u64>) -> bool {
        self.times_ms.start < times_ms.end && times_ms.start < self.times_ms.end
    }

    /// About how much memory it takes.
    pub fn size(&self) -> usize {
        CUE_BYTES + self.settings.len() + self.text.len()
    }

    pub(crate) fn earlier_by(self, ms: u64) -> Self {
        Self { times_ms: self.times_ms.start.saturating_sub(ms)..self.times_ms.end.saturating_sub(ms), ..self }
    }
}

/// Puts cues in order, and joins those that repeat one another. ASS draws a line many times to outline or animate it.
pub fn tidy(mut cues: Vec<Cue>) -> Vec<Cue> {
    cues.sort_by_key(|cue| cue.times_ms.start);
    let mut tidied = Vec::<Cue>::new();
    for cue in cues.into_iter().filter(|cue| !cue.times_ms.is_empty()) {
        let is_repeated =
            |it: &&mut Cue| it.text == cue.text && it.settings == cue.settings && it.times_ms.end >= cue.times_ms.start;
        match tidied.iter_mut().rev().take(REPEAT_REACH).find(is_repeated) {
            Some(earlier) => earlier.times_ms.end = earlier.times_ms.end.max(cue.times_ms.end),
            None => tidied.push(cue),
        }
    }
    tidied
}

/// A WebVTT file. With `start_ms` it is a segment of HLS, whose title starts at that time.
pub fn to_webvtt<'a>(cues: impl IntoIterator<Item = &'a Cue>, start_ms: Option<u64>) -> String {
    // The cues are moved rather than the map, which some players ignore.
    let map = if start_ms.is_some() { "X-TIMESTAMP-MAP=MPEGTS:0,LOCAL:00:00:00.000\n" } else { "" };
    let mut file = format!("WEBVTT\n{map}\n");
    for Cue { times_ms, settings, text } in cues {
        let [start, end] = [times_ms.start, times_ms.end].map(|ms| {
            let ms = ms.saturating_add(start_ms.unwrap_or(0));
            format!("{:02}:{:02}:{:02}.{:03}", ms / 3_600_000, ms / 60_000 % 60, ms / 1000 % 60, ms % 1000)
        });
        let space = if settings.is_empty() { "" } else { " " };
        writeln!(file, "{start} --> {end}{space}{settings}\n{text}\n").expect("a string takes any text");
    }
    file
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) const SUBRIP: &str = "1\r\n00:00:01,000 --> 00:00:02,500 X1:1\r\n{\\an8}<font color=\"red\"><I>Tom</I></font> & \
        <script>alert(1)</script>\r\n2 < 3\r\n\r\n2\r\n0:0:3.5 --> 00:00:04,000\r\n<b>open\r\n3\r\n00:00:05,000 --> 00:00:06,000\r\n7\r\n";
    pub(crate) const WEBVTT: &str = "WEBVTT\n\nSTYLE\n::cue { color: red }\n\nfirst\n00:01.000 --> 00:02.000 line:10% \
        region:r align:<b>\n<v Ann><c.loud>A &amp; B</c> <00:01.500>&lt;now&gt;\n\nNOTE not shown\n\n01:00:00.000 --> 01:00:01.000\nlate\n";
    pub(crate) const ASS: &str = "[Script Info]\n[Events]\nFormat: Layer, Start, End, Style, Text\n\
        Dialogue: 0,0:00:03.00,0:00:04.00,Main,{\\i1\\blur2}Well,{\\i0} yes\\Nno\\N\\N00:01.000 --> 00:02.000\n\
        Dialogue: 0,0:00:01.00,0:00:01.50,Sign,{\\an8\\pos(1,2)}EXIT\nDialogue: 1,0:00:01.50,0:00:02.00,Sign,{\\an8}EXIT\n\
        Comment: 0,0:00:01.00,0:00:02.00,Main,no\nDialogue: 0,0:00:01.00,0:00:02.00,Sign,{\\p1}m 0 0 l 9 9{\\p0}\n";

    #[track_caller]
    fn expect(file: &str, cues: &str) {
        let converted = to_webvtt(&parse(file), None);
        assert_eq!(converted, format!("WEBVTT\n\n{cues}\n\n"));
        assert_eq!(to_webvtt(&parse(&converted), None), converted);
    }

    #[test]
    fn subrip_keeps_its_emphasis_and_other_markup_becomes_text() {
        expect(
            SUBRIP,
            "00:00:01.000 --> 00:00:02.500 line:0\n<i>Tom</i> &amp; &lt;script&gt;alert(1)&lt;/script&gt;\n2 &lt; 3\n\n\
             00:00:03.500 --> 00:00:04.000\n<b>open</b>\n\n00:00:05.000 --> 00:00:06.000\n7",
        );
    }

    #[test]
    fn markup_cannot_make_a_cue_longer_than_its_limit() {
        let cues = parse(&format!("0:01 --> 0:02\nword{{{}}}\n\n0:03 --> 0:04\n<<i>next", "\\i1\\i0".repeat(10_000)));
        assert!(cues[0].text.len() < 4200, "{}", cues[0].text.len());
        assert_eq!(cues[1].text, "&lt;<i>next</i>");
    }

    #[test]
    fn webvtt_loses_its_styles_and_notes() {
        expect(
            WEBVTT,
            "00:00:01.000 --> 00:00:02.000 line:10%\nA &amp; B &lt;now&gt;\n\n01:00:00.000 --> 01:00:01.000\nlate",
        );
    }

    #[test]
    fn ass_loses_its_drawings_and_repeats_and_cannot_begin_a_cue() {
        expect(
            ASS,
            "00:00:01.000 --> 00:00:02.000 line:0\nEXIT\n\n\
             00:00:03.000 --> 00:00:04.000\n<i>Well,</i> yes\nno\n00:01.000 --&gt; 00:02.000",
        );
    }
}
