//! Which releases can work together. Every call states the protocols that its sender speaks, and a server refuses a
//! caller with which it has none in common.

use std::{collections::BTreeMap, fmt, ops::RangeInclusive};

use crate::{
    failure::Failure,
    v1::{Reason, Version},
};

/// This release.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");
/// The newest protocol that this release speaks. It rises when members must behave differently towards each other.
pub const PROTOCOL: u32 = 2;
/// The oldest protocol that this release still speaks.
pub const OLDEST_PROTOCOL: u32 = 1;

/// The header that holds `OLDEST-NEWEST`. A call without it is taken to speak the oldest protocol.
pub const HEADER: &str = "capstan-protocol";

const MAX_RELEASE_BYTES: usize = 64;

impl Version {
    /// The version of this release.
    pub fn own() -> Self {
        Self { release: RELEASE.to_owned(), protocol: PROTOCOL }
    }

    /// Sanitizes the version that a member reported. A member that reports none has protocol 0.
    pub fn as_stated(stated: Option<Self>) -> Self {
        let Self { release, protocol } = stated.unwrap_or_default();
        let is_fit = (1..=MAX_RELEASE_BYTES).contains(&release.len()) && release.bytes().all(|b| b.is_ascii_graphic());
        Self { release: if is_fit { release } else { "unknown".to_owned() }, protocol }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (protocol {})", self.release, self.protocol)
    }
}

/// Describes which members run which release, or returns `None` if all run the same. Name each member like `node NAME
/// at HOST:PORT`.
pub fn disagreement<'a>(members: impl IntoIterator<Item = (String, &'a Version)>) -> Option<String> {
    let mut groups = BTreeMap::new();
    for (name, version) in members {
        groups.entry((version.protocol, &version.release)).or_insert((version, name, 0)).2 += 1;
    }
    let describe = |(version, first, count): &(&Version, String, usize)| match count {
        1 => format!("{version} on the {first}"),
        _ => format!("{version} on the {first} and {} more", count - 1),
    };
    let groups: Vec<_> = groups.values().map(describe).collect();
    (groups.len() > 1).then(|| format!("Members run different releases: {}.", groups.join("; ")))
}

/// The value of [`HEADER`] that this release sends.
pub fn stated() -> String {
    format!("{OLDEST_PROTOCOL}-{PROTOCOL}")
}

/// Refuses a caller whose [`HEADER`] names no protocol that this release speaks.
pub fn check(stated: &[u8]) -> Result<(), Failure> {
    compare(stated, OLDEST_PROTOCOL..=PROTOCOL)
}

fn compare(stated: &[u8], ours: RangeInclusive<u32>) -> Result<(), Failure> {
    let parse = || {
        let (oldest, newest) = str::from_utf8(stated).ok()?.split_once('-')?;
        Some((oldest.parse::<u32>().ok()?, newest.parse::<u32>().ok()?))
    };
    let (oldest, newest) = parse().ok_or_else(|| Failure::invalid(format!("{HEADER} must be like 1-2")))?;
    let behind = match ours.clone().into_inner() {
        (_, ours) if ours < oldest => "server",
        (ours, _) if newest < ours => "caller",
        _ => return Ok(()),
    };
    let message = format!(
        "the server is Capstan {RELEASE} and speaks protocols {} to {}, but the caller speaks {oldest} to {newest}; \
         upgrade the {behind}",
        ours.start(),
        ours.end()
    );
    Err(Failure::new(Reason::Incompatible, message))
}

/// Whether a server's answer means that its release has no such call.
///
/// Release 0.1.0 checks rights first, and keeps every call that it does not know for administrators. So it tells all
/// other callers that they may not make the call. Use this only for calls that the caller has the right to make.
#[cfg(feature = "grpc")]
pub fn lacks_call(status: &tonic::Status) -> bool {
    match status.code() {
        tonic::Code::Unimplemented => true,
        tonic::Code::PermissionDenied => status.message().contains("credentials may not call"),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn releases_work_together_if_they_share_a_protocol() {
        for stated in ["1-3", "3-3", "4-9", "1-9"] {
            assert_eq!(compare(stated.as_bytes(), 3..=4), Ok(()), "{stated}");
        }
        for (stated, complaint) in [("1-2", "upgrade the caller"), ("5-6", "upgrade the server"), ("4", "like 1-2")] {
            assert!(compare(stated.as_bytes(), 3..=4).unwrap_err().message.contains(complaint), "{stated}");
        }
    }
}
