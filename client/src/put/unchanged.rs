//! Whether a file stayed the same while it was read. If it did not, the bytes that were read may be of no version that
//! ever existed, so they must not replace an object.

use std::{
    fs::{self, File, Metadata},
    io::{self, Seek},
    os::unix::fs::MetadataExt,
    path::Path,
};

use capstan_proto::checksum::crc32c_of;

/// Fails if the file has changed. `before` is its metadata from before the first read, and `checksum` is the CRC32C of
/// all that was read.
pub(super) fn check(path: &Path, file: &File, before: &Metadata, checksum: u32) -> io::Result<()> {
    let after = file.metadata()?;
    let times =
        |metadata: &Metadata| (metadata.mtime(), metadata.mtime_nsec(), metadata.ctime(), metadata.ctime_nsec());
    let change = if after.len() != before.len() {
        let verb = if after.len() > before.len() { "grew" } else { "shrank" };
        format!("{verb} from {} to {} bytes", before.len(), after.len())
    } else if fs::metadata(path).is_ok_and(|now| now.ino() != before.ino()) {
        "was replaced".to_owned()
    // The times also move when a file is only touched, renamed or given other permissions, so its bytes decide.
    } else if times(&after) != times(before) && checksum_of(file)? != checksum {
        "was rewritten".to_owned()
    } else {
        return Ok(());
    };
    let advice = "store it again once nothing is writing to it";
    Err(io::Error::other(format!("it changed while it was being read (it {change}), so it is not stored; {advice}")))
}

fn checksum_of(mut file: &File) -> io::Result<u32> {
    file.rewind()?;
    crc32c_of(file, |_| {})
}
