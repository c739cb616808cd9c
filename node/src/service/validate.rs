//! Checks the fields that several calls have in common.

use capstan_proto::{failure::Failure, ids::BlockId, limits::MAX_BLOCK_BYTES, v1::BlockName};

pub(crate) fn block_id(name: Option<BlockName>) -> Result<BlockId, Failure> {
    name.filter(|name| name.blob_id != 0).map(BlockId::from).ok_or_else(|| Failure::invalid("the call names no block"))
}

pub(crate) fn check_block_length(length: u32) -> Result<(), Failure> {
    let invalid = || Failure::invalid(format!("a block has from 1 to {MAX_BLOCK_BYTES} bytes, not {length}"));
    (1..=MAX_BLOCK_BYTES).contains(&length).then_some(()).ok_or_else(invalid)
}
