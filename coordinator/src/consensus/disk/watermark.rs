//! The watermark is a small file outside the log that records how much of the log has been synced.
//!
//! A log cannot show by itself that its end is missing. The watermark is overwritten after each sync of the log, and is
//! not synced itself. So it costs no wait, and although a power cut may leave it behind the log, it is never ahead.

use std::{
    fs::{self, File, OpenOptions},
    io,
    os::unix::fs::FileExt,
    path::Path,
};

use capstan_proto::checksum::crc32c;

pub(super) const FILE_NAME: &str = "watermark";
const VERSION: u64 = 1;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Watermark {
    /// The number of writes that the log has ever taken. Unlike an index, it counts votes too, and never falls.
    pub(super) writes: u64,
    /// The last entry's index, and the number of the file that held it. They are used only to explain a loss.
    pub(super) last_index: u64,
    pub(super) file_number: u64,
}

impl Watermark {
    /// Reads the watermark. A missing or damaged file gives the default, which every log satisfies.
    pub(super) fn read(dir: &Path) -> Self {
        let decode = |bytes: Vec<u8>| {
            let &[_, writes, last_index, file_number] = bytes.as_chunks().0 else { return None };
            let [writes, last_index, file_number] = [writes, last_index, file_number].map(u64::from_le_bytes);
            Some(Self { writes, last_index, file_number }).filter(|mark| mark.encode() == bytes)
        };
        fs::read(dir.join(FILE_NAME)).ok().and_then(decode).unwrap_or_default()
    }

    /// Opens the file for `write`.
    pub(super) fn open(dir: &Path) -> io::Result<File> {
        let file = OpenOptions::new().write(true).create(true).truncate(false).open(dir.join(FILE_NAME))?;
        file.set_len(Self::default().encode().len() as u64)?;
        Ok(file)
    }

    pub(super) fn write(self, file: &File) -> io::Result<()> {
        file.write_all_at(&self.encode(), 0)
    }

    fn encode(self) -> Vec<u8> {
        let fields = [VERSION, self.writes, self.last_index, self.file_number].map(u64::to_le_bytes).concat();
        [&fields[..], &crc32c(&fields).to_le_bytes()].concat()
    }
}
