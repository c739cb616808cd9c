//! Recognises what desktops, file systems and interrupted downloads leave in folders. A sync does not copy it.

use capstan_proto::checksum::crc32c;

const NAMES: [&str; 16] = [
    // macOS
    ".DS_Store",
    ".AppleDouble",
    ".DocumentRevisions-V100",
    ".fseventsd",
    ".localized",
    ".Spotlight-V100",
    ".TemporaryItems",
    ".Trashes",
    "Icon\r",
    // Windows
    "$RECYCLE.BIN",
    "desktop.ini",
    "ehthumbs.db",
    "System Volume Information",
    "Thumbs.db",
    // Linux and Synology
    "lost+found",
    "@eaDir",
];
/// A Mac keeps a file's attributes in `._NAME`, and a Linux desktop its wastebasket in `.Trash-UID`.
const PREFIXES: [&str; 2] = ["._", ".Trash-"];

pub(super) fn is_litter(name: &str) -> bool {
    NAMES.iter().any(|litter| litter.eq_ignore_ascii_case(name))
        || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
        || between_affixes(name).is_some()
}

/// The name that a download has until it is whole. A later run finds it again, unless the object has been replaced.
pub(super) fn partial_name(name: &str, version: u64) -> String {
    format!(".capstan-{:08x}-{version:016x}.part", crc32c(name.as_bytes()))
}

/// Whether [`partial_name`] made this name. The temporary file of a `get` of one object has no hyphen in the middle.
pub(super) fn is_partial_name(name: &str) -> bool {
    between_affixes(name).and_then(|middle| middle.split_once('-')).is_some_and(|(a, b)| (a.len(), b.len()) == (8, 16))
}

fn between_affixes(name: &str) -> Option<&str> {
    name.strip_prefix(".capstan-")?.strip_suffix(".part")
}
