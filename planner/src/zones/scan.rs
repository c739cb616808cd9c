//! The arithmetic of one pass of the arm over an arrangement.
//!
//! A pass of T seconds must read T seconds of each stream. The two kinds of blocks differ only in how those bytes are
//! shared among the zones, so one formula serves both: T is the time of the seeks over the fraction of time that the
//! transfers leave.

use super::{Blocks, Demand, Group};
use crate::MAX_STREAMS;

/// An arrangement, and how it performs.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// The kind of blocks.
    pub blocks: Blocks,
    /// The logical zones, from the rim inwards.
    pub groups: Vec<Group>,
    /// The size of a block in each group.
    pub block_bytes: Vec<f64>,
    /// The number of concurrent streams.
    pub streams: u32,
    /// The most streams that the arrangement could play, given any memory and latency.
    pub ceiling_streams: u32,
    /// The fullest that a stream's buffer gets, times the streams.
    pub memory_bytes: f64,
    /// One pass of the arm, which is the longest wait for a start from the disk.
    pub scan_seconds: f64,
    /// The mean wait for titles that are not on the disk.
    pub tertiary_seconds: f64,
    /// The worst positioning within a group.
    pub zone_seek_seconds: f64,
    /// The arm's way back to the first group.
    pub return_seconds: f64,
    /// The capacity that can be filled.
    pub usable_bytes: f64,
    /// The fraction of the disk that cannot be filled.
    pub wasted_space: f64,
    /// The fraction of the disk's time that goes on seeks.
    pub wasted_bandwidth: f64,
    /// Whether the plan has the streams, latency and space that were asked for.
    pub meets_demand: bool,
}

impl Plan {
    /// The wait for the arm and for tertiary storage.
    pub fn latency_seconds(&self) -> f64 {
        self.scan_seconds + self.tertiary_seconds
    }
}

/// Evaluates one arrangement. It allocates nothing, since a search evaluates millions.
pub(super) struct Scan<'a> {
    demand: &'a Demand<'a>,
    blocks: Blocks,
    groups: &'a [Group],
    total_weight: f64,
    /// The fraction of the disk's time that one stream's transfers take.
    stream_load: f64,
    zone_seek_seconds: f64,
    return_seconds: f64,
    tertiary_seconds: f64,
    pub(super) usable_bytes: f64,
}

impl<'a> Scan<'a> {
    pub(super) fn new(demand: &'a Demand<'a>, blocks: Blocks, groups: &'a [Group]) -> Self {
        let (mut total_weight, mut pace, mut widest) = (0.0, 0.0, 0.0f64);
        for group in groups {
            total_weight += blocks.weight(group);
            pace += blocks.weight(group) / group.bytes_per_second;
            widest = widest.max(group.end - group.start);
        }
        let (drive, usable_bytes) = (demand.drive, blocks.usable_bytes(groups));
        let span =
            if demand.zone_seek_seconds.is_some() { 1.0 } else { groups[groups.len() - 1].end - groups[0].start };
        let tertiary = demand.library.map(|library| library.mean_wait_seconds(demand.working_set_bytes, usable_bytes));
        Self {
            demand,
            blocks,
            groups,
            total_weight,
            stream_load: demand.rate.bytes_per_second() * pace / total_weight,
            zone_seek_seconds: demand.zone_seek_seconds.unwrap_or_else(|| drive.worst_positioning_seconds(widest)),
            return_seconds: drive.worst_positioning_seconds(span) - drive.rotation_seconds,
            tertiary_seconds: tertiary.unwrap_or(0.0),
            usable_bytes,
        }
    }

    pub(super) fn holds_working_set(&self) -> bool {
        // Half a byte forgives the rounding of sums.
        self.usable_bytes + 0.5 >= self.demand.working_set_bytes
    }

    /// The most streams that start in time, with blocks that fit in their zones.
    pub(super) fn most_streams(&self, latency_seconds: Option<f64>) -> u32 {
        let filling_seconds = self.usable_bytes / self.demand.rate.bytes_per_second();
        let limit = latency_seconds.map_or(filling_seconds, |limit| filling_seconds.min(limit - self.tertiary_seconds));
        let limit = limit.max(0.0);
        let streams = (limit - self.return_seconds) / (self.stream_seek_seconds() + limit * self.stream_load);
        (streams as u32).min(MAX_STREAMS)
    }

    /// The streams to plan for, if the arrangement meets the demand.
    pub(super) fn streams_if_enough(&self) -> Option<u32> {
        let most = self.most_streams(self.demand.latency_seconds);
        let streams = self.demand.streams.unwrap_or(most);
        (self.holds_working_set() && (1..=most).contains(&streams)).then_some(streams)
    }

    pub(super) fn beats(&self, streams: u32, other: &Plan) -> bool {
        // The tolerance gives a tie to the earlier plan, whatever the floating-point error.
        streams > other.streams
            || streams == other.streams && self.memory_bytes(streams) < other.memory_bytes * (1.0 - 1e-9)
    }

    pub(super) fn latency_seconds(&self, streams: u32) -> f64 {
        self.scan_seconds(streams) + self.tertiary_seconds
    }

    /// The plan for the streams that were asked for, however late they start, or else for as many as can play.
    pub(super) fn nearest_plan(&self) -> Option<Plan> {
        let streams = match self.demand.streams {
            Some(wanted) => wanted.min(self.most_streams(None)),
            None => self.most_streams(self.demand.latency_seconds),
        };
        (streams > 0).then(|| self.plan(streams))
    }

    pub(super) fn plan(&self, streams: u32) -> Plan {
        let scan_seconds = self.scan_seconds(streams);
        Plan {
            blocks: self.blocks,
            groups: self.groups.to_vec(),
            block_bytes: self.groups.iter().map(|group| self.block_bytes(group, scan_seconds)).collect(),
            streams,
            ceiling_streams: self.most_streams(None),
            memory_bytes: self.memory_bytes(streams),
            scan_seconds,
            tertiary_seconds: self.tertiary_seconds,
            zone_seek_seconds: self.zone_seek_seconds,
            return_seconds: self.return_seconds,
            usable_bytes: self.usable_bytes,
            wasted_space: (1.0 - self.usable_bytes / self.demand.drive.capacity_bytes()).max(0.0),
            wasted_bandwidth: 1.0 - f64::from(streams) * self.stream_load,
            meets_demand: self.streams_if_enough() == Some(streams),
        }
    }

    fn stream_seek_seconds(&self) -> f64 {
        self.groups.len() as f64 * self.zone_seek_seconds
    }

    fn scan_seconds(&self, streams: u32) -> f64 {
        let streams = f64::from(streams);
        (self.return_seconds + streams * self.stream_seek_seconds()) / (1.0 - streams * self.stream_load)
    }

    fn block_bytes(&self, group: &Group, scan_seconds: f64) -> f64 {
        self.demand.rate.bytes_per_second() * scan_seconds * self.blocks.weight(group) / self.total_weight
    }

    /// The streams times the range of a buffer's level over one pass. A buffer fills in the fast zones and drains in
    /// the slow ones, and its range is greatest for the stream that is served first or last.
    fn memory_bytes(&self, streams: u32) -> f64 {
        let (rate, scan_seconds) = (self.demand.rate.bytes_per_second(), self.scan_seconds(streams));
        let swing = |turn: u32| {
            let (mut least, mut most) = (f64::INFINITY, f64::NEG_INFINITY);
            let (mut read_bytes, mut arrival) = (0.0, 0.0);
            for group in self.groups {
                let block = self.block_bytes(group, scan_seconds);
                let transfer = block / group.bytes_per_second;
                let slot = self.zone_seek_seconds + transfer;
                let before = read_bytes - rate * (arrival + f64::from(turn) * slot);
                let after = before + block - rate * transfer;
                (least, most) = (least.min(before.min(after)), most.max(before.max(after)));
                read_bytes += block;
                arrival += f64::from(streams) * slot;
            }
            most - least
        };
        f64::from(streams) * swing(0).max(swing(streams - 1))
    }
}
