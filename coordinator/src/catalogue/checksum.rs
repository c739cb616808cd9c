//! Joins the checksums of blocks.
//!
//! Every coordinator does this for every block that is recorded, and again when it replays its log. `crc_fast` builds
//! its matrices anew at each call, which costs several times as much as all the rest of an upload's commit.

/// CRC32C's, with x⁰ as the highest bit.
const POLYNOMIAL: u32 = 0x82f6_3b78;
const X_TO_THE_8: u32 = 1 << (31 - 8);
/// Appending 2ⁿ bytes multiplies a checksum by the nth of these.
const SHIFTS: [u32; 32] = {
    let (mut shifts, mut n) = ([X_TO_THE_8; 32], 1);
    while n < shifts.len() {
        shifts[n] = multiply(shifts[n - 1], shifts[n - 1]);
        n += 1;
    }
    shifts
};

const fn multiply(mut a: u32, mut b: u32) -> u32 {
    let mut product = 0;
    while a != 0 {
        product ^= b * (a >> 31);
        (a, b) = (a << 1, (b >> 1) ^ (POLYNOMIAL * (b & 1)));
    }
    product
}

/// The checksum of some bytes and a block after them, from the checksum of each.
pub(super) fn append_block(first: u32, block_checksum: u32, block_bytes: u32) -> u32 {
    let shifts = SHIFTS.iter().enumerate().filter(|(n, _)| block_bytes >> n & 1 == 1);
    shifts.fold(first, |checksum, (_, &shift)| multiply(shift, checksum)) ^ block_checksum
}

#[cfg(test)]
mod tests {
    use capstan_proto::checksum::crc32c_append;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_agrees_with_the_general_way(first: u32, second: u32, bits: u32, shift in 0..32) {
            let length = bits >> shift;
            prop_assert_eq!(append_block(first, second, length), crc32c_append(first, second, length.into()));
        }
    }
}
