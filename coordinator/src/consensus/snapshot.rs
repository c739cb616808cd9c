//! The snapshot format: the whole replicated state as a stream that describes and checks itself.
//!
//! After the magic and the version come frames, each with a length, a checksum and a payload. The first payload is a
//! `Meta`, the later payloads are `Pairs`, and an empty payload ends the stream.

use std::{
    io::{self, ErrorKind, Read, Write},
    iter,
    ops::Range,
};

use capstan_proto::{checksum::crc32c_joined, ids::ClusterId, limits::MIB};
use prost::Message;

use super::{
    kv::{KvError, Pair},
    membership::Membership,
};
pub(crate) use crate::stored::raft::Meta;
use crate::stored::raft::Pairs;

pub(crate) const MAGIC: [u8; 8] = *b"CAPSSNAP";
pub(super) const VERSION: u32 = 1;
const MAX_FRAME_BYTES: u32 = 64 * MIB;

impl Meta {
    /// Describes the state that a cluster begins with. No log holds entry 1, so every member that joins is sent a
    /// snapshot.
    pub(crate) fn first(cluster: ClusterId, membership: Membership) -> Self {
        Self { cluster_id: cluster.0, index: 1, term: 1, membership }
    }
}

/// A key or a value in an encoded `Pairs`.
pub(super) struct Field<'a> {
    is_key: bool,
    /// The position of the whole field, including its tag and length.
    pub(super) place: Range<usize>,
    pub(super) content: &'a [u8],
}

/// Iterates over the fields of an encoded `Pairs`, or of a part of one, and stops at anything malformed.
pub(super) fn fields(encoded: &[u8]) -> impl Iterator<Item = Field<'_>> {
    const KEY_TAG: u8 = 1 << 3 | 2;
    const VALUE_TAG: u8 = 2 << 3 | 2;
    let mut rest = encoded;
    iter::from_fn(move || {
        let start = encoded.len() - rest.len();
        let tag = *rest.split_off_first().filter(|tag| [KEY_TAG, VALUE_TAG].contains(tag))?;
        let length = prost::decode_length_delimiter(&mut rest).ok()?;
        let content = rest.split_off(..length)?;
        Some(Field { is_key: tag == KEY_TAG, place: start..encoded.len() - rest.len(), content })
    })
}

/// Splits an encoded `Pairs` into its keys and its values. Returns `None` unless all keys come first, as `write` puts
/// them.
pub(super) fn columns(encoded: &[u8]) -> Option<(Vec<Field<'_>>, Vec<Field<'_>>)> {
    let mut keys: Vec<_> = fields(encoded).collect();
    let values = keys.split_off(keys.len() / 2);
    let is_whole = keys.len() == values.len() && values.last()?.place.end == encoded.len();
    (is_whole && keys.iter().all(|key| key.is_key) && !values.iter().any(|value| value.is_key))
        .then_some((keys, values))
}

/// Why a snapshot could not be written or read.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SnapshotError {
    #[error("{0}")]
    Io(io::Error),
    #[error(transparent)]
    Kv(#[from] KvError),
    #[error("the snapshot is damaged")]
    Damaged,
    #[error("the snapshot has format version {0}, and this release reads up to {VERSION}; upgrade Capstan")]
    TooNew(u32),
}

impl From<io::Error> for SnapshotError {
    fn from(error: io::Error) -> Self {
        if error.kind() == ErrorKind::UnexpectedEof { Self::Damaged } else { Self::Io(error) }
    }
}

/// Each frame's checksum covers the previous checksum, so frames cannot be lost, repeated or swapped unnoticed.
fn chain(previous: u32, payload: &[u8]) -> u32 {
    crc32c_joined([&previous.to_le_bytes(), payload])
}

/// Writes a snapshot of the pairs that `next_pairs` returns, until it returns none.
pub(crate) fn write(
    mut out: impl Write,
    meta: &Meta,
    mut next_pairs: impl FnMut() -> Result<Vec<Pair>, KvError>,
) -> Result<(), SnapshotError> {
    out.write_all(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
    let (mut checksum, mut payload) = (VERSION, meta.encode_to_vec());
    loop {
        if payload.len() > MAX_FRAME_BYTES as usize {
            return Err(KvError("it holds a value too long for a snapshot".to_owned()).into());
        }
        checksum = chain(checksum, &payload);
        out.write_all(&[(payload.len() as u32).to_le_bytes(), checksum.to_le_bytes()].concat())?;
        if payload.is_empty() {
            return Ok(());
        }
        out.write_all(&payload)?;
        let (keys, values) = next_pairs()?.into_iter().unzip();
        payload = Pairs { keys, values }.encode_to_vec();
    }
}

/// Whether a snapshot that seems to be of another version is really of this version, with one bit flipped. The first
/// frame settles that, since its checksum covers the version.
pub(crate) fn has_flipped_version(mut input: impl Read) -> bool {
    let (header, mut found) = ([&MAGIC[..], &VERSION.to_le_bytes()].concat(), [0; MAGIC.len() + 4]);
    input.read_exact(&mut found).is_ok()
        && iter::zip(found, &header).map(|(a, b)| (a ^ b).count_ones()).sum::<u32>() == 1
        && Reader::open(header.as_slice().chain(input)).is_ok()
}

/// Reads a snapshot. The snapshot is known to be complete only when `next_pairs` has reached its end.
pub(crate) struct Reader<R> {
    input: R,
    /// The position of the next byte in the file.
    offset: u64,
    checksum: u32,
    pub(crate) meta: Meta,
}

impl<R: Read> Reader<R> {
    pub(crate) fn open(input: R) -> Result<Self, SnapshotError> {
        let mut reader = Self { input, offset: 0, checksum: VERSION, meta: Meta::default() };
        if reader.array()? != MAGIC {
            return Err(SnapshotError::Damaged);
        }
        match u32::from_le_bytes(reader.array()?) {
            VERSION => {}
            0 => return Err(SnapshotError::Damaged),
            newer => return Err(SnapshotError::TooNew(newer)),
        }
        reader.meta = reader.frame()?;
        Ok(reader)
    }

    /// The next few pairs, or none at the end.
    pub(crate) fn next_pairs(&mut self) -> Result<Vec<Pair>, SnapshotError> {
        let Pairs { keys, values } = self.frame()?;
        Ok(keys.into_iter().zip(values).collect())
    }

    /// Reads all the pairs into an empty store.
    #[cfg(test)]
    pub(crate) fn load(mut self, backend: &mut dyn super::store::Backend) -> Result<Meta, SnapshotError> {
        loop {
            let pairs = self.next_pairs()?;
            if pairs.is_empty() {
                backend.write(Default::default(), self.meta.index)?;
                return Ok(self.meta);
            }
            backend.write(pairs.into_iter().map(|(key, value)| (key, Some(value))).collect(), 0)?;
        }
    }

    fn frame<M: Message + Default>(&mut self) -> Result<M, SnapshotError> {
        M::decode(self.next_payload()?.1.as_slice()).map_err(|_| SnapshotError::Damaged)
    }

    /// Reads and checks the next frame. Returns the position of its payload in the file, and the payload.
    pub(super) fn next_payload(&mut self) -> Result<(u64, Vec<u8>), SnapshotError> {
        let (length, checksum) = (u32::from_le_bytes(self.array()?), u32::from_le_bytes(self.array()?));
        if length > MAX_FRAME_BYTES {
            return Err(SnapshotError::Damaged);
        }
        let mut payload = vec![0; length as usize];
        self.input.read_exact(&mut payload)?;
        self.checksum = chain(self.checksum, &payload);
        let offset = self.offset;
        self.offset += u64::from(length);
        if checksum == self.checksum { Ok((offset, payload)) } else { Err(SnapshotError::Damaged) }
    }

    fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes)?;
        self.offset += N as u64;
        Ok(bytes)
    }
}
