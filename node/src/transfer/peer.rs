//! Reads part of a block from another disk, through that disk's node.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use capstan_proto::{
    checksum::crc32c_joined,
    failure::Failure,
    v1::{DiskAddress, ReadBlockRequest, ReadClass, Reason, blocks_client::BlocksClient},
};
use capstan_rpc::transport::Channels;
use capstan_scheduler::Class;
use tokio::time::timeout;

use super::expected::ExpectedBlock;

/// A source sends signs of life several times a second, however long a read waits, so this silence is a failure.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(5);

/// The other nodes, and the class in which their disks are read.
#[derive(Clone, Copy)]
pub(super) struct Peers<'a> {
    pub(super) channels: &'a Channels,
    pub(super) class: Class,
}

impl Peers<'_> {
    /// Gives the bytes to `sink` as they arrive, so some may have come before a failure.
    pub(super) async fn read(
        self,
        source: &DiskAddress,
        block: ExpectedBlock,
        range: Range<u32>,
        has_alternative: bool,
        mut sink: impl FnMut(Bytes),
    ) -> Result<(), Failure> {
        let request = ReadBlockRequest {
            disk_id: source.disk_id,
            block: Some(block.id.into()),
            block_checksum: block.checksum,
            offset: range.start,
            length: range.len() as u32,
            class: if self.class == Class::Repair { ReadClass::Repair } else { ReadClass::Maintenance }.into(),
            has_alternative,
            ..Default::default()
        };
        let silent = |_| Failure::unavailable("its node is silent");
        let mut client = BlocksClient::new(self.channels.channel(&source.address)?);
        let mut replies = timeout(SILENCE_TIMEOUT, client.read_block(request)).await.map_err(silent)??.into_inner();
        let mut missing_bytes = range.len();
        while let Some(reply) = timeout(SILENCE_TIMEOUT, replies.message()).await.map_err(silent)?? {
            let bytes: usize = reply.data.iter().map(|data| data.len()).sum();
            if bytes > missing_bytes || crc32c_joined(&reply.data) != reply.checksum {
                return Err(Failure::unavailable("its bytes were damaged on the way"));
            }
            reply.data.into_iter().for_each(&mut sink);
            missing_bytes -= bytes;
        }
        if missing_bytes == 0 { Ok(()) } else { Err(Failure::unavailable("it sent too little")) }
    }
}

/// Returns whether a source that has failed is worth asking for another range, which is so if it is only damaged. A
/// failure that says nothing against its copy is kept in `unanswered`.
pub(super) fn note_failure(source: &DiskAddress, failure: &Failure, unanswered: &mut Option<Failure>) -> bool {
    if !matches!(failure.reason, Reason::Corrupt | Reason::NoSuchBlock) {
        *unanswered = Some(Failure::unavailable(format!("cannot read disk {}: {failure}", source.disk_id)));
    }
    failure.reason == Reason::Corrupt
}
