//! Prints everything that people and scripts read. Control characters are escaped here, so that no object's name can
//! send commands to a terminal.

use std::{
    fmt::{Display, Write as _},
    io::{self, Write},
    path::Path,
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, SystemTime},
};

use anyhow::{Result, anyhow};
pub(crate) use capstan_client::internal::counted;
use clap::Args;
use futures::{Stream, TryStreamExt};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Value, json};

use crate::exit::Stop;

/// What a table shows for a value that is absent.
pub(crate) const ABSENT: &str = "-";
pub(crate) const INVITATION_PREFIX: &str = "capstan1-";

static NOTES_ARE_JSON: AtomicBool = AtomicBool::new(false);

#[derive(Args, Clone, Copy)]
pub(crate) struct Format {
    /// Report in JSON
    #[arg(long, display_order = 99)]
    pub(crate) json: bool,
}

impl Format {
    /// Prints the JSON if `--json` was given, and otherwise the lines of text.
    pub(crate) fn print(self, json: Value, text: impl IntoIterator<Item = String>) -> Result<()> {
        if self.json { line(json) } else { text.into_iter().try_for_each(line) }
    }

    /// Prints each item as it arrives, since a bucket may hold millions. In JSON they make one array.
    pub(crate) async fn print_each<T>(
        self,
        mut items: impl Stream<Item = capstan_client::Result<T>> + Unpin,
        to_json: impl Fn(&T) -> Value,
        to_text: impl Fn(&T) -> String,
    ) -> Result<()> {
        let mut opening = '[';
        while let Some(item) = items.try_next().await? {
            let separator = std::mem::replace(&mut opening, ',');
            line(if self.json { format!("{separator}{}", to_json(&item)) } else { to_text(&item) })?;
        }
        if self.json { line(if opening == '[' { "[]" } else { "]" }) } else { Ok(()) }
    }
}

/// Prints one line on stdout.
pub(crate) fn line(text: impl Display) -> Result<()> {
    io::stdout().write_all(safe_line(text).as_bytes()).map_err(|error| write_failed(error, "the output"))
}

/// Prints one line on stderr, if anybody is there to read it.
pub(crate) fn note(text: impl Display) {
    let _ = io::stderr().write_all(safe_line(as_log_record(text.to_string())).as_bytes());
}

/// A server that logs in JSON must write nothing else to stderr, so its notes become log records too.
pub(crate) fn write_notes_as_json(is_json: bool) {
    NOTES_ARE_JSON.store(is_json, Ordering::Relaxed);
}

/// Wraps a line for stderr in a JSON log record, if the logs are JSON. No log filter applies, since the line may be the
/// error with which the process exits.
fn as_log_record(line: String) -> String {
    if !NOTES_ARE_JSON.load(Ordering::Relaxed) {
        return line;
    }
    let (level, message) = match line.split_once(": ") {
        Some(("error", message)) => ("ERROR", message),
        Some(("warning", message)) => ("WARN", message),
        Some(("note", message)) => ("INFO", message),
        _ => ("INFO", line.as_str()),
    };
    let timestamp = humantime::format_rfc3339_micros(SystemTime::now()).to_string();
    json!({ "timestamp": timestamp, "level": level, "message": message, "target": "capstan" }).to_string()
}

/// Redacts invitations. One that was pasted in the wrong place would otherwise be quoted by the error, into a log.
pub(crate) fn without_invitations(text: &str) -> String {
    let mut pieces = text.split(INVITATION_PREFIX);
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |text, piece| {
        let rest = piece.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || "-_".contains(c));
        // Short matches are kept, because a host may be named capstan1-a.
        let is_long = piece.len() - rest.len() > 24;
        text + INVITATION_PREFIX + if is_long { "…" } else { "" } + if is_long { rest } else { piece }
    })
}

pub(crate) fn write_failed(error: io::Error, target: impl Display) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Stop::OutputClosed.into(),
        _ => anyhow!("cannot write {target}: {error}"),
    }
}

/// Escapes control characters, and those that reorder or break a line, in a way that suits JSON too.
fn safe_line(text: impl Display) -> String {
    let mut line = String::new();
    for c in text.to_string().chars() {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            let _ = write!(line, "\\u{:04x}", u32::from(c));
        } else {
            line.push(c);
        }
    }
    line + "\n"
}

/// Formats rows as lines with aligned columns.
pub(crate) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Vec<String> {
    let rows: Vec<_> = rows.into_iter().collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let join = |row: &[String; N]| -> String {
        let padding = |cell: &String, width: usize| " ".repeat(width + 2 - cell.chars().count());
        row.iter().zip(widths).map(|(cell, width)| cell.clone() + &padding(cell, width)).collect()
    };
    rows.iter().map(|row| join(row).trim_end().to_owned()).collect()
}

/// A [`table`] under a row of headings.
pub(crate) fn headed_table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<String> {
    table([headings.map(String::from)].into_iter().chain(rows))
}

/// A bar on stderr, drawn only on a terminal, that vanishes when dropped.
pub(crate) fn progress(total_bytes: Option<u64>) -> ProgressBar {
    let (bar, template) = match total_bytes {
        Some(total) => (ProgressBar::new(total), "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left"),
        None => (ProgressBar::no_length(), "{spinner} {bytes}, {bytes_per_sec}"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are well formed");
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

/// Like [`progress`], for counting things whose number is not known beforehand.
pub(crate) fn counter(what: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {human_pos} {msg}").expect("the template is well formed");
    ProgressBar::no_length().with_style(style).with_message(what).with_finish(ProgressFinish::AndClear)
}

/// Asks a question on stderr, and waits for a line on stdin. Anything but yes is no.
pub(crate) async fn confirm(question: impl Display) -> Result<bool> {
    io::stderr().write_all(format!("{} [y/N] ", safe_line(question).trim_end()).as_bytes())?;
    let answer = tokio::task::spawn_blocking(|| io::stdin().lines().next().transpose()).await??;
    Ok(answer.is_some_and(|answer| ["y", "yes"].contains(&answer.trim().to_lowercase().as_str())))
}

/// A 64-bit id as text, since JSON's numbers cannot hold one.
pub(crate) fn hex(id: u64) -> String {
    format!("{id:016x}")
}

pub(crate) fn date(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

/// A running time such as `1:32:05`.
pub(crate) fn clock(time: Duration) -> String {
    let seconds = time.as_secs_f64().round() as u64;
    format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

/// Quotes a path or an address, if necessary, so that it stays one word when it is pasted into a shell.
pub(crate) fn shell_word(word: impl AsRef<Path>) -> String {
    let word = word.as_ref().to_string_lossy();
    let is_plain = word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-:".contains(&byte));
    if is_plain { word.into_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

pub(crate) fn or_absent(value: Option<impl Display>) -> String {
    value.map_or_else(|| ABSENT.to_owned(), |value| value.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaped_json_means_the_same() {
        let name = "a\u{1b}[2J\u{9b}\u{7f}\n\u{202e}映画";
        let line = safe_line(Value::from(name));
        assert!(line.trim_end().chars().all(|c| c.is_ascii_graphic() || "映画".contains(c)), "{line:?}");
        assert_eq!(serde_json::from_str::<String>(&line).unwrap(), name);
    }

    #[test]
    fn columns_line_up() {
        let rows = [["é", "x"].map(String::from), ["long", ""].map(String::from)];
        assert_eq!(headed_table(["A", "B"], rows), ["A     B", "é     x", "long"]);
    }
}
