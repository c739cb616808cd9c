//! Converts the markup of each format. Every function returns a cue's text and its settings, both safe for WebVTT.

/// The rest of a longer cue is dropped.
const MAX_TEXT_BYTES: usize = 4096;
/// A bracket that is not closed within this many bytes is only text.
const MAX_TAG_BYTES: usize = 1024;
const STYLES: [&str; 3] = ["i", "b", "u"];
/// The tags that SubRip and WebVTT have besides, which are dropped.
const OTHER_TAGS: [&str; 8] = ["font", "s", "span", "c", "v", "lang", "ruby", "rt"];
const SETTINGS: [&str; 5] = ["vertical", "line", "position", "size", "align"];
const AT_TOP: &str = "line:0";

/// Builds the text of a cue.
#[derive(Default)]
struct Writer {
    text: String,
    /// The styles that are open, outermost first.
    open: Vec<&'static str>,
    has_words: bool,
    is_at_top: bool,
    /// ASS writes shapes where the text would be.
    is_drawing: bool,
}

pub(super) fn from_subrip(text: &str) -> (String, String) {
    convert(text, |writer, rest| match rest.as_bytes() {
        [b'<', ..] => writer.tag(rest),
        [b'{', b'\\', ..] => writer.overrides(rest),
        _ => None,
    })
}

pub(super) fn from_webvtt(text: &str, settings: &str) -> (String, String) {
    let (text, _) = convert(text, |writer, rest| match rest.as_bytes()[0] {
        b'<' => writer.tag(rest),
        b'&' => writer.entity(rest),
        _ => None,
    });
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"%.,-".contains(&byte);
    let is_known = |setting: &&str| {
        let (name, value) = setting.split_once(':').unwrap_or_default();
        SETTINGS.contains(&name) && (1..32).contains(&value.len()) && value.bytes().all(is_plain)
    };
    (text, settings.split_whitespace().filter(is_known).take(SETTINGS.len()).collect::<Vec<_>>().join(" "))
}

pub(super) fn from_ass(text: &str) -> (String, String) {
    convert(text, |writer, rest| match rest.as_bytes() {
        [b'{', ..] => writer.overrides(rest),
        [b'\\', letter @ (b'N' | b'n' | b'h'), ..] => {
            writer.push(if *letter == b'N' { '\n' } else { ' ' });
            Some(2)
        }
        _ => None,
    })
}

/// `markup` acts on whatever markup the rest of the text begins with, and returns its length.
fn convert(mut text: &str, markup: impl Fn(&mut Writer, &str) -> Option<usize>) -> (String, String) {
    let mut writer = Writer::default();
    while let Some(letter) = text.chars().next().filter(|_| writer.text.len() < MAX_TEXT_BYTES) {
        let length = markup(&mut writer, text).unwrap_or_else(|| {
            writer.push(letter);
            letter.len_utf8()
        });
        text = &text[length..];
    }
    writer.text.truncate(writer.text.trim_end().len());
    STYLES.into_iter().for_each(|style| writer.set_style(style, false));
    let lines: Vec<_> =
        writer.text.lines().map(str::trim).filter(|line| !line.is_empty() && writer.has_words).collect();
    (lines.join("\n"), if writer.is_at_top { AT_TOP } else { "" }.to_owned())
}

/// What lies between the bracket that `text` begins with and the next `close`. The search stops at another opening bracket,
/// so that no byte is searched twice.
fn bracketed(text: &str, close: u8) -> Option<&str> {
    let (&open, rest) = text.as_bytes()[..text.len().min(MAX_TAG_BYTES)].split_first()?;
    memchr::memchr2(close, open, rest).filter(|&end| rest[end] == close).map(|end| &text[1..=end])
}

impl Writer {
    fn push(&mut self, letter: char) {
        match letter {
            _ if self.is_drawing => return,
            '&' => self.text.push_str("&amp;"),
            '<' => self.text.push_str("&lt;"),
            '>' => self.text.push_str("&gt;"),
            '\t' => self.text.push(' '),
            _ if letter.is_control() && letter != '\n' => return,
            _ => self.text.push(letter),
        }
        self.has_words |= !letter.is_whitespace();
    }

    fn set_style(&mut self, name: &str, is_on: bool) {
        let Some(style) = STYLES.into_iter().find(|style| style.eq_ignore_ascii_case(name)) else { return };
        match (self.open.iter().position(|&open| open == style), is_on) {
            (None, true) if self.text.len() < MAX_TEXT_BYTES => {
                self.text.extend(["<", style, ">"]);
                self.open.push(style);
            }
            // Tags must nest, so those inside this one end with it.
            (Some(at), false) => self.text.extend(self.open.drain(at..).rev().flat_map(|style| ["</", style, ">"])),
            _ => {}
        }
    }

    fn tag(&mut self, text: &str) -> Option<usize> {
        let tag = bracketed(text, b'>')?;
        let name = tag.trim_start_matches('/').split([' ', '.']).next()?;
        let is_time = name.contains(':') && name.bytes().all(|byte| byte.is_ascii_digit() || byte == b':');
        self.set_style(name, !tag.starts_with('/'));
        (is_time || STYLES.iter().chain(&OTHER_TAGS).any(|known| known.eq_ignore_ascii_case(name)))
            .then_some(tag.len() + 2)
    }

    fn entity(&mut self, text: &str) -> Option<usize> {
        let is_plain =
            |name: &&str| !name.is_empty() && name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'#');
        let entity = &text[..bracketed(text, b';').filter(is_plain)?.len() + 2];
        self.text.push_str(entity);
        self.has_words = true;
        Some(entity.len())
    }

    /// Acts on a block of ASS such as `{\i1\an8}`, which SubRip files often have too.
    fn overrides(&mut self, text: &str) -> Option<usize> {
        // A block may hold a long shape. One that is never closed takes the rest of the text, so this search is made once.
        let length = text.find('}').map_or(text.len(), |end| end + 1);
        for command in text[..length].trim_end_matches('}').split('\\').skip(1) {
            let (name, number) =
                command.split_at(command.find(|it: char| it.is_ascii_digit()).unwrap_or(command.len()));
            match (name, number.trim().parse::<u32>()) {
                ("p", Ok(scale)) => self.is_drawing = scale > 0,
                ("an", Ok(place)) => self.is_at_top = place >= 7,
                (_, Ok(weight)) => self.set_style(name, weight > 0),
                _ => {}
            }
        }
        Some(length)
    }
}
