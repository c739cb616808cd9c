//! CRC32C, the one checksum that Capstan stores and sends.

use crc_fast::{CrcAlgorithm::Crc32Iscsi, Digest};

/// The checksum of `bytes`.
pub fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::checksum(Crc32Iscsi, bytes) as u32
}

/// The checksum of `parts`, joined.
pub fn crc32c_joined(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> u32 {
    let mut digest = Digest::new(Crc32Iscsi);
    parts.into_iter().for_each(|part| digest.update(part.as_ref()));
    digest.finalize() as u32
}

/// The checksum of two runs of bytes joined, from the checksum of each. That of no bytes is 0.
pub fn crc32c_append(first: u32, second: u32, second_length: u64) -> u32 {
    crc_fast::checksum_combine(Crc32Iscsi, first.into(), second.into(), second_length) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_gives_the_standard_check_value() {
        assert_eq!(crc32c(b"123456789"), 0xe306_9283);
        assert_eq!(crc32c_joined(["1234", "", "56789"]), 0xe306_9283);
        let head = crc32c_append(0, crc32c(b"1234"), 4);
        assert_eq!(crc32c_append(head, crc32c(b"56789"), 5), 0xe306_9283);
    }
}
