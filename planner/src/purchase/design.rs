//! A design is one way to store a library: a drive, a layout and a block size.

use capstan_coordinator::model::{Shape, Storage};
use capstan_proto::{
    limits::DEFAULT_COPIES,
    timing::{MAX_SLOT_WAIT, PREROLL},
};
use capstan_scheduler::CostModel;

use super::{Hardware, Question, stream::Stream};
use crate::PlanError;

#[derive(Clone, Debug)]
pub(super) struct Design {
    /// The design's index in `Planner::designs`.
    pub(super) rank: usize,
    /// The drive's index in `Question::drives`.
    pub(super) drive: usize,
    pub(super) shape: Shape,
    pub(super) copies: u32,
    pub(super) block_bytes: u32,
    pub(super) stream: Stream,
    disk_bytes: f64,
    opening_seconds: f64,
}

impl Design {
    pub(super) fn all(question: &Question) -> Result<Vec<Self>, PlanError> {
        let mut designs = Vec::new();
        for &shape in &question.choices.shapes {
            for &block_bytes in &question.choices.block_sizes {
                for drive in 0..question.drives.len() {
                    designs.push(Self::new(question, designs.len(), drive, shape, block_bytes)?);
                }
            }
        }
        Ok(designs)
    }

    fn new(question: &Question, rank: usize, drive: usize, shape: Shape, block_bytes: u32) -> Result<Self, PlanError> {
        // Matching gains by the choice between copies, so it needs more than one.
        let useful_copies = if shape.is_matched() { DEFAULT_COPIES } else { 1 };
        let copies = question.choices.copies.unwrap_or(useful_copies.max(question.failures + 1));
        let copies = shape.group().map_or(copies, |group| group.parity + 1);
        let complaint = "parity K+M survives at most M failures; ask for more parity or fewer failures";
        PlanError::ensure(copies > question.failures, complaint)?;
        let (profile, disk_bytes) = (question.drives[drive].profile(), question.drives[drive].capacity_bytes());
        let stream = Stream::of(profile.kind(), shape, block_bytes, question.rate, question.failures)?;
        let opening_bytes = question.rate.bytes_per_second() * PREROLL.as_secs_f64();
        let opening_reads = (opening_bytes / f64::from(shape.width()) / f64::from(stream.read_bytes)).ceil();
        // A start goes next, after the read that the disk has begun.
        let reading_seconds = (1.0 + opening_reads) * profile.read_seconds(stream.read_bytes);
        let opening_seconds = reading_seconds + opening_bytes / question.workstation.link.bytes_per_second();
        Ok(Self { rank, drive, shape, copies, block_bytes, stream, disk_bytes, opening_seconds })
    }

    pub(super) fn storage(&self) -> Storage {
        Storage { shape: self.shape, copies: self.copies.into(), block_bytes: self.block_bytes }
    }

    pub(super) fn width(&self) -> u32 {
        self.shape.width()
    }

    /// The fewest nodes whose disks make whole stripes.
    pub(super) fn node_step(&self, node_disks: u32) -> u32 {
        (1..self.width()).find(|nodes| (nodes * node_disks).is_multiple_of(self.width())).unwrap_or(self.width())
    }

    pub(super) fn space_bytes(&self, hardware: Hardware) -> f64 {
        self.disk_bytes * f64::from(hardware.disks()) / self.shape.room(self.copies.into())
    }

    /// The time to read and send a title's opening, plus the longest wait for a time slot if the title is striped.
    pub(super) fn startup_seconds(&self, disks: u32) -> f64 {
        let periods = f64::from((disks / self.width()).saturating_sub(1));
        self.opening_seconds + (self.stream.slot_period_seconds * periods).min(MAX_SLOT_WAIT.as_secs_f64())
    }
}
