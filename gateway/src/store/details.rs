//! What a commit says of an object, and what it asks of the one that it replaces.

use capstan_client::{
    Result,
    internal::{self, content_type_for},
};
use std::collections::BTreeMap;

use capstan_proto::{
    limits::MAX_METADATA_BYTES,
    names,
    v1::{self, condition::Test},
};

/// Values by name, both fit for an HTTP header, with the names in lower case.
pub type Fields = BTreeMap<String, String>;

/// What is said of an object.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Description {
    /// By default it follows from the key's extension.
    pub content_type: Option<String>,
    /// The headers to serve it with: at most 8 KiB.
    pub metadata: Fields,
    /// Anyone may read it.
    pub public: bool,
}

impl Description {
    /// Fails as a commit would, so that a request can be refused before its body is read.
    pub fn check(&self) -> Result<()> {
        self.content_type.as_deref().map_or(Ok(()), names::check_content_type).map_err(internal::error)?;
        names::check_fields("metadata", &self.metadata, MAX_METADATA_BYTES).map_err(internal::error)
    }

    pub(super) fn for_key(self, key: &str) -> Result<v1::Description> {
        self.check()?;
        let content_type = self.content_type.unwrap_or_else(|| content_type_for(key).to_string());
        Ok(v1::Description { content_type, metadata: self.metadata, public: self.public })
    }
}

/// What the caller has worked out from the bytes. It is stored as given.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Digests {
    /// Without quotes; by default the version id.
    pub etag: Option<String>,
    /// At most 512 bytes.
    pub checksums: Fields,
}

impl Digests {
    pub(super) fn into_wire(self) -> Option<v1::Digests> {
        Some(v1::Digests { etag: self.etag.unwrap_or_default(), checksums: self.checksums })
    }
}

/// What must hold of a key at the moment of a change, which else fails with `PreconditionFailed`, or with
/// `NoSuchObject` if an object is asked for and there is none.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Condition {
    /// Nothing.
    #[default]
    Always,
    /// It has no object.
    Absent,
    /// It has an object.
    Present,
    /// It has an object with this ETag, given without quotes.
    Matches(String),
}

impl Condition {
    pub(super) fn into_wire(self) -> Option<v1::Condition> {
        let test = match self {
            Self::Always => return None,
            Self::Absent => Test::Exists(false),
            Self::Present => Test::Exists(true),
            // No object has an empty ETag, or one that fails the check.
            Self::Matches(etag) => Test::Etag(if names::check_etag(&etag).is_ok() { etag } else { String::new() }),
        };
        Some(v1::Condition { test: Some(test) })
    }
}
