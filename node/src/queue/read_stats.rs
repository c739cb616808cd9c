//! Counts one folder's reads, and how near they came to their deadlines, for the node's reports.

use capstan_scheduler::{Class, Request};

/// The least slack covers this span of time and the one before, so a report in every span misses no late read.
const SPAN_SECONDS: f64 = 5.0;

#[derive(Clone, Default)]
pub(super) struct ReadStats {
    pub(super) read_bytes: u64,
    pub(super) missed_deadlines: u64,
    pub(super) stream_seconds: f64,
    /// The number of a span and its least slack, for the latest even span and the latest odd one.
    spans: [Option<(u64, f64)>; 2],
}

impl ReadStats {
    pub(super) fn note(&mut self, request: &Request, now: f64) {
        if request.class.is_read() {
            self.read_bytes += u64::from(request.bytes);
        }
        if request.class == Class::Stream {
            let (span, slack) = ((now / SPAN_SECONDS) as u64, request.deadline - now);
            self.missed_deadlines += u64::from(slack < 0.0);
            let kept = &mut self.spans[(span % 2) as usize];
            let least = kept.filter(|&(number, _)| number == span).map_or(slack, |(_, least)| least.min(slack));
            *kept = Some((span, least));
        }
    }

    /// Returns the least time that a recent stream read had to spare, which is negative if one was late.
    pub(super) fn least_slack_ms(&self, now: f64) -> Option<i32> {
        let recent = self.spans.iter().flatten().filter(|(number, _)| number + 1 >= (now / SPAN_SECONDS) as u64);
        recent.map(|(_, slack)| (slack * 1e3).floor() as i32).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_slack_is_that_of_recent_stream_reads() {
        let mut reads = ReadStats::default();
        for (class, deadline, now) in [
            (Class::Stream, 0.75, 1.0),
            (Class::Stream, 9.0, 2.0),
            (Class::Stream, 9.0, 7.0),
            (Class::Bulk, 0.0, 8.0),
            (Class::Write, 0.0, 8.0),
        ] {
            reads.note(&Request::new(1, class, deadline, 0.0, 10), now);
        }
        assert_eq!([9.0, 11.0, 16.0].map(|now| reads.least_slack_ms(now)), [Some(-250), Some(2000), None]);
        assert_eq!(reads.read_bytes, 40);
    }
}
