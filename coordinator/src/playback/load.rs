//! Sums the demand on each resource, both with all nodes up and with any one node lost.

use std::collections::BTreeMap;

use capstan_proto::ids::{NodeId, SessionId};

/// The share at which a resource is full. It is just above 1, so that rounding cannot refuse an exact fit.
pub(super) const FULL: f64 = 1.0 + 1e-9;

/// Something that streams use up. Its capacity is 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Resource {
    /// The time of a physical device, whatever disks are on it.
    Device(u64),
    NodeLink(NodeId),
    OutletLink(SessionId),
    OutletMemory(SessionId),
}

/// Where a load runs out first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Bottleneck {
    pub(super) resource: Resource,
    /// The node whose loss would fill the resource, or `None` if it fills with all nodes up.
    pub(super) after_losing: Option<NodeId>,
    /// How many more times the demand fits.
    pub(super) room: u32,
}

/// The share of one resource that is taken.
#[derive(Clone, Debug, Default)]
struct Usage {
    normal: f64,
    /// What the loss of each node would add, in order of node.
    shifted: Vec<(NodeId, f64)>,
}

impl Usage {
    fn add(&mut self, after_losing: Option<NodeId>, share: f64) {
        match after_losing.map(|node| (node, self.find(node))) {
            None => self.normal += share,
            Some((_, Ok(known))) => self.shifted[known].1 += share,
            Some((node, Err(place))) => self.shifted.insert(place, (node, share)),
        }
    }

    fn find(&self, node: NodeId) -> Result<usize, usize> {
        self.shifted.binary_search_by_key(&node, |&(lost, _)| lost)
    }

    fn after_losing(&self, node: Option<NodeId>) -> f64 {
        self.normal + node.and_then(|node| self.find(node).ok()).map_or(0.0, |known| self.shifted[known].1)
    }

    fn peak(&self) -> f64 {
        self.normal + self.shifted.iter().map(|&(_, share)| share).fold(0.0, f64::max)
    }
}

/// The demand of one stream, or of many.
#[derive(Clone, Debug, Default)]
pub(crate) struct Load(BTreeMap<Resource, Usage>);

impl Load {
    pub(super) fn add(&mut self, resource: Resource, after_losing: Option<NodeId>, share: f64) {
        self.0.entry(resource).or_default().add(after_losing, share);
    }

    pub(super) fn add_times(&mut self, other: &Self, times: f64) {
        for (&resource, usage) in &other.0 {
            let sum = self.0.entry(resource).or_default();
            sum.add(None, usage.normal * times);
            usage.shifted.iter().for_each(|&(node, share)| sum.add(Some(node), share * times));
        }
    }

    pub(super) fn resources(&self) -> usize {
        self.0.len()
    }

    pub(super) fn uses(&self, resource: Resource) -> bool {
        self.0.contains_key(&resource)
    }

    /// Whether the load allows for the loss of a node.
    pub(super) fn has_headroom(&self) -> bool {
        self.0.values().any(|usage| !usage.shifted.is_empty())
    }

    /// The share of a resource that is taken with all nodes up.
    pub(super) fn share_of(&self, resource: Resource) -> f64 {
        self.0.get(&resource).map_or(0.0, |usage| usage.normal.max(0.0))
    }

    /// The greatest share of any resource, whichever node is lost.
    pub(super) fn peak(&self) -> f64 {
        self.0.values().map(Usage::peak).fold(0.0, f64::max)
    }

    /// What is left of the fullest of these resources, whichever node is lost.
    pub(super) fn spare(&self, resources: impl Iterator<Item = Resource>) -> f64 {
        (1.0 - resources.filter_map(|resource| self.0.get(&resource)).map(Usage::peak).fold(0.0, f64::max)).max(0.0)
    }

    /// Returns the resource on which `demand` fits the fewest more times, or `None` if it demands nothing.
    pub(super) fn bottleneck(&self, demand: &Self) -> Option<Bottleneck> {
        self.tightest(demand.0.iter())
    }

    /// Returns a resource on which `demand` does not fit even once.
    pub(super) fn overflow(&self, demand: &Self) -> Option<Bottleneck> {
        let peak = |resource| self.0.get(resource).map_or(0.0, Usage::peak);
        // The two peaks may come from losing different nodes, so their sum only picks the resources to check exactly.
        let doubtful = demand.0.iter().filter(|&(resource, wanted)| peak(resource) + wanted.peak() > 1.0);
        self.tightest(doubtful).filter(|bottleneck| bottleneck.room == 0)
    }

    fn tightest<'a>(&self, demand: impl Iterator<Item = (&'a Resource, &'a Usage)>) -> Option<Bottleneck> {
        let unused = Usage::default();
        let limits = demand.flat_map(|(&resource, wanted)| {
            let taken = self.0.get(&resource).unwrap_or(&unused);
            let losses = taken.shifted.iter().chain(&wanted.shifted).map(|&(node, _)| Some(node));
            // A stream must fit in every case: with all nodes up, and after each loss that affects this resource.
            [None].into_iter().chain(losses).filter_map(move |after_losing| {
                let each = wanted.after_losing(after_losing);
                let room = ((FULL - taken.after_losing(after_losing)) / each) as u32;
                (each > f64::EPSILON).then_some(Bottleneck { resource, after_losing, room })
            })
        });
        limits.min_by_key(|limit| (limit.room, limit.after_losing.is_some()))
    }
}
