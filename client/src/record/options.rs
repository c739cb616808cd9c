//! The choices that a caller has in recording.

use std::{collections::BTreeMap, fmt};

use capstan_proto::{
    units::BitRate,
    v1::{self, begin_recording_request::Predecessor},
};

use crate::{Error, Result, content_type::content_type_for};

/// How to record.
#[derive(Clone)]
#[must_use]
pub struct RecordOptions {
    bit_rate: BitRate,
    content_type: Option<String>,
    copies: Option<f64>,
    metadata: BTreeMap<String, String>,
    must_match_metadata: bool,
    pub(super) follows: Option<v1::WriterName>,
}

impl RecordOptions {
    /// Reserves room for a feed of this rate, which should be the highest that it keeps up for more than a few seconds.
    pub fn new(bit_rate: BitRate) -> Self {
        Self {
            bit_rate,
            content_type: None,
            copies: None,
            metadata: BTreeMap::new(),
            must_match_metadata: false,
            follows: None,
        }
    }

    /// The media type of a new object. By default it follows from the key's extension.
    pub fn content_type(self, content_type: impl Into<String>) -> Self {
        Self { content_type: Some(content_type.into()), ..self }
    }

    /// Copies of each block of a new object, as in [`PutOptions::copies`](crate::PutOptions::copies).
    pub fn copies(self, copies: impl Into<f64>) -> Self {
        Self { copies: Some(copies.into()), ..self }
    }

    /// For gateways: a new object's metadata, and whether a recording must have it to be appended to. It is not stable.
    #[doc(hidden)]
    pub fn metadata(self, metadata: BTreeMap<String, String>, must_match_metadata: bool) -> Self {
        Self { metadata, must_match_metadata, ..self }
    }

    pub(super) fn request(self, bucket: &str, key: &str) -> Result<v1::BeginRecordingRequest> {
        if self.copies.is_some_and(|copies| copies.is_nan() || copies < 1.0) {
            return Err(Error::Invalid("an object needs at least one copy".to_owned()));
        }
        let content_type = self.content_type.unwrap_or_else(|| content_type_for(key).to_owned());
        Ok(v1::BeginRecordingRequest {
            bucket: bucket.to_owned(),
            key: key.to_owned(),
            bits_per_second: self.bit_rate.bits_per_second(),
            copies: self.copies.unwrap_or_default(),
            description: Some(v1::Description { content_type, metadata: self.metadata, ..Default::default() }),
            must_match_metadata: self.must_match_metadata,
            predecessor: self.follows.map(Predecessor::Follows),
            ..Default::default()
        })
    }
}

impl fmt::Debug for RecordOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RecordOptions")
            .field("bit_rate", &self.bit_rate)
            .field("content_type", &self.content_type)
            .field("copies", &self.copies)
            .finish_non_exhaustive()
    }
}
