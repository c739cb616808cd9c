//! Translates a plan into the `--zones` of a node, which cuts any hard disk into 32 zones of equal size.

use capstan_scheduler::platter::{self, Arrangement, ZONES};

use super::{Group, Plan, arrange};
use crate::Drive;

impl Plan {
    /// The arrangement for `capstan node --zones`, with each edge moved to the nearest edge of the node's zones.
    /// Returns `None` if no zone is left.
    pub fn node_arrangement(&self, drive: &Drive) -> Option<Arrangement> {
        let own = arrange::own(drive);
        let own_zone = |position: f64| own.partition_point(|zone| zone.start <= position).saturating_sub(1);
        let home = |group: &Group| own_zone(group.start.midpoint(group.end));
        let mut groups = Vec::new();
        // The parts of a split zone go together.
        for parts in self.groups.chunk_by(|a, b| home(a) == home(b)) {
            let (first, last) = (parts[0], parts[parts.len() - 1]);
            // A slower zone between a group's ends is one that was left out.
            let is_member = |&zone: &usize| {
                let middle = (zone as f64 + 0.5) / ZONES as f64;
                (first.start..last.end).contains(&middle)
                    && own[own_zone(middle)].bytes_per_second >= first.bytes_per_second
            };
            let zones: Vec<_> = (0..ZONES).filter(is_member).collect();
            if !zones.is_empty() {
                groups.push(platter::Group { zones, parts: parts.len() });
            }
        }
        Arrangement::new(groups).ok()
    }
}
