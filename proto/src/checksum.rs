//! CRC32C, the one checksum that Capstan stores and sends.

use std::io::{self, Read};

use crc_fast::{CrcAlgorithm::Crc32Iscsi, Digest};

/// The CRC32C polynomial in reflected form, with x⁰ as the highest bit.
const POLYNOMIAL: u32 = 0x82f6_3b78;
const X_TO_THE_8: u32 = 1 << (31 - 8);
/// Appending 2ⁿ bytes to a message multiplies its checksum by entry n of this table.
const SHIFTS: [u32; 64] = {
    let (mut shifts, mut n) = ([X_TO_THE_8; 64], 1);
    while n < shifts.len() {
        shifts[n] = multiply(shifts[n - 1], shifts[n - 1]);
        n += 1;
    }
    shifts
};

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

/// The checksum of all that `source` yields. Each piece is also shown to `inspect`.
pub fn crc32c_of(mut source: impl Read, mut inspect: impl FnMut(&[u8])) -> io::Result<u32> {
    let (mut digest, mut piece) = (Digest::new(Crc32Iscsi), Vec::new());
    while source.by_ref().take(1 << 20).read_to_end(&mut piece)? > 0 {
        digest.update(&piece);
        inspect(&piece);
        piece.clear();
    }
    Ok(digest.finalize() as u32)
}

/// The checksum of two byte strings joined, computed from the checksum of each. The empty string's checksum is 0.
///
/// `crc_fast` can do this too, but rebuilds its matrices at each call, which costs more than summing a chunk again.
pub fn crc32c_append(first: u32, second: u32, second_length: u64) -> u32 {
    let shifts = SHIFTS.iter().enumerate().filter(|(n, _)| second_length >> n & 1 == 1);
    shifts.fold(first, |checksum, (_, &shift)| multiply(shift, checksum)) ^ second
}

// Multiplies two polynomials over GF(2), modulo `POLYNOMIAL`.
const fn multiply(mut a: u32, mut b: u32) -> u32 {
    let mut product = 0;
    while a != 0 {
        product ^= b * (a >> 31);
        (a, b) = (a << 1, (b >> 1) ^ (POLYNOMIAL * (b & 1)));
    }
    product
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

    #[test]
    fn joining_agrees_with_the_general_way_at_every_size() {
        use rand::{Rng, SeedableRng, rngs::StdRng};
        let mut rng = StdRng::seed_from_u64(1);
        for shift in 0..64 {
            let (first, second, length) =
                (rng.random::<u32>(), rng.random::<u32>(), (rng.random::<u64>() >> shift).max(1));
            let general = crc_fast::checksum_combine(Crc32Iscsi, first.into(), second.into(), length);
            assert_eq!(u64::from(crc32c_append(first, second, length)), general, "{length}");
        }
    }
}
