//! What an object's bytes and name say about how it plays.

use std::io::{Read, Seek};

use capstan_proto::v1::MediaRate;

pub(crate) fn probe(_source: &mut (impl Read + Seek + Send), _size: u64) -> Option<MediaRate> {
    None
}

pub(crate) fn content_type_for(key: &str) -> &'static str {
    mime_guess::from_path(key).first_raw().unwrap_or("application/octet-stream")
}
