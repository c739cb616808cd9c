//! A queue's metrics.

use capstan_scheduler::{Class, Request};
use metrics::{Counter, Gauge, Histogram, Unit};

const SLACK: &str = "capstan_node_read_slack_seconds";
const MISSED: &str = "capstan_node_missed_deadlines_total";
const LENGTH: &str = "capstan_node_queue_operations";
const SERVICE: &str = "capstan_node_service_seconds";

pub(super) struct QueueMetrics {
    slack: Histogram,
    missed: Counter,
    length: Gauge,
    reads: Histogram,
    writes: Histogram,
    syncs: Histogram,
}

impl QueueMetrics {
    pub(super) fn new(disk: &str) -> Self {
        metrics::describe_histogram!(SLACK, Unit::Seconds, "Time to spare when a playing stream's read was served");
        metrics::describe_counter!(MISSED, "Playing streams' reads that were served late");
        metrics::describe_gauge!(LENGTH, "Operations that wait for the disk");
        metrics::describe_histogram!(SERVICE, Unit::Seconds, "Time that the disk took for an operation");
        let label = [("disk", disk.to_owned())];
        let service = |kind: &'static str| metrics::histogram!(SERVICE, "disk" => disk.to_owned(), "operation" => kind);
        Self {
            slack: metrics::histogram!(SLACK, &label),
            missed: metrics::counter!(MISSED, &label),
            length: metrics::gauge!(LENGTH, &label),
            reads: service("read"),
            writes: service("write"),
            syncs: service("sync"),
        }
    }

    pub(super) fn note_served(&self, request: &Request, seconds: f64, now: f64) {
        match request.class {
            Class::Write => self.writes.record(seconds),
            Class::Sync => self.syncs.record(seconds),
            _ => self.reads.record(seconds),
        }
        if request.class == Class::Stream {
            self.slack.record((request.deadline - now).max(0.0));
            self.missed.increment(u64::from(now > request.deadline));
        }
    }

    pub(super) fn note_length(&self, operations: usize) {
        self.length.set(operations as f64);
    }
}
