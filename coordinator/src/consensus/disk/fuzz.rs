//! Fuzz targets: see docs/design/testing.md.

use std::{io::Write, iter};

use capstan_proto::checksum::crc32c_joined;
use prost::Message;

use super::table::Table;
use crate::consensus::{
    kv::View,
    snapshot::{MAGIC, Meta, Reader, VERSION},
};

/// A snapshot with these payloads and right checksums, which a fuzzer would never guess.
fn framed<'a>(payloads: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let (mut file, mut checksum) = ([&MAGIC[..], &VERSION.to_le_bytes()].concat(), VERSION);
    for payload in payloads.chain([&[][..]]) {
        checksum = crc32c_joined([&checksum.to_le_bytes(), payload]);
        file.extend([&(payload.len() as u32).to_le_bytes(), &checksum.to_le_bytes(), payload].concat());
    }
    file
}

#[test]
fn snapshots() {
    const SEPARATOR: u8 = 0xee;
    let meta = Meta { index: 1, ..Meta::default() }.encode_to_vec();
    let seed = [&meta[..], b"\n\x01a\n\x01b\x12\x01x\x12\0", b"\n\x01c\x12\x01y"].join(&SEPARATOR);
    capstan_fuzz::run("snapshots", &[seed], |bytes| {
        let _ = Reader::open(bytes);
        let (bytes, mut file) = (framed(bytes.split(|&byte| byte == SEPARATOR)), tempfile::tempfile().unwrap());
        file.write_all(&bytes).unwrap();
        // Searching in place must agree with reading from end to end.
        let Ok(table) = Table::open(&bytes[..], file) else { return };
        let mut reader = Reader::open(&bytes[..]).unwrap();
        let frames = iter::from_fn(|| Some(reader.next_pairs().unwrap()).filter(|pairs| !pairs.is_empty()));
        let pairs: Vec<_> = frames.flatten().collect();
        assert_eq!(table.scan(&[], None).map(Result::unwrap).collect::<Vec<_>>(), pairs);
        pairs.into_iter().for_each(|(key, value)| assert_eq!(table.get(&key).unwrap(), Some(value)));
    });
}
