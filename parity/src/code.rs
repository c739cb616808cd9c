//! The erasure code: Reed-Solomon over GF(2^16), as the high-rate coder of `reed-solomon-simd` 3 computes it.
//!
//! The code works on units of 64 bytes, each apart from the others. So any range of a group can be computed alone if it
//! begins on a unit, and a short block counts as if it went on with zeros. Stored parity depends on every detail of
//! this, which is why the coder is named here and not left to the library's choice, and why a test pins its output.

use bytes::Bytes;
use capstan_proto::limits::PIECE_BYTES;
use reed_solomon_simd::{
    engine::DefaultEngine,
    rate::{HighRateDecoder, HighRateEncoder, RateDecoder, RateEncoder},
};

use crate::shape::GroupShape;

/// The number by which stored groups name this code.
pub const CODE: u32 = 1;
const UNIT_BYTES: u32 = 64;

/// Why a member could not be computed.
#[derive(Debug, thiserror::Error)]
pub enum CodeError {
    /// Too few members were given, or one was given twice.
    #[error("the group cannot be decoded: {0}")]
    Refused(String),
    /// New parity did not give the data back, which takes a fault in memory or in the processor.
    #[error("the new parity does not decode to its data")]
    Mismatch,
}

impl From<reed_solomon_simd::Error> for CodeError {
    fn from(error: reed_solomon_simd::Error) -> Self {
        Self::Refused(error.to_string())
    }
}

/// A member's number, and its bytes in the range that is being computed. They end early if the member is short.
pub type Present = (usize, Vec<Bytes>);

/// The length of a group's parity blocks.
pub fn parity_length(longest_data_bytes: u32) -> u32 {
    longest_data_bytes.next_multiple_of(UNIT_BYTES)
}

/// Computes `length` bytes of the member `wanted` from the same range of `shape.data` others.
pub fn restore(shape: GroupShape, present: &[Present], wanted: usize, length: usize) -> Result<Vec<Bytes>, CodeError> {
    by_pieces(shape, present, length, |coder, members| {
        if !members[..shape.data as usize].iter().all(Option::is_some) {
            coder.decode(members)?;
        }
        if wanted >= shape.data as usize {
            coder.encode(members)?;
        }
        take(members, wanted)
    })
}

/// Like [`restore`], for a new parity block, of which no checksum is known yet. So the result is put to the test: as
/// many data blocks as the group may lose are decoded with its help, and compared with the real ones.
pub fn encode(shape: GroupShape, data: &[Present], wanted: usize, length: usize) -> Result<Vec<Bytes>, CodeError> {
    let (data_blocks, lost) = (shape.data as usize, shape.data.min(shape.parity) as usize);
    by_pieces(shape, data, length, |coder, members| {
        coder.encode(members)?;
        let real: Vec<_> = members[..lost].iter_mut().map(Option::take).collect();
        let unused = (data_blocks..shape.width()).filter(|&number| number != wanted).skip(lost - 1);
        unused.for_each(|number| members[number] = None);
        coder.decode(members)?;
        if members[..lost] == real { take(members, wanted) } else { Err(CodeError::Mismatch) }
    })
}

/// One piece of each member that is known, padded to the same length.
type Members = [Option<Vec<u8>>];

fn take(members: &mut Members, wanted: usize) -> Result<Vec<u8>, CodeError> {
    members.get_mut(wanted).and_then(Option::take).ok_or_else(|| no_member(wanted))
}

fn no_member(number: usize) -> CodeError {
    CodeError::Refused(format!("it has no member {number}"))
}

/// Works through a range in short pieces, so that the coder's work space is small whatever the size of the blocks.
fn by_pieces(
    shape: GroupShape,
    present: &[Present],
    length: usize,
    compute: impl Fn(&mut Coder, &mut Members) -> Result<Vec<u8>, CodeError>,
) -> Result<Vec<Bytes>, CodeError> {
    let (data, parity, least) = (shape.data as usize, shape.parity as usize, UNIT_BYTES as usize);
    let mut coder = Coder {
        shape,
        piece_bytes: least,
        encoder: HighRateEncoder::new(data, parity, least, DefaultEngine::new(), None)?,
        decoder: HighRateDecoder::new(data, parity, least, DefaultEngine::new(), None)?,
    };
    let mut pieces = Vec::new();
    for start in (0..length).step_by(PIECE_BYTES as usize) {
        let piece_bytes = (length - start).min(PIECE_BYTES as usize);
        coder.piece_bytes = piece_bytes.next_multiple_of(UNIT_BYTES as usize);
        let mut members = vec![None; shape.width()];
        for (number, chunks) in present {
            let member = members.get_mut(*number).ok_or_else(|| no_member(*number))?;
            *member = Some(padded(chunks, start, coder.piece_bytes));
        }
        pieces.push(Bytes::from(compute(&mut coder, &mut members)?).slice(..piece_bytes));
    }
    Ok(pieces)
}

/// Copies `length` bytes from `start`, with zeros where the chunks have ended.
fn padded(chunks: &[Bytes], mut start: usize, length: usize) -> Vec<u8> {
    let mut piece = Vec::with_capacity(length);
    for chunk in chunks {
        let rest = &chunk[start.min(chunk.len())..];
        piece.extend_from_slice(&rest[..rest.len().min(length - piece.len())]);
        start = start.saturating_sub(chunk.len());
    }
    piece.resize(length, 0);
    piece
}

struct Coder {
    shape: GroupShape,
    piece_bytes: usize,
    encoder: HighRateEncoder<DefaultEngine>,
    decoder: HighRateDecoder<DefaultEngine>,
}

impl Coder {
    /// Fills in the parity from all the data.
    fn encode(&mut self, members: &mut Members) -> Result<(), CodeError> {
        let (data, parity) = members.split_at_mut(self.shape.data as usize);
        self.encoder.reset(data.len(), parity.len(), self.piece_bytes)?;
        data.iter().flatten().try_for_each(|piece| self.encoder.add_original_shard(piece))?;
        let encoded = self.encoder.encode()?;
        parity.iter_mut().zip(encoded.recovery_iter()).for_each(|(member, piece)| *member = Some(piece.to_vec()));
        Ok(())
    }

    /// Fills in the missing data.
    fn decode(&mut self, members: &mut Members) -> Result<(), CodeError> {
        let data_blocks = self.shape.data as usize;
        self.decoder.reset(data_blocks, self.shape.parity as usize, self.piece_bytes)?;
        for (number, piece) in members.iter().enumerate() {
            match (piece, number.checked_sub(data_blocks)) {
                (Some(piece), None) => self.decoder.add_original_shard(number, piece)?,
                (Some(piece), Some(number)) => self.decoder.add_recovery_shard(number, piece)?,
                (None, _) => {}
            }
        }
        let decoded = self.decoder.decode()?;
        decoded.restored_original_iter().for_each(|(number, piece)| members[number] = Some(piece.to_vec()));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use capstan_proto::checksum::crc32c;
    use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};

    use super::*;

    fn present(members: &[Vec<u8>], numbers: &[usize], start: usize) -> Vec<Present> {
        let chunks = |bytes: &[u8]| bytes[start.min(bytes.len())..].chunks(1000).map(Bytes::copy_from_slice).collect();
        numbers.iter().map(|&number| (number, chunks(&members[number]))).collect()
    }

    fn with_parity(shape: GroupShape, mut members: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
        let length = parity_length(members.iter().map(Vec::len).max().unwrap() as u32) as usize;
        let data = present(&members, &Vec::from_iter(0..members.len()), 0);
        members
            .extend((data.len()..shape.width()).map(|wanted| encode(shape, &data, wanted, length).unwrap().concat()));
        members
    }

    /// If this fails after a change of library, the stored parity of every cluster would be misread.
    #[test]
    fn the_parity_of_known_blocks_never_changes() {
        let checksums = |data: u32, parity| -> Vec<u32> {
            let block = |n: u32| (0..1000 - 7 * n).map(|at| ((at * at + 31 * n * at + n) % 251) as u8).collect();
            let members = with_parity(GroupShape::new(data, parity).unwrap(), (0..data).map(block).collect());
            members[data as usize..].iter().map(|bytes| crc32c(bytes)).collect()
        };
        let found = [(2, 1), (4, 2), (2, 4), (6, 3), (16, 4)].map(|(data, parity)| checksums(data, parity)).concat();
        assert_eq!(
            found,
            [
                69935474, 3221902877, 935282203, 1703256654, 2374463566, 1269073267, 1227073661, 1639551865,
                3793953832, 2947527871, 4290308839, 3498695031, 4139516811, 3517242119
            ]
        );
    }

    #[test]
    fn any_range_of_any_member_comes_from_any_others_that_are_enough() {
        let mut rng = StdRng::seed_from_u64(0);
        for round in 0..200 {
            let shape = GroupShape::new(rng.random_range(2..=16), rng.random_range(1..=4)).unwrap();
            let longest = if round % 50 == 0 { 2 * PIECE_BYTES } else { 3000 };
            let block = |_| (0..rng.random_range(1..longest)).map(|_| rng.random()).collect();
            let members = with_parity(shape, (0..shape.data).map(block).collect());
            let mut numbers = Vec::from_iter(0..shape.width());
            numbers.shuffle(&mut rng);
            let (wanted, others) = (numbers[0], &numbers[1..=shape.data as usize]);
            let start = rng.random_range(0..members[wanted].len()) / 64 * 64;
            let restored =
                |others| restore(shape, &present(&members, others, start), wanted, members[wanted].len() - start);
            assert!(restored(others).unwrap().concat() == members[wanted][start..], "{shape} from {numbers:?}");
            assert!(restored(&others[1..]).is_err());
        }
    }
}
