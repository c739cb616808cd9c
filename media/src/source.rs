//! The bytes under inspection, with a limit on how many a probe may read.

use std::io::{self, Read, Seek, SeekFrom};

use capstan_proto::limits::MIB;

/// The longest index that is read into memory.
const MAX_READ_BYTES: u64 = 64 * MIB as u64;
/// All that one probe may read.
pub(super) const BUDGET_BYTES: u64 = 256 * MIB as u64;
/// What a read is charged at least, which bounds the number of reads.
const LEAST_CHARGE_BYTES: u64 = 2048;
/// How far from the end a container's last fragment is looked for.
const TAIL_BYTES: u64 = 16 * MIB as u64;

pub(super) trait Input: Read + Seek + Send {}
impl<T: Read + Seek + Send> Input for T {}

pub(super) struct Source<'a> {
    input: &'a mut dyn Input,
    pub(super) size: u64,
    budget_bytes: u64,
}

impl<'a> Source<'a> {
    pub(super) fn new(input: &'a mut dyn Input, size: u64) -> Self {
        Self { input, size, budget_bytes: BUDGET_BYTES }
    }

    /// `length` bytes from `offset`, or fewer at the end. `None` if they cannot be had.
    pub(super) fn read_up_to(&mut self, offset: u64, length: u64) -> Option<Vec<u8>> {
        let length = length.min(self.size.checked_sub(offset)?);
        if length > MAX_READ_BYTES {
            return None;
        }
        self.charge(length).ok()?;
        let mut bytes = vec![0; length as usize];
        self.input.seek(SeekFrom::Start(offset)).ok()?;
        self.input.read_exact(&mut bytes).ok()?;
        Some(bytes)
    }

    /// The last bytes, and the offset at which they begin.
    pub(super) fn read_tail(&mut self) -> Option<(u64, Vec<u8>)> {
        let offset = self.size.saturating_sub(TAIL_BYTES);
        Some((offset, self.read_up_to(offset, TAIL_BYTES)?))
    }

    /// Whether a walk through the whole file should stop, to leave enough for its tail.
    pub(super) fn is_nearly_spent(&self) -> bool {
        self.budget_bytes < 2 * TAIL_BYTES
    }

    fn charge(&mut self, bytes: u64) -> io::Result<()> {
        let left = self.budget_bytes.checked_sub(bytes.max(LEAST_CHARGE_BYTES));
        self.budget_bytes = left.ok_or(io::ErrorKind::QuotaExceeded)?;
        Ok(())
    }
}

impl Read for Source<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.charge(buffer.len() as u64)?;
        self.input.read(buffer)
    }
}

impl Seek for Source<'_> {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        self.input.seek(position)
    }
}
