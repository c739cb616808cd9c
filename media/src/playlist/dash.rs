//! DASH manifests, as in ISO/IEC 23009-1.
//!
//! An element inherits its base URL, its type and its way of naming segments from the elements around it. So the reader
//! keeps a stack of what is in force, and makes a rendition at the end of each `Representation`.

use std::{rc::Rc, time::Duration};

use quick_xml::{
    Reader,
    escape::unescape,
    events::{BytesStart, Event},
};

use super::{
    Content, MAX_NAME_BYTES, MAX_RENDITIONS, MAX_SEGMENTS, Pattern, Playlist, Rendition, Segments, append, duration,
};

const MAX_DEPTH: usize = 16;
/// The bytes in all the segments' names, which templates could otherwise multiply.
const MAX_NAMES_BYTES: usize = 16 << 20;
const MAX_WIDTH: usize = 20;

/// What is in force inside an element. Times are in units of `1 / timescale` seconds.
#[derive(Clone, Default)]
struct Scope {
    base: String,
    kind: String,
    id: String,
    bandwidth: u64,
    /// The duration of the period, or else of the whole.
    length: Option<Duration>,
    template: Option<String>,
    timescale: Option<u64>,
    segment_duration: Option<u64>,
    start_number: Option<u64>,
    /// The start and duration of each segment.
    timeline: Rc<Vec<(u64, u64)>>,
    names: Rc<Vec<String>>,
}

pub(super) fn parse(text: &str) -> Option<Playlist> {
    let (mut reader, mut playlist) = (Reader::from_str(text), Playlist { renditions: Vec::new(), is_live: false });
    reader.config_mut().expand_empty_elements = true;
    let (mut scopes, mut budget) = (vec![Scope::default()], Budget { segments: MAX_SEGMENTS, bytes: MAX_NAMES_BYTES });
    loop {
        match reader.read_event().ok()? {
            Event::Start(element) => {
                if opens_scope(element.local_name().as_ref()) {
                    scopes.push(scopes.last().filter(|_| scopes.len() < MAX_DEPTH)?.clone());
                }
                let scope = scopes.last_mut()?;
                match element.local_name().as_ref() {
                    b"MPD" => playlist.is_live = attribute(&element, "type").is_some_and(|kind| kind == "dynamic"),
                    b"BaseURL" => {
                        let content = reader.read_text(element.name()).ok()?;
                        scope.base = join(&scope.base, unescape(&content.decode().ok()?).ok()?.trim())?;
                    }
                    _ => {}
                }
                scope.read(&element)?;
            }
            Event::End(element) if opens_scope(element.local_name().as_ref()) => {
                let scope = scopes.pop()?;
                if let Some(content) = scope.content().filter(|_| element.local_name().as_ref() == b"Representation") {
                    let segments = scope.segments(playlist.is_live, &mut budget)?;
                    playlist.renditions.push(Rendition { content, bits_per_second: scope.bandwidth, segments });
                }
            }
            Event::Eof => return Some(playlist),
            _ => {}
        }
        if playlist.renditions.len() > MAX_RENDITIONS {
            return None;
        }
    }
}

/// What the rest of the manifest may still list.
struct Budget {
    segments: usize,
    bytes: usize,
}

fn opens_scope(name: &[u8]) -> bool {
    matches!(name, b"Period" | b"AdaptationSet" | b"Representation")
}

impl Scope {
    /// Takes in an element's attributes.
    fn read(&mut self, element: &BytesStart) -> Option<()> {
        let (text, number) = (|name| attribute(element, name), |name| attribute(element, name)?.parse::<u64>().ok());
        match element.local_name().as_ref() {
            b"MPD" => self.length = text("mediaPresentationDuration").as_deref().and_then(iso_duration),
            b"Period" => self.length = text("duration").as_deref().and_then(iso_duration).or(self.length),
            b"AdaptationSet" | b"Representation" => {
                self.kind = text("contentType").or(text("mimeType")).unwrap_or(std::mem::take(&mut self.kind));
                (self.id, self.bandwidth) = (text("id").unwrap_or_default(), number("bandwidth").unwrap_or(0));
            }
            b"SegmentTemplate" | b"SegmentList" => {
                self.template = text("media").or(self.template.take());
                self.timescale = number("timescale").or(self.timescale);
                self.segment_duration = number("duration").or(self.segment_duration);
                self.start_number = number("startNumber").or(self.start_number);
                self.names = Rc::default();
            }
            b"SegmentTimeline" => self.timeline = Rc::default(),
            b"S" => {
                let follows_on = self.timeline.last().map_or(Some(0), |(start, length)| start.checked_add(*length));
                let (start, length) = (number("t").or(follows_on)?, number("d").filter(|&length| length > 0)?);
                // A negative count means that the segment repeats until the period ends.
                let count = match text("r").map_or(Ok(0), |repeats| repeats.parse::<i64>()).ok()? {
                    repeats @ 0.. => repeats as u64 + 1,
                    _ => self.count_within_length(length)?.saturating_sub(start / length).max(1),
                };
                // Another scope's timeline is never extended, which would copy it.
                let timeline = Rc::get_mut(&mut self.timeline)?;
                start
                    .checked_add(count.checked_mul(length)?)
                    .filter(|_| count <= (MAX_SEGMENTS - timeline.len()) as u64)?;
                timeline.extend((0..count).map(|index| (start + index * length, length)));
            }
            b"SegmentURL" => Rc::get_mut(&mut self.names)?.push(text("media").unwrap_or_default()),
            _ => {}
        }
        Some(())
    }

    /// `None` for subtitles and thumbnails.
    fn content(&self) -> Option<Content> {
        match self.kind.split('/').next() {
            Some("audio") => Some(Content::Sound),
            Some("text" | "image" | "application") => None,
            _ => Some(Content::Main),
        }
    }

    fn time(&self, units: u64) -> Option<Duration> {
        duration(units as f64 / self.timescale.unwrap_or(1) as f64)
    }

    fn count_within_length(&self, units: u64) -> Option<u64> {
        Some(self.length.map_or(1.0, |length| length.as_secs_f64() * self.timescale.unwrap_or(1) as f64 / units as f64))
            .filter(|count| count.is_finite())
            .map(|count| count.ceil() as u64)
    }

    fn segments(&self, is_live: bool, budget: &mut Budget) -> Option<Segments> {
        let (first_number, mut list) = (self.start_number.unwrap_or(1).min(u64::MAX / 2), Vec::new());
        let mut add = |name: &str, duration| {
            let name = join(&self.base, name)?;
            (budget.segments, budget.bytes) = (budget.segments.checked_sub(1)?, budget.bytes.checked_sub(name.len())?);
            append(&mut list, name, duration);
            Some(())
        };
        let units_of = |index: usize| self.timeline.get(index).map(|(_, length)| *length).or(self.segment_duration);
        match &self.template {
            _ if !self.names.is_empty() => {
                for (index, name) in self.names.iter().enumerate() {
                    add(name, units_of(index).map_or(self.length, |units| self.time(units))?)?;
                }
            }
            None => add("", self.length?)?,
            Some(template) if !self.timeline.is_empty() => {
                for (number, &(start, length)) in (first_number..).zip(self.timeline.iter()) {
                    add(&self.fill(template, start)?.name_if_numbered(number), self.time(length)?)?;
                }
            }
            Some(template) => {
                let units = self.segment_duration?;
                let Name::Numbered(pattern) = self.fill(template, 0)? else { return None };
                let pattern = Pattern { duration: self.time(units)?, ..pattern };
                if is_live {
                    return Some(Segments::Numbered(Pattern { prefix: join(&self.base, &pattern.prefix)?, ..pattern }));
                }
                for index in 0..self.length.and(self.count_within_length(units))? {
                    add(&pattern.name(first_number + index), pattern.duration)?;
                }
            }
        }
        Some(Segments::Listed { first_number, list })
    }

    /// Fills in a template such as `$RepresentationID$-$Number%05d$.m4s`, all but its number.
    fn fill(&self, template: &str, time: u64) -> Option<Name> {
        let (mut text, mut number) = (String::new(), None);
        for (index, piece) in template.split('$').enumerate() {
            let (name, format) = piece.split_once("%0").unwrap_or((piece, "1d"));
            let width = || format.strip_suffix('d')?.parse::<usize>().ok().filter(|&width| width <= MAX_WIDTH);
            match name {
                _ if index % 2 == 0 => text.push_str(piece),
                "" => text.push('$'),
                "RepresentationID" => text.push_str(&self.id),
                "Bandwidth" => text.push_str(&format!("{:01$}", self.bandwidth, width()?)),
                "Time" => text.push_str(&format!("{time:00$}", width()?)),
                "Number" if number.is_none() => number = Some((std::mem::take(&mut text), width()?)),
                _ => return None,
            }
            if text.len() > MAX_NAME_BYTES {
                return None;
            }
        }
        Some(match number {
            Some((prefix, width)) => Name::Numbered(Pattern { prefix, width, suffix: text, duration: Duration::ZERO }),
            None => Name::Plain(text),
        })
    }
}

enum Name {
    Plain(String),
    Numbered(Pattern),
}

impl Name {
    fn name_if_numbered(self, number: u64) -> String {
        match self {
            Self::Plain(name) => name,
            Self::Numbered(pattern) => pattern.name(number),
        }
    }
}

fn attribute(element: &BytesStart, name: &str) -> Option<String> {
    let value = element.try_get_attribute(name).ok()??.value;
    Some(unescape(str::from_utf8(&value).ok().filter(|text| text.len() <= MAX_NAME_BYTES)?).ok()?.into_owned())
}

/// Resolves a URL against the base URL, which may itself be relative.
fn join(base: &str, url: &str) -> Option<String> {
    let joined = match url {
        "" => base.to_owned(),
        _ if url.starts_with('/') || url.contains("://") => url.to_owned(),
        _ => format!("{}{url}", &base[..base.rfind('/').map_or(0, |slash| slash + 1)]),
    };
    (joined.len() <= MAX_NAME_BYTES).then_some(joined)
}

/// Reads a duration such as `PT1H2M3.5S`. Years and months have no fixed length, so they must be 0.
fn iso_duration(text: &str) -> Option<Duration> {
    let (date, time) = text.strip_prefix('P').map(|rest| rest.split_once('T').unwrap_or((rest, "")))?;
    let seconds = |part: &str, units: [(char, f64); 3]| -> Option<f64> {
        let term = |term: &str| {
            units.iter().find_map(|&(unit, seconds)| Some(term.strip_suffix(unit)?.parse::<f64>().ok()? * seconds))
        };
        part.split_inclusive(|c: char| c.is_ascii_alphabetic()).map(term).sum()
    };
    duration(
        seconds(date, [('Y', 1e9), ('M', 1e9), ('D', 86_400.0)])?
            + seconds(time, [('H', 3600.0), ('M', 60.0), ('S', 1.0)])?,
    )
}
