//! Identifiers, each a type of its own so that one cannot stand in for another.

use std::{fmt, num::ParseIntError, str::FromStr};

use crate::v1::BlockName;

/// A random number that is not 0, which the RPCs reserve for "none".
pub fn random_id() -> u64 {
    rand::random_range(1..=u64::MAX)
}

macro_rules! random_ids {
    ($($(#[$doc:meta])* $name:ident;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl $name {
            /// A new id.
            pub fn random() -> Self {
                Self(random_id())
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:016x}", self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                u64::from_str_radix(text, 16).map(Self)
            }
        }
    )*};
}

random_ids! {
    /// A cluster.
    ClusterId;
    /// A coordinator.
    MemberId;
    /// A storage node.
    NodeId;
    /// The blocks of one upload. An object's version is named by its first blob.
    BlobId;
    /// A client process.
    SessionId;
    /// A stream's reservation.
    LeaseId;
}

/// A disk. The id is small because the placement map repeats it for every copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DiskId(pub u32);

impl fmt::Display for DiskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A block. A blob's blocks sort together and in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId {
    /// The upload that wrote the block.
    pub blob: BlobId,
    /// The block's position in that upload.
    pub index: u32,
}

impl fmt::Display for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.blob, self.index)
    }
}

impl From<BlockName> for BlockId {
    fn from(name: BlockName) -> Self {
        Self { blob: BlobId(name.blob_id), index: name.index }
    }
}

impl From<BlockId> for BlockName {
    fn from(id: BlockId) -> Self {
        Self { blob_id: id.blob.0, index: id.index }
    }
}
