//! Checks the framing of an `aws-chunked` body on its way to `s3s`, which decodes it.
//!
//! `s3s` holds each chunk whole in memory, and takes a body that stops between chunks for a complete one. Some
//! libraries send a whole object as one unsigned chunk, so unsigned chunks are cut up as they come. A signed chunk
//! cannot be cut, so its length is limited.

use std::collections::VecDeque;

use bytes::Bytes;
use capstan_proto::limits::MIB;
use s3s::{S3Error, S3Result, s3_error};

const MAX_SIGNED_CHUNK_BYTES: u64 = 16 * MIB as u64;
const MAX_LINE_BYTES: usize = 256;
const LINE_END: Bytes = Bytes::from_static(b"\r\n");

pub(super) struct Chunks {
    is_signed: bool,
    /// How much of the body's stated length no chunk has claimed yet.
    unclaimed_bytes: u64,
    state: State,
    line: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Length,
    Data { left: u64 },
    EndOfData,
    Trailer,
}

impl Chunks {
    pub(super) fn new(is_signed: bool, decoded_bytes: u64) -> Self {
        Self { is_signed, unclaimed_bytes: decoded_bytes, state: State::Length, line: Vec::new() }
    }

    pub(super) fn feed(&mut self, mut input: Bytes, output: &mut VecDeque<Bytes>) -> S3Result {
        while !input.is_empty() {
            match self.state {
                State::Trailer => output.push_back(std::mem::take(&mut input)),
                State::Data { left } => {
                    let data = input.split_to(left.min(input.len() as u64) as usize);
                    let left = left - data.len() as u64;
                    self.state = if left == 0 { State::EndOfData } else { State::Data { left } };
                    if self.is_signed {
                        output.push_back(data);
                    } else {
                        output.extend([format!("{:x}\r\n", data.len()).into(), data, LINE_END]);
                    }
                }
                State::Length | State::EndOfData => {
                    let length = input.iter().position(|&byte| byte == b'\n').map_or(input.len(), |end| end + 1);
                    if self.line.len() + length > MAX_LINE_BYTES {
                        return Err(malformed());
                    }
                    self.line.extend_from_slice(&input.split_to(length));
                    if self.line.ends_with(b"\n") {
                        let line = Bytes::from(std::mem::take(&mut self.line));
                        self.state = self.after(&line)?;
                        if self.is_signed || self.state == State::Trailer {
                            output.push_back(line);
                        }
                    }
                }
            }
        }
        Ok(())
    }

    fn after(&mut self, line: &[u8]) -> S3Result<State> {
        let line = str::from_utf8(line).ok().and_then(|line| line.strip_suffix("\r\n")).ok_or_else(malformed)?;
        if self.state == State::EndOfData {
            return if line.is_empty() { Ok(State::Length) } else { Err(malformed()) };
        }
        let digits = line.split(';').next().filter(|digits| digits.bytes().all(|byte| byte.is_ascii_hexdigit()));
        let length = digits.and_then(|digits| u64::from_str_radix(digits, 16).ok()).ok_or_else(malformed)?;
        if self.is_signed && length > MAX_SIGNED_CHUNK_BYTES {
            return Err(s3_error!(InvalidRequest, "a signed chunk may have at most {MAX_SIGNED_CHUNK_BYTES} bytes"));
        }
        let too_long = || s3_error!(IncompleteBody, "the chunks are longer than x-amz-decoded-content-length");
        self.unclaimed_bytes = self.unclaimed_bytes.checked_sub(length).ok_or_else(too_long)?;
        Ok(if length == 0 { State::Trailer } else { State::Data { left: length } })
    }

    /// Checks, at the end of the body, that the last chunk has come.
    pub(super) fn finish(&self) -> S3Result {
        if self.state == State::Trailer { Ok(()) } else { Err(s3_error!(IncompleteBody, "the last chunk is missing")) }
    }
}

fn malformed() -> S3Error {
    s3_error!(InvalidRequest, "the body's aws-chunked framing is malformed")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pass(is_signed: bool, decoded_bytes: u64, body: &str, step: usize) -> S3Result<String> {
        let (mut chunks, mut output) = (Chunks::new(is_signed, decoded_bytes), VecDeque::new());
        body.as_bytes().chunks(step).try_for_each(|piece| chunks.feed(Bytes::copy_from_slice(piece), &mut output))?;
        chunks.finish()?;
        Ok(String::from_utf8(Vec::from(output).concat()).unwrap())
    }

    #[test]
    fn signed_chunks_pass_unchanged_and_unsigned_ones_are_cut_as_they_come() {
        let signed = "3;chunk-signature=1\r\na\nc\r\n0;chunk-signature=2\r\nx:y\r\n\r\n";
        for step in 1..signed.len() {
            assert_eq!(pass(true, 3, signed, step).unwrap(), signed);
        }
        let cut = pass(false, 6, "6\r\nabcdef\r\n0\r\nx:y\r\n\r\n", 5).unwrap();
        assert_eq!(cut, "2\r\nab\r\n4\r\ncdef\r\n0\r\nx:y\r\n\r\n");
    }

    #[test]
    fn broken_framing_is_refused() {
        let long_line = "0".repeat(300) + "\r\n";
        for bad in
            ["3\r\nabc\r\n", "3\r\nabcd\r\n0\r\n", "+3\r\nabc\r\n0\r\n", "4\r\nabcd\r\n0\r\n", "\r\n", &long_line]
        {
            assert!(pass(false, 3, bad, 2).is_err(), "{bad}");
        }
        let huge = pass(true, 1 << 30, "1000001;chunk-signature=1\r\n", 100).unwrap_err();
        assert!(huge.message().unwrap().contains("at most"));
    }
}
