//! Computes a block from the other members of its parity group, a span at a time.

use std::ops::Range;

use bytes::Bytes;
use capstan_parity::{CODE, CodeError, GroupShape, Present};
use capstan_proto::{
    checksum::{crc32c_append, crc32c_joined},
    failure::Failure,
    ids::BlockId,
    limits::MAX_COPIES,
    v1::{DiskAddress, GroupSources, Reason},
};
use futures::future::join_all;

use super::{
    expected::ExpectedBlock,
    peer::{Peers, note_failure},
};
use crate::{
    disk::{Budget, SPAN_BYTES},
    store::{BufferPool, Frames, Sealed},
};

/// This leaves room for all of a block's holders, and for disks that have unmapped copies of it.
pub(super) const MAX_SOURCES: usize = 4 * MAX_COPIES as usize;

/// Another member of the group.
struct Member {
    number: usize,
    block: ExpectedBlock,
    sources: Vec<DiskAddress>,
    /// Why a source could not be asked, if one could not.
    unanswered: Option<Failure>,
}

impl Member {
    /// Reads what this member has of a range. Returns `None` if no source can give all of that.
    async fn read(&mut self, range: Range<u32>, peers: Peers<'_>) -> Option<Present> {
        let (range, mut at) = (range.start..range.end.min(self.block.length), 0);
        if range.is_empty() {
            return Some((self.number, Vec::new()));
        }
        while let Some(source) = self.sources.get(at) {
            let mut chunks = Vec::new();
            // A chunk from the network pins its connection's buffer, which can be far larger, so it is copied.
            let keep = |chunk: Bytes| chunks.push(Bytes::copy_from_slice(&chunk));
            match peers.read(source, self.block, range.clone(), false, keep).await {
                Ok(()) => return Some((self.number, chunks)),
                Err(failure) if note_failure(source, &failure, &mut self.unanswered) => at += 1,
                Err(_) => drop(self.sources.remove(at)),
            }
        }
        None
    }
}

pub(super) struct Group<'a> {
    shape: GroupShape,
    /// The number of the member that is computed.
    wanted: usize,
    /// The best to read come first.
    others: Vec<Member>,
    peers: Peers<'a>,
    memory: &'a Budget,
}

impl<'a> Group<'a> {
    pub(super) fn new(
        group: GroupSources,
        wanted: BlockId,
        peers: Peers<'a>,
        memory: &'a Budget,
    ) -> Result<Self, Failure> {
        let GroupSources { code, data_blocks, members, order, .. } = group;
        if code != CODE {
            return Err(Failure::new(Reason::Incompatible, format!("this node does not know the erasure code {code}")));
        }
        let shape = GroupShape::new(data_blocks, (members.len() as u32).saturating_sub(data_blocks))?;
        let wanted = members.iter().position(|member| member.block.and_then(|it| it.name) == Some(wanted.into()));
        let wanted = wanted.ok_or_else(|| Failure::invalid("the block is not a member of the group"))?;
        let mut others = Vec::<Member>::new();
        for number in order.into_iter().map(|number| number as usize) {
            let is_new = number != wanted && others.iter().all(|other| other.number != number);
            let member = members.get(number).filter(|_| is_new);
            let member =
                member.ok_or_else(|| Failure::invalid(format!("member {number} of the group cannot be read")))?;
            let block = ExpectedBlock::new(member.block.unwrap_or_default())?;
            let sources = member.sources.iter().take(MAX_SOURCES).cloned().collect();
            others.push(Member { number, block, sources, unanswered: None });
        }
        Ok(Self { shape, wanted, others, peers, memory })
    }

    /// Why a member could not be asked, if any could not.
    pub(super) fn unanswered(&self) -> Option<Failure> {
        self.others.iter().find_map(|member| member.unanswered.clone())
    }

    /// Computes a range of the wanted member, which must begin on a chunk. Returns `None` if too few others have it.
    pub(super) async fn restore(&mut self, range: Range<u32>) -> Result<Option<Vec<Bytes>>, Failure> {
        let _memory = self.memory.take(self.shape.data * range.len() as u32).await;
        let Some(present) = self.gather(range.clone()).await else { return Ok(None) };
        let (shape, wanted) = (self.shape, self.wanted);
        compute(move || capstan_parity::restore(shape, &present, wanted, range.len())).await.map(Some)
    }

    /// Computes a parity block that has no checksum yet. The data blocks must match theirs.
    pub(super) async fn encode(
        mut self,
        id: BlockId,
        length: u32,
        pool: &BufferPool,
    ) -> Result<(Sealed, u32), Failure> {
        let (shape, wanted) = (self.shape, self.wanted);
        let longest = self.others.iter().map(|member| member.block.length).max().unwrap_or(0);
        if length != capstan_parity::parity_length(longest) {
            return Err(Failure::invalid(format!("{length} bytes is not the length of this group's parity")));
        }
        let (mut frames, mut checksums) = (Frames::new(pool, length), vec![0; shape.width()]);
        let mut add = |number: usize, chunks: &[Bytes]| {
            let bytes = chunks.iter().map(|chunk| chunk.len() as u64).sum();
            if bytes > 0 {
                checksums[number] = crc32c_append(checksums[number], crc32c_joined(chunks), bytes);
            }
        };
        for start in (0..length).step_by(SPAN_BYTES as usize) {
            let range = start..length.min(start + SPAN_BYTES);
            let _memory = self.memory.take(shape.data * range.len() as u32).await;
            let unreadable = || Failure::unavailable("a data block of the group is damaged or missing");
            let data = self.gather(range.clone()).await.ok_or_else(|| self.unanswered().unwrap_or_else(unreadable))?;
            data.iter().for_each(|(number, chunks)| add(*number, chunks));
            let parity = compute(move || capstan_parity::encode(shape, &data, wanted, range.len())).await?;
            add(wanted, &parity);
            parity.iter().for_each(|chunk| frames.append(chunk));
        }
        if let Some(wrong) = self.others.iter().find(|member| checksums[member.number] != member.block.checksum) {
            return Err(Failure::unavailable(format!("block {} did not match its checksum", wrong.block.id)));
        }
        let sealed = frames.seal(id, checksums[wanted]).map_err(|error| Failure::unavailable(error.to_string()))?;
        Ok((sealed, checksums[wanted]))
    }

    /// Reads a range from just enough members at once, and from further ones for each that fails.
    async fn gather(&mut self, range: Range<u32>) -> Option<Vec<Present>> {
        let range = range.start..capstan_parity::parity_length(range.end);
        let (mut present, mut untried, peers) = (Vec::new(), &mut self.others[..], self.peers);
        while present.len() < self.shape.data as usize {
            let members = untried.split_off_mut(..self.shape.data as usize - present.len())?;
            let reads: Vec<_> = members.iter_mut().map(|member| member.read(range.clone(), peers)).collect();
            present.extend(join_all(reads).await.into_iter().flatten());
        }
        Some(present)
    }
}

async fn compute(work: impl FnOnce() -> Result<Vec<Bytes>, CodeError> + Send + 'static) -> Result<Vec<Bytes>, Failure> {
    let outcome = tokio::task::spawn_blocking(work).await.map_err(|error| Failure::unavailable(error.to_string()))?;
    outcome.map_err(|error| Failure::new(Reason::Internal, error.to_string()))
}
