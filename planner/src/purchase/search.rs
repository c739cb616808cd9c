//! Finds the cheapest plan, by branch and bound.
//!
//! Plans that differ only in their number of nodes form a series, along which the viewers rise. Series are tried in
//! order of the least that they could cost, and admission is asked only about sizes that would beat the best so far.

use std::ops::RangeInclusive;

use super::{Hardware, MAX_NODES, MOST_FULL, Planner, design::Design};
use crate::{PlanError, search::most};

pub(super) struct Series<'a> {
    pub(super) design: &'a Design,
    /// The hardware at size 1. A larger size multiplies the nodes.
    unit: Hardware,
    /// The sizes that might meet the demand.
    pub(super) sizes: RangeInclusive<u32>,
    least_cost: f64,
}

impl Series<'_> {
    pub(super) fn at(&self, size: u32) -> Hardware {
        Hardware { nodes: self.unit.nodes * size, ..self.unit }
    }
}

/// A priced candidate. Offers are ordered by cost, and then by the design's preference.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) struct Offer {
    pub(super) cost: f64,
    pub(super) design: usize,
    pub(super) hardware: Hardware,
}

impl Planner {
    pub(super) fn check_demand(&self, viewers: u32) -> Result<(), PlanError> {
        PlanError::check_streams(viewers)?;
        let unpriced = self.question.drives.iter().find(|drive| drive.price.is_none());
        let Some(drive) = unpriced else { return Ok(()) };
        Err(PlanError::Invalid(format!("{} has no price; give --disk-cost", drive.name)))
    }

    /// The series that might meet the demand, in order of their least cost.
    pub(super) fn series(&self, viewers: u32, startup_seconds: f64) -> Vec<Series<'_>> {
        let mut all = Vec::new();
        for design in &self.designs {
            let own_gateways = self.cheapest_gateways(design, viewers);
            for node_disks in 1..=self.question.workstation.bays {
                for gateway_machines in [0].into_iter().chain(own_gateways) {
                    let unit = Hardware { nodes: design.node_step(node_disks), node_disks, gateway_machines };
                    all.extend(self.series_of(design, unit, viewers, startup_seconds));
                }
            }
        }
        all.sort_by(|a, b| a.least_cost.total_cmp(&b.least_cost));
        all
    }

    fn series_of<'a>(&self, design: &'a Design, unit: Hardware, viewers: u32, startup: f64) -> Option<Series<'a>> {
        let at = |size: u32| Hardware { nodes: unit.nodes * size, ..unit };
        let largest = most(MAX_NODES / unit.nodes, |size| design.startup_seconds(at(size).disks()) <= startup)?;
        let may_do = |size| {
            self.holds(design, at(size))
                && self.gateways_suffice(design, at(size), viewers)
                && self.admitted_bound(design, at(size)) + 1.0 >= f64::from(viewers)
        };
        let smallest = least(1..=largest, may_do)?;
        let least_cost = self.least_cost(design, at(smallest), viewers);
        Some(Series { design, unit, sizes: smallest..=largest, least_cost })
    }

    /// Whether the library's copies and their indexes fit.
    pub(super) fn holds(&self, design: &Design, hardware: Hardware) -> bool {
        design.is_spread_by(hardware, self.question.failures)
            && self.fill(design, hardware) <= MOST_FULL
            && self.node_bytes(design, hardware) <= self.question.workstation.memory_bytes
    }

    /// The number of gateway machines to buy, if gateways do not share the nodes'. It does not depend on the nodes.
    fn cheapest_gateways(&self, design: &Design, viewers: u32) -> Option<u32> {
        let with = |gateway_machines| Hardware { nodes: design.copies, node_disks: 1, gateway_machines };
        let cost = |count| self.offer(design, with(count), viewers).cost;
        let mut best = least(1..=MAX_NODES, |count| self.gateways_suffice(design, with(count), viewers))?;
        let mut best_cost = cost(best);
        for count in best + 1..=MAX_NODES {
            if self.least_cost(design, with(count), viewers) > best_cost {
                break;
            } else if cost(count) < best_cost {
                (best, best_cost) = (count, cost(count));
            }
        }
        Some(best)
    }

    pub(super) fn cheapest(
        &self,
        all: &[Series],
        viewers: u32,
        is_wanted: impl Fn(&Design) -> bool,
    ) -> Result<Option<Offer>, PlanError> {
        let mut best = None::<Offer>;
        for series in all.iter().filter(|series| is_wanted(series.design)) {
            if best.is_some_and(|best| series.least_cost > best.cost) {
                break;
            }
            best = self.improve(best, series, viewers)?;
        }
        Ok(best)
    }

    fn improve(&self, mut best: Option<Offer>, series: &Series, viewers: u32) -> Result<Option<Offer>, PlanError> {
        let offer = |size| self.offer(series.design, series.at(size), viewers);
        let is_better = |size, best: Option<Offer>| best.is_none_or(|best| offer(size) < best);
        let may_be_better = |size, best: Option<Offer>| {
            best.is_none_or(|best| self.least_cost(series.design, series.at(size), viewers) <= best.cost)
        };
        let (first, last) = (*series.sizes.start(), *series.sizes.end());
        // Cost does not rise steadily with size, so bisect on its lower bound, and then try each size that is left.
        let affordable = most(last, |size| may_be_better(size, best)).unwrap_or(0);
        let Some(last) = (first..=affordable).rev().find(|&size| is_better(size, best)) else { return Ok(best) };
        let Some(first) = self.smallest(series, first..=last, viewers)? else { return Ok(best) };
        for size in first..=last {
            if !may_be_better(size, best) {
                break;
            } else if is_better(size, best) && self.admitted(series.design, series.at(size))?.0 >= viewers {
                best = Some(offer(size));
            }
        }
        Ok(best)
    }

    /// The first of `sizes` at which admission lets `viewers` in.
    pub(super) fn smallest(
        &self,
        series: &Series,
        sizes: RangeInclusive<u32>,
        viewers: u32,
    ) -> Result<Option<u32>, PlanError> {
        let mut trouble = Ok(());
        let size = least(sizes, |size| match self.admitted(series.design, series.at(size)) {
            Ok((admitted, _)) => admitted >= viewers,
            Err(error) => {
                trouble = Err(error);
                false
            }
        });
        trouble.map(|()| size)
    }

    pub(super) fn offer(&self, design: &Design, hardware: Hardware, viewers: u32) -> Offer {
        let cost = self.equipment(design, hardware, viewers).cost().unwrap_or(f64::MAX);
        Offer { cost, design: design.rank, hardware }
    }
}

/// Finds the first of `range` that fits, given that all above it do. It is usually near the start, so the steps begin
/// small.
fn least(range: RangeInclusive<u32>, mut fits: impl FnMut(u32) -> bool) -> Option<u32> {
    let (mut low, mut high) = range.into_inner();
    if low > high || !fits(high) {
        return None;
    }
    let mut step = 0;
    while low < high {
        let tried = low + step.min((high - low) / 2);
        if fits(tried) {
            high = tried
        } else {
            low = tried + 1
        }
        step = step.saturating_mul(2).saturating_add(1);
    }
    Some(high)
}
