//! The name of one of a key's versions.

use std::{fmt, str::FromStr};

use capstan_proto::names::excerpt;

use crate::Error;

/// Names one of a key's versions, as S3's version id does. It prints as 16 hexadecimal digits, or as `null` for a
/// version that was stored while its bucket kept no old versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct VersionId(#[doc(hidden)] pub u64);

impl VersionId {
    /// The id of a version that was stored while its bucket kept no old versions.
    pub const NULL: Self = Self(0);
}

impl fmt::Display for VersionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::NULL { f.pad("null") } else { f.pad(&format!("{:016x}", self.0)) }
    }
}

impl FromStr for VersionId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let id = if text == "null" { Some(Self::NULL) } else { u64::from_str_radix(text, 16).ok().map(Self) };
        id.filter(|id| id.to_string() == text).ok_or_else(|| {
            Error::Invalid(format!("{} is not a version's id, which is 16 hexadecimal digits or null", excerpt(text)))
        })
    }
}
