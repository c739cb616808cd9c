//! Explains why no plan meets a demand, and finds the nearest demand that can be met.

use capstan_proto::units::{BitRate, format_bytes};

use super::{Hardware, MAX_NODES, MOST_FULL, Planner, design::Design, search::Series, stream};
use crate::{
    MAX_STREAMS, PlanError,
    search::{most, three_digits},
};

/// How many of the most promising designs admission is asked about, in looking for the most viewers.
const DESIGNS_TRIED: usize = 16;

impl Planner {
    pub(super) fn why_not(&self, viewers: u32) -> Result<PlanError, PlanError> {
        let (rate, workstation) = (self.question.rate, &self.question.workstation);
        let largest = Hardware { nodes: MAX_NODES, node_disks: workstation.bays, gateway_machines: MAX_NODES };
        let spaces = self.designs.iter().map(|design| design.space_bytes(largest) * MOST_FULL);
        let space_bytes = spaces.fold(0.0, f64::max);
        let (reason, nearest) = if self.link_viewers.0 == 0 {
            (format!("a link of {} cannot carry one stream of {rate}", workstation.link), self.fastest_rate())
        } else if self.question.stored_bytes().is_some_and(|bytes| bytes > space_bytes) {
            let terabytes = three_digits(space_bytes / 1e12, f64::floor);
            (format!("the library needs more than {MAX_NODES} nodes"), Some(format!("a library of {terabytes}TB")))
        } else if let Some(seconds) = self.quickest_startup(viewers)? {
            let reason = format!("no drive and layout start a stream within {}s", self.question.startup_seconds);
            (reason, Some(format!("a start-up time of {}s", three_digits(seconds, f64::ceil))))
        } else if let Some(count) = self.most_viewers()? {
            let reason = format!("{viewers} viewers at {rate} need more than {MAX_NODES} nodes or gateways");
            (reason, Some(format!("{count} viewers")))
        } else if self.designs.iter().all(|design| self.admitted_bound(design, largest) < 1.0) {
            (format!("a stream of {rate} is too fast for the drives in these layouts and blocks"), None)
        } else if self.series(1, f64::INFINITY).is_empty() {
            let memory = format_bytes(workstation.memory_bytes);
            let reason = format!("a machine's {memory} cannot hold a disk's index, or a stream's buffers");
            return Ok(PlanError::Impossible {
                reason,
                nearest: "it needs more memory or another block size".to_owned(),
            });
        } else {
            let seconds = self.question.startup_seconds;
            (format!("no cluster of up to {MAX_NODES} nodes starts a stream of {rate} within {seconds}s"), None)
        };
        Ok(PlanError::impossible(reason, [nearest]))
    }

    /// The fastest stream that the link carries, in whole kilobits a second.
    fn fastest_rate(&self) -> Option<String> {
        let (link, rate) =
            (self.question.workstation.link, |it: u32| BitRate::from_bits_per_second(u64::from(it) * 1000));
        let fits = |kilobits| stream::link_viewers(link, rate(kilobits)).is_ok_and(|viewers| viewers > 0);
        let kilobits = most((link.bits_per_second() / 1000).try_into().ok()?, fits)?;
        Some(format!("{}Mbps", three_digits(f64::from(kilobits) / 1e3, f64::floor)))
    }

    /// The shortest start-up time among the plans that meet the rest of the demand.
    fn quickest_startup(&self, viewers: u32) -> Result<Option<f64>, PlanError> {
        let startup = |series: &Series, size| series.design.startup_seconds(series.at(size).disks());
        let least_startup = |series: &Series| startup(series, *series.sizes.start());
        let mut all = self.series(viewers, f64::INFINITY);
        all.sort_by(|a, b| least_startup(a).total_cmp(&least_startup(b)));
        let mut quickest = None::<f64>;
        for series in &all {
            if quickest.is_some_and(|seconds| seconds <= least_startup(series)) {
                break;
            } else if let Some(size) = self.smallest(series, series.sizes.clone(), viewers)? {
                quickest = Some(startup(series, size).min(quickest.unwrap_or(f64::INFINITY)));
            }
        }
        Ok(quickest)
    }

    fn most_viewers(&self) -> Result<Option<u32>, PlanError> {
        let by_gateways = |design: &Design, hardware| {
            self.gateway_viewers(design, hardware, self.equipment(design, hardware, MAX_STREAMS).buffer_bytes).0
        };
        let at_largest = |series: &Series| {
            let hardware = Hardware { gateway_machines: MAX_NODES, ..series.at(*series.sizes.end()) };
            let bound = self.admitted_bound(series.design, hardware).min(by_gateways(series.design, hardware).into());
            (bound, series.design.rank, hardware)
        };
        let mut bounds: Vec<_> = self.series(1, self.question.startup_seconds).iter().map(at_largest).collect();
        bounds.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut count = 0;
        for &(_, rank, hardware) in bounds.iter().take(DESIGNS_TRIED) {
            let design = &self.designs[rank];
            count = count.max(self.admitted(design, hardware)?.0.min(by_gateways(design, hardware)));
        }
        Ok((count > 0).then_some(count))
    }
}
