//! Gets a block from the other members of its parity group.
//!
//! Just enough members are read at once, and a further one whenever one fails or looks late. The whole block is
//! decoded, however little of it is wanted, because only the whole can be checked against the map's checksum.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use capstan_parity::{GroupShape, Present};
use capstan_proto::{
    checksum::crc32c_joined,
    failure::Failure,
    ids::DiskId,
    v1::{ReadClass, Reason},
};
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use rand::seq::SliceRandom;
use tokio::{
    sync::{Notify, mpsc},
    time::sleep,
};

use super::{hedge::is_lost, request::Request};
use crate::{
    kept::{self, Found, KeptGroup, Origin},
    map::Block,
    meters,
    tasks::blocking,
};

/// A reader with no lease may come back for the next range of a block, so what was decoded is kept this long.
const LINGER: Duration = Duration::from_secs(5);

/// Returns the bytes that `request` asks for. Its block must have a group.
pub(super) async fn read(request: &Request<'_>) -> Result<Vec<Bytes>, Failure> {
    let Request { version, block, range, .. } = request;
    let group = block.group.as_ref().ok_or_else(|| Failure::unavailable("it has none"))?;
    let kept = version.map.kept.get(group.first);
    let earlier = kept.find(block.id, range.clone(), request.due(), |origin, _| origin == Origin::Decoded);
    if let Found::Bytes(chunks) = earlier.await {
        return Ok(chunks);
    }
    let whole = Request { range: 0..block.length, ..request.clone() };
    let promise = whole.promise(&kept, Origin::Decoded);
    let _turn = match request.urgency.class {
        ReadClass::Bulk => version.connection.bulk_decodings.acquire().await.ok(),
        ReadClass::Prompt => version.connection.prompt_decodings.acquire().await.ok(),
        _ => None,
    };

    let (members, shape) = (version.map.members(group), group.shape);
    let wanted = members.iter().position(|member| member.id == block.id).filter(|_| members.len() == shape.width());
    let wanted = wanted.ok_or_else(|| Failure::unavailable("the map has changed"))?;
    let gathering = Gathering { request, kept: &kept, members: &members, needed: shape.data as usize };
    let present = Arc::new(gathering.run(wanted).await?);
    // Later blocks that are missing too are decoded as well, which saves reading the parity again for each.
    for number in (wanted + 1..shape.data as usize).filter(|number| present.iter().all(|(other, _)| other != number)) {
        let later = Request { block: &members[number], range: 0..members[number].length, ..request.clone() };
        if let Some(promise) = later.promise(&kept, Origin::Decoded) {
            let decoding = decode(shape, present.clone(), number, later.block);
            tokio::spawn(async move { decoding.await.map(|chunks| promise.fulfil(&chunks)) });
        }
    }
    let chunks = decode(shape, present, wanted, block).await?;
    if let Some(promise) = promise {
        promise.fulfil(&chunks);
    }
    if request.urgency.lease.is_none() && !kept.is_reserved() {
        tokio::spawn(sleep(LINGER).map(move |()| drop(kept)));
    }
    Ok(kept::slice(&chunks, range.clone()))
}

/// Computes the member with this number, and checks it against the map.
fn decode(
    shape: GroupShape,
    present: Arc<Vec<Present>>,
    number: usize,
    &Block { length, checksum, .. }: &Block,
) -> impl Future<Output = Result<Vec<Bytes>, Failure>> + use<> {
    blocking(move || match capstan_parity::restore(shape, &present, number, length as usize) {
        Ok(chunks) if crc32c_joined(&chunks) == checksum => {
            metrics::counter!(meters::DECODED_BLOCKS).increment(1);
            Ok(chunks)
        }
        Ok(_) => Err(Failure::new(Reason::Corrupt, "what it gives does not match the checksum")),
        Err(error) => Err(Failure::new(Reason::Corrupt, error.to_string())),
    })
}

/// One try at reading a member.
#[derive(Clone, Copy, PartialEq)]
struct Attempt {
    member: usize,
    disk: DiskId,
    /// The disk has declined once because it is slow, and is now told that there is no alternative.
    insists: bool,
}

struct Gathering<'a> {
    request: &'a Request<'a>,
    kept: &'a Arc<KeptGroup>,
    members: &'a [Block],
    needed: usize,
}

impl Gathering<'_> {
    /// Reads enough of the members other than `wanted`.
    async fn run(&self, wanted: usize) -> Result<Vec<Present>, Failure> {
        let mut untried = self.attempts(wanted);
        // Each attempt reports at most once that it is late, and is made at most twice.
        let (alarm, mut alarms) = mpsc::channel(2 * untried.len().max(1));
        let (mut present, mut on_time, mut failures) = (Vec::<Present>::new(), Vec::<Attempt>::new(), Vec::new());
        let mut asked = FuturesUnordered::new();
        while present.len() < self.needed {
            let has = |member| present.iter().any(|(number, _)| *number == member);
            on_time.retain(|attempt| !has(attempt.member));
            while present.len() + on_time.len() < self.needed {
                let is_useful = |it: &Attempt| !has(it.member) && on_time.iter().all(|other| other.member != it.member);
                let Some(attempt) = untried.iter().position(is_useful).and_then(|at| untried.remove(at)) else { break };
                on_time.push(attempt);
                asked.push(self.read_member(attempt, &alarm).map(move |outcome| (attempt, outcome)));
            }
            let (attempt, outcome) = tokio::select! {
                biased;
                ended = asked.next() => match ended {
                    Some((attempt, outcome)) => (attempt, Some(outcome)),
                    None => return Err(self.explain(&failures)),
                },
                Some(attempt) = alarms.recv() => (attempt, None),
            };
            on_time.retain(|other| *other != attempt);
            match outcome {
                Some(Ok(chunks)) if !has(attempt.member) => present.push((attempt.member, chunks)),
                Some(Err(failure)) if failure.reason == Reason::DiskSlow && !attempt.insists => {
                    untried.push_back(Attempt { insists: true, ..attempt });
                }
                Some(Err(failure)) => failures.push((attempt, failure)),
                _ => {}
            }
        }
        Ok(present)
    }

    /// Orders the copies of the other members. Data comes before parity, since a stream needs it anyway.
    fn attempts(&self, wanted: usize) -> VecDeque<Attempt> {
        let others = self.members.iter().enumerate().filter(|&(member, _)| member != wanted);
        let copies =
            others.flat_map(|(member, it)| it.disks.iter().map(move |&disk| Attempt { member, disk, insists: false }));
        let (mut attempts, nodes) = (copies.collect::<Vec<_>>(), &self.request.version.connection.nodes);
        attempts.shuffle(&mut rand::rng());
        attempts.sort_by_cached_key(|attempt| (nodes.is_distrusted(attempt.disk), attempt.member >= self.needed));
        attempts.into()
    }

    /// Reads a whole member, taking what it can from memory. Sends the attempt to `late` if it looks late.
    async fn read_member(&self, attempt: Attempt, late: &mpsc::Sender<Attempt>) -> Result<Vec<Bytes>, Failure> {
        let block = &self.members[attempt.member];
        let (mut request, mut chunks) = (Request { block, range: 0..block.length, ..self.request.clone() }, Vec::new());
        let length = |chunks: &[Bytes]| chunks.iter().map(|chunk| chunk.len() as u32).sum::<u32>();
        let mut late = Some(late);
        let mut report_late = || late.take().map(|late| late.try_send(attempt));
        // Two decodings in one group must not wait for each other.
        let accepts = |origin, has_arrived| has_arrived || origin != Origin::Decoded;
        while !request.range.is_empty() {
            match self.kept.find(block.id, request.range.clone(), request.due(), accepts).await {
                Found::Bytes(found) => {
                    request.range.start += length(&found);
                    chunks.extend(found);
                }
                Found::Withdrawn => drop(report_late()),
                Found::Nothing => break,
            }
        }
        if request.range.is_empty() {
            return Ok(chunks);
        }
        let is_data = attempt.member < self.needed;
        let (mut promise, alarm) =
            (is_data.then(|| request.promise(self.kept, Origin::Input)).flatten(), Notify::new());
        let mut asking = std::pin::pin!(request.ask(attempt.disk, !attempt.insists, &alarm));
        let opened = loop {
            tokio::select! {
                biased;
                opened = &mut asking => break opened,
                () = alarm.notified() => {
                    promise = None;
                    report_late();
                }
            }
        };
        let ((mut read, mut arrived), kept_chunks) = (opened.map_err(|miss| miss.failure)?, chunks.len());
        loop {
            // A chunk from the network pins its connection's buffer, which can be far larger.
            chunks.extend(arrived.into_iter().map(|it| if read.is_local() { it } else { Bytes::copy_from_slice(&it) }));
            if length(&chunks) == block.length {
                read.finish();
                promise.into_iter().for_each(|promise| promise.fulfil(&chunks[kept_chunks..]));
                return Ok(chunks);
            }
            arrived = read.next_data(true).await?;
        }
    }

    /// The block counts as lost only if the members that failed for good are too many by themselves.
    fn explain(&self, failures: &[(Attempt, Failure)]) -> Failure {
        let is_gone = |member: usize| {
            let lost = failures.iter().filter(|(attempt, failure)| attempt.member == member && is_lost(failure));
            lost.count() == self.members[member].disks.len()
        };
        let left = (0..self.members.len()).filter(|&member| !is_gone(member)).count() - 1;
        let nodes = &self.request.version.connection.nodes;
        let causes: Vec<_> =
            failures.iter().map(|(it, failure)| format!("{}: {failure}", nodes.describe(it.disk))).collect();
        let reason = if left < self.needed { Reason::Corrupt } else { Reason::Unavailable };
        Failure::new(reason, format!("too few of its other blocks can be read; {}", causes.join("; ")))
    }
}
