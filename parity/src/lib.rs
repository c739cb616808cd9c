//! Parity groups: what their blocks are called, and how any one of them is computed from the others.
//!
//! A group is a few consecutive data blocks of an object and their parity blocks. Together these are its *members*,
//! which are numbered from 0 with the data first. Nodes use this crate to make and rebuild members, and clients to read
//! a block whose disk has failed. It has no I/O.

mod code;
mod shape;

pub use code::{CODE, CodeError, Present, encode, parity_length, restore};
pub use shape::{
    FIRST_PARITY_INDEX, GroupShape, MAX_GROUP_WIDTH, data_blocks_of, first_block_of, first_parity_at, is_parity,
};
