//! How an object's blocks are spread over the disks, and where they lie now.

use std::fmt;

use capstan_proto::v1::{self, layout};

/// How an object's blocks are spread over the disks. Every layout is read and played alike.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    /// Copies on disks chosen at random, in different nodes.
    #[default]
    Random,
    /// The disks form clusters. Each stripe is split over the disks of one, and the next goes to the next.
    Striped {
        /// Disks in a cluster; 0 asks for the default.
        width: u32,
    },
    /// Runs of blocks go round the disks, each repeating the end of the one before. That makes
    /// `chunk / (chunk - overlap)` copies.
    Chunked {
        /// Blocks in a run; 0 asks for the shortest that makes the copies wanted.
        chunk: u32,
        /// Blocks that it shares with the run before.
        overlap: u32,
    },
    /// Groups of `data` consecutive blocks share `parity` further blocks, all on different disks, and any `parity` of
    /// them may be lost. An object is written in `parity + 1` copies, and the cluster converts it in the background.
    Parity {
        /// From 2 to 16.
        data: u32,
        /// From 1 to 4.
        parity: u32,
    },
}

/// One block of an object, or one fragment of a stripe.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockInfo {
    /// Where it begins in the object.
    pub offset: u64,
    /// Its length in bytes.
    pub length: u32,
    /// The disks that hold a copy, in order of id.
    pub disk_ids: Vec<u32>,
    /// The parity group that begins with this block, if one does.
    pub group: Option<GroupInfo>,
}

/// Consecutive blocks that share parity blocks. As many of all those may be lost as there are parity blocks.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupInfo {
    /// How many of the object's blocks it has.
    pub data_blocks: u32,
    /// The length of each parity block in bytes.
    pub parity_length: u32,
    /// For each parity block, the disks that hold it.
    pub parity_disk_ids: Vec<Vec<u32>>,
}

impl Layout {
    /// A layout of a later release reads like a random one.
    pub(crate) fn from_wire(layout: Option<v1::Layout>) -> Self {
        match layout.and_then(|layout| layout.shape) {
            Some(layout::Shape::Striped(layout::Striped { width })) => Self::Striped { width },
            Some(layout::Shape::Chunked(layout::Chunked { chunk, overlap })) => Self::Chunked { chunk, overlap },
            Some(layout::Shape::Parity(layout::Parity { data, parity })) => Self::Parity { data, parity },
            Some(layout::Shape::Random(_)) | None => Self::Random,
        }
    }

    /// For Capstan's own commands.
    #[doc(hidden)]
    pub fn to_wire(self) -> v1::Layout {
        let shape = match self {
            Self::Random => layout::Shape::Random(layout::Random {}),
            Self::Striped { width } => layout::Shape::Striped(layout::Striped { width }),
            Self::Chunked { chunk, overlap } => layout::Shape::Chunked(layout::Chunked { chunk, overlap }),
            Self::Parity { data, parity } => layout::Shape::Parity(layout::Parity { data, parity }),
        };
        v1::Layout { shape: Some(shape) }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Random => f.write_str("random"),
            Self::Striped { width } => write!(f, "striped (width {width})"),
            Self::Chunked { chunk, overlap } => write!(f, "chunked (chunk {chunk}, overlap {overlap})"),
            Self::Parity { data, parity } => write!(f, "parity {data}+{parity}"),
        }
    }
}
