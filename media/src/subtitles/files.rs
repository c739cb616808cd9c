//! Reads files of subtitles: SubRip, WebVTT, and ASS or SSA.

use super::{Cue, MAX_BYTES, markup, tidy};

const ARROW: &str = "-->";

/// The cues of a file, in order. Its format is told by its content, since files are often misnamed. What cannot be
/// understood is passed over.
pub fn parse(file: &str) -> Vec<Cue> {
    let file = file.trim_start_matches('\u{FEFF}').trim_start().replace("\r\n", "\n").replace('\r', "\n");
    let mut room = MAX_BYTES;
    let fits = |cue: &Cue| room.checked_sub(cue.size()).map(|left| room = left).is_some();
    tidy(if file.starts_with('[') {
        events(&file).take_while(fits).collect()
    } else {
        timed_blocks(&file).take_while(fits).collect()
    })
}

/// SubRip and WebVTT both have a line of times, and then the text up to a blank line.
fn timed_blocks(file: &str) -> impl Iterator<Item = Cue> {
    let (is_webvtt, mut lines) = (file.starts_with("WEBVTT"), file.lines().map(str::trim).peekable());
    let timing = |line| {
        let (start, rest) = str::split_once(line, ARROW)?;
        let (end, settings) = rest.trim_start().split_once([' ', '\t']).unwrap_or((rest, ""));
        Some((time_ms(start)?..time_ms(end)?, settings))
    };
    let blocks = std::iter::from_fn(move || {
        let ((times_ms, settings), mut text) = (lines.find_map(timing)?, String::new());
        while let Some(line) = lines.next_if(|line| !line.is_empty() && timing(line).is_none()) {
            // Where the blank line is missing, the next cue's number follows the text.
            if line.parse::<u32>().is_err() || lines.peek().is_none_or(|next| timing(next).is_none()) {
                text.extend([line, "\n"]);
            }
        }
        Some(Cue::new(
            times_ms,
            if is_webvtt { markup::from_webvtt(&text, settings) } else { markup::from_subrip(&text) },
        ))
    });
    blocks.flatten()
}

/// The lines of dialogue in ASS. The last `Format` line names their fields, of which the text is always the last.
fn events(file: &str) -> impl Iterator<Item = Cue> {
    const MAX_FIELDS: usize = 32;
    let (mut start_at, mut end_at, mut text_at) = (1, 2, 9);
    file.lines().filter_map(move |line| {
        let (kind, fields) = line.trim_start().split_once(':')?;
        if kind == "Format" {
            let at =
                |name: &str| fields.split(',').take(MAX_FIELDS).position(|it| it.trim().eq_ignore_ascii_case(name));
            (start_at, end_at, text_at) = (at("start")?, at("end")?, at("text")?);
        }
        let fields: Vec<_> = (kind == "Dialogue").then(|| fields.splitn(text_at + 1, ',').collect())?;
        let times_ms = time_ms(fields.get(start_at)?)?..time_ms(fields.get(end_at)?)?;
        Cue::new(times_ms, markup::from_ass(fields.get(text_at)?))
    })
}

/// Reads a time such as `01:02:03,500` or `2:03.5`.
fn time_ms(text: &str) -> Option<u64> {
    let (whole, fraction) = text.trim().split_once(['.', ',']).unwrap_or((text.trim(), "0"));
    let number = |digits: &str| digits.parse::<u32>().ok().map(u64::from);
    let parts = Some(whole.split(':')).filter(|parts| (2..=3).contains(&parts.clone().count()));
    let seconds = parts?.try_fold(0, |sum, part| Some(60 * sum + number(part)?))?;
    let digits = fraction.get(..fraction.len().min(3))?;
    Some(1000 * seconds + number(digits)? * 10_u64.pow(3 - digits.len() as u32))
}
