//! Cuts a `multipart/form-data` body (RFC 7578) into its fields as it arrives, and holds on to very little of it.

use bytes::{Buf, Bytes, BytesMut};
use memchr::memmem::{self, Finder};
use s3s::{S3Error, S3Result, s3_error};

/// RFC 2046 sets this limit.
const MAX_BOUNDARY_BYTES: usize = 70;
const MAX_HEAD_BYTES: usize = 8192;

#[derive(Debug, PartialEq)]
pub(super) enum Event {
    /// A field begins, so any earlier one is whole.
    Field {
        name: String,
        file_name: Option<String>,
    },
    /// More of the current field's value, or of the preamble if no field has begun.
    Data(Bytes),
    End,
}

#[derive(Clone, Copy)]
enum State {
    InValue,
    AfterDelimiter,
    Ended,
}

pub(super) struct Parser {
    delimiter: Finder<'static>,
    buffer: BytesMut,
    state: State,
    fed_bytes: u64,
}

impl Parser {
    pub(super) fn new(content_type: &str) -> S3Result<Self> {
        let boundary = parameter(content_type, "boundary").filter(|it| (1..=MAX_BOUNDARY_BYTES).contains(&it.len()));
        let boundary = boundary.ok_or_else(|| malformed("its Content-Type has no valid boundary"))?;
        let delimiter = Finder::new(format!("\r\n--{boundary}").as_bytes()).into_owned();
        // The first delimiter need not follow a line break. Supplying one makes it like the others.
        Ok(Self { delimiter, buffer: BytesMut::from("\r\n"), state: State::InValue, fed_bytes: 0 })
    }

    pub(super) fn feed(&mut self, data: &[u8]) {
        self.fed_bytes += data.len() as u64;
        self.buffer.extend_from_slice(data);
    }

    /// How much of the body the events so far have covered.
    pub(super) fn parsed_bytes(&self) -> u64 {
        self.fed_bytes.saturating_sub(self.buffer.len() as u64)
    }

    /// The next event, or `None` if the parser must be fed first.
    pub(super) fn next(&mut self) -> S3Result<Option<Event>> {
        match self.state {
            State::Ended => Ok(Some(Event::End)),
            State::InValue => {
                let delimiter_bytes = self.delimiter.needle().len();
                let found = self.delimiter.find(&self.buffer);
                if found == Some(0) {
                    self.buffer.advance(delimiter_bytes);
                    self.state = State::AfterDelimiter;
                    return self.next();
                }
                // The end of the buffer is held back, since it may be the start of a delimiter.
                let length = found.unwrap_or(self.buffer.len().saturating_sub(delimiter_bytes - 1));
                Ok((length > 0).then(|| Event::Data(self.buffer.split_to(length).freeze())))
            }
            State::AfterDelimiter if self.buffer.starts_with(b"--") => {
                self.state = State::Ended;
                self.next()
            }
            State::AfterDelimiter => {
                match memmem::find(&self.buffer[..self.buffer.len().min(MAX_HEAD_BYTES)], b"\r\n\r\n") {
                    Some(length) => {
                        self.state = State::InValue;
                        field(&self.buffer.split_to(length + 4)).map(Some)
                    }
                    None if self.buffer.len() >= MAX_HEAD_BYTES => Err(malformed("a field's headers are too long")),
                    None => Ok(None),
                }
            }
        }
    }
}

/// Reads a field's headers, which begin with the rest of the delimiter's line.
fn field(head: &[u8]) -> S3Result<Event> {
    let mut lines = str::from_utf8(head).map_err(|_| malformed("a field's headers are not UTF-8"))?.split("\r\n");
    if lines.next().is_some_and(|padding| !padding.trim_matches([' ', '\t']).is_empty()) {
        return Err(malformed("a value contains the boundary"));
    }
    let mut disposition = "";
    for (name, value) in lines.filter_map(|line| line.split_once(':')) {
        match (name.to_ascii_lowercase().as_str(), value.trim().to_ascii_lowercase().as_str()) {
            ("content-disposition", _) => disposition = value,
            // To store the value as it came would store other bytes than the sender meant.
            ("content-transfer-encoding", coding) if !["binary", "8bit", "7bit"].contains(&coding) => {
                return Err(malformed("a field has a Content-Transfer-Encoding"));
            }
            _ => {}
        }
    }
    let name = parameter(disposition, "name").ok_or_else(|| malformed("a field has no name"))?;
    Ok(Event::Field { name: name.to_ascii_lowercase(), file_name: parameter(disposition, "filename") })
}

/// Finds a parameter in a header such as `form-data; name="file"; filename="a;b.mp4"`.
fn parameter(header: &str, wanted: &str) -> Option<String> {
    let mut rest = header;
    loop {
        let (name, value);
        (name, rest) = rest.split_once(';')?.1.split_once('=')?;
        (value, rest) = match rest.trim_start().strip_prefix('"') {
            Some(quoted) => {
                // Some libraries escape a quote with a backslash. Any other backslash is part of a Windows path.
                let end = quoted.match_indices('"').map(|(at, _)| at).find(|&at| !quoted[..at].ends_with('\\'))?;
                (quoted[..end].replace("\\\"", "\""), &quoted[end..])
            }
            None => {
                let (token, rest) = rest.split_at(rest.find(';').unwrap_or(rest.len()));
                (token.trim().to_owned(), rest)
            }
        };
        if name.trim().eq_ignore_ascii_case(wanted) {
            return Some(value);
        }
    }
}

pub(super) fn malformed(cause: &str) -> S3Error {
    s3_error!(MalformedPOSTRequest, "the form is not valid multipart/form-data: {cause}")
}
