//! The details that go with a commit: the object's description, its digests, and a condition on the object that it
//! replaces.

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

/// The values of tags, by name.
pub type Tags = BTreeMap<String, String>;

/// What the uploader states about an object.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Description {
    /// If this is `None`, the type follows from the key's extension.
    pub content_type: Option<String>,
    /// The headers to serve the object with: at most 8 KiB.
    pub metadata: Fields,
    /// Whether anyone may read the object.
    pub public: bool,
    /// Only for a new object, in a bucket that has locks enabled.
    pub lock: Option<v1::ObjectLock>,
    /// The tags of a new object. Replacing a description leaves the tags as they are.
    pub tags: Tags,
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
        Ok(v1::Description {
            content_type,
            metadata: self.metadata,
            public: self.public,
            lock: self.lock,
            tags: self.tags,
        })
    }
}

/// The ETag and checksums that the caller has worked out from the bytes, which are stored as given. The ETag has no
/// quotes, and if it is empty the version's id is used. The checksums may have at most 512 bytes.
pub type Digests = v1::Digests;

/// What must be true of a key at the moment of a change. Otherwise the change fails with `PreconditionFailed`, or with
/// `NoSuchObject` if the condition needs an object and there is none.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Condition {
    #[default]
    Always,
    /// The key has no object.
    Absent,
    /// The key has an object.
    Present,
    /// The key has an object with this ETag, given without quotes.
    Matches(String),
}

impl Condition {
    pub(super) fn into_wire(self) -> Option<v1::Condition> {
        let test = match self {
            Self::Always => return None,
            Self::Absent => Test::Exists(false),
            Self::Present => Test::Exists(true),
            // A malformed ETag must fail the condition, not the request. It is sent as the empty one, which no object
            // has.
            Self::Matches(etag) => Test::Etag(if names::check_etag(&etag).is_ok() { etag } else { String::new() }),
        };
        Some(v1::Condition { test: Some(test) })
    }
}
