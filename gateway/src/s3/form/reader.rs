//! Reads a form from a request's body: first the fields, which are kept, and then the file, which is passed on.

use std::{collections::BTreeMap, ops::RangeInclusive};

use bytes::Bytes;
use capstan_proto::names::excerpt;
use futures::{StreamExt, stream};
use http::StatusCode;
use s3s::{S3Error, S3Result, s3_error};

use super::{
    fields::{Fields, has_effect},
    parser::{Event, Parser, malformed},
};
use crate::{
    s3::{errors::custom, verifier::Source},
    upload_body::Unread,
};

/// The limit on everything in a form but its file. Anyone can make the gateway hold this much, since the signature is
/// among the fields.
pub(super) const MAX_FIELDS_BYTES: u64 = 64 * 1024;

pub(super) struct Reader {
    body: Unread,
    parser: Parser,
    file_bytes: u64,
}

impl Reader {
    pub(super) fn new(body: Unread, content_type: &str) -> S3Result<Self> {
        Ok(Self { body, parser: Parser::new(content_type)?, file_bytes: 0 })
    }

    async fn next(&mut self) -> S3Result<Event> {
        loop {
            if let Some(event) = self.parser.next()? {
                return Ok(event);
            }
            self.parser.feed(&self.body.next().await?.ok_or_else(|| malformed("it ends before its last boundary"))?);
        }
    }

    async fn next_outside_file(&mut self) -> S3Result<Event> {
        let event = self.next().await?;
        if self.parser.parsed_bytes() - self.file_bytes > MAX_FIELDS_BYTES {
            let message = format!("a form may have at most {MAX_FIELDS_BYTES} bytes besides its field named file");
            return Err(custom("MaxPostPreDataLengthExceededError", StatusCode::BAD_REQUEST, message));
        }
        Ok(event)
    }

    /// Reads up to the first byte of the file.
    pub(super) async fn fields(&mut self) -> S3Result<Fields> {
        let (mut values, mut current) = (BTreeMap::<String, Vec<u8>>::new(), None);
        loop {
            match self.next_outside_file().await? {
                Event::Field { name, file_name } if name == "file" => {
                    return Fields::new(values, file_name.as_deref().unwrap_or_default());
                }
                Event::Field { name, .. } if values.contains_key(&name) => {
                    return Err(s3_error!(InvalidArgument, "the field {} is given twice", excerpt(&name)));
                }
                Event::Field { name, .. } => {
                    values.insert(name.clone(), Vec::new());
                    current = Some(name);
                }
                Event::Data(data) => {
                    if let Some(value) = current.as_ref().and_then(|name| values.get_mut(name)) {
                        value.extend_from_slice(&data);
                    }
                }
                Event::End => return Err(needs_one_file()),
            }
        }
    }

    /// The file's bytes. They end without an error only if the whole form has arrived, and the file's length is one of
    /// `lengths`.
    pub(super) fn file(self, lengths: RangeInclusive<u64>) -> Source {
        let next = |(mut reader, lengths): (Self, RangeInclusive<u64>)| async move {
            Ok(reader.next_of_file(&lengths).await?.map(|data| (data, (reader, lengths))))
        };
        stream::try_unfold((self, lengths), next).boxed()
    }

    async fn next_of_file(&mut self, lengths: &RangeInclusive<u64>) -> S3Result<Option<Bytes>> {
        let mut event = self.next().await?;
        if let Event::Data(data) = event {
            self.file_bytes += data.len() as u64;
            return if self.file_bytes > *lengths.end() { Err(too_large(lengths)) } else { Ok(Some(data)) };
        }
        if self.file_bytes < *lengths.start() {
            return Err(s3_error!(EntityTooSmall, "the policy asks for at least {} bytes", lengths.start()));
        }
        // A page may put its button after the file. But a field that should have had an effect comes too late there.
        loop {
            match event {
                Event::End => return Ok(None),
                Event::Field { name, .. } if name == "file" => return Err(needs_one_file()),
                Event::Field { name, .. } if has_effect(&name) => {
                    return Err(s3_error!(InvalidArgument, "the field {} must come before the file", excerpt(&name)));
                }
                Event::Field { .. } | Event::Data(_) => event = self.next_outside_file().await?,
            }
        }
    }
}

pub(super) fn too_large(lengths: &RangeInclusive<u64>) -> S3Error {
    s3_error!(EntityTooLarge, "the policy allows at most {} bytes", lengths.end())
}

fn needs_one_file() -> S3Error {
    s3_error!(IncorrectNumberOfFilesInPostRequest, "a form must have exactly one field named file")
}
