//! Works out the share of each disk, link and gateway's memory that one stream needs.
//!
//! The cost covers the cluster as it is and, with headroom, the loss of each node in turn, which moves that node's
//! reads onto the other copies, or onto the rest of a parity group.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use capstan_proto::{
    ids::{DiskId, NodeId, SessionId},
    limits::CHUNK_BYTES,
    units::BitRate,
    v1::{DiskState, Outlet},
};
use capstan_scheduler::CostModel;

use super::{
    footprint::{Footprint, GroupFootprint},
    lease_params::LeaseParams,
    levelling::{self, Reader},
    load::{Load, Resource},
};
use crate::{
    fleet::{Disk, Fleet, Node},
    layout::{DeviceShare, Shape},
};

/// The part of a link's nominal speed left for media after framing, acknowledgements and bursts.
const LINK_EFFICIENCY: f64 = 0.85;
/// A stream's memory beyond its reads: socket, task and protocol buffers.
const STREAM_OVERHEAD_BYTES: u32 = 4 * CHUNK_BYTES;

/// Whether admission leaves room to lose a node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Headroom {
    /// Streams play on if any one node is lost, where their copies allow that.
    #[default]
    Node,
    /// No capacity is held back, so more streams are admitted.
    None,
}

/// A disk whose condition rules a new stream out, however little is reserved on it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Obstacle {
    /// The disk is slow, and has the only usable copy of some block.
    Slow(DiskId),
    /// The disk is only just keeping up, as are the disks with the other copies.
    Saturated(DiskId),
    /// The disk could not carry the stream, or one lane of a striped stream, even if it were idle.
    TooFast(DiskId),
}

/// The cluster as admission sees it at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Supply<'a> {
    pub(crate) fleet: &'a Fleet,
    pub(crate) headroom: Headroom,
    /// The reads that a disk keeps free in each period of a chunked title's stream.
    pub(crate) cushion_slots: u32,
    pub(crate) now: Instant,
}

/// A disk that can serve a stream's reads.
#[derive(Clone, Copy)]
struct Server<'a> {
    disk: &'a Disk,
    node: &'a Node,
    /// The share of the disk's time that it would take to serve the whole of one lane.
    share: f64,
}

impl Server<'_> {
    fn is_saturated(&self) -> bool {
        self.disk.report.queue.is_some_and(|queue| queue.saturated)
    }
}

/// The fraction of a stream's reads that each disk gets. A key with a node gives instead the change in that fraction
/// when the node is lost.
type Flows<'a> = BTreeMap<(Option<NodeId>, DiskId), (Server<'a>, f64)>;

impl<'a> Supply<'a> {
    /// Returns the stream's demand on disks and on nodes' links. Reads are assumed to divide among the copies in
    /// proportion to their disks' speed. The router sees the queues, and so can only do better.
    pub(super) fn demand(&self, title: &Footprint, params: LeaseParams) -> Load {
        if params.follows {
            return Load::default();
        }
        let up: BTreeMap<_, _> =
            title.disks.iter().filter_map(|&id| Some((id, self.server(id, title, params)?))).collect();
        let mut flows = Flows::new();
        let mut irreplaceable = BTreeSet::new();
        // The fraction of reads that have only one disk to go to: now, or under a node's key, once that node is lost.
        // The router cannot even such reads out, so they need a larger margin.
        let mut choiceless = BTreeMap::<Option<NodeId>, f64>::new();
        for (set, fraction) in &title.sets {
            let servers: Vec<_> = set.iter().filter_map(|id| up.get(id).copied()).collect();
            if servers.len() == 1 {
                *choiceless.entry(None).or_default() += fraction;
            }
            divide(&mut flows, None, &servers, *fraction);
            let mut nodes: Vec<_> = servers.iter().map(|server| server.node.id).collect();
            nodes.sort_unstable();
            nodes.dedup();
            for lost in nodes.into_iter().filter(|_| self.headroom == Headroom::Node) {
                let survivors: Vec<_> = servers.iter().copied().filter(|server| server.node.id != lost).collect();
                match survivors.len() {
                    0 => drop(irreplaceable.insert(lost)),
                    1 => *choiceless.entry(Some(lost)).or_default() += fraction,
                    _ => {}
                }
                // Record the difference that the loss makes: take the reads off all the copies, and share them out
                // again among the survivors.
                divide(&mut flows, Some(lost), &servers, -fraction);
                divide(&mut flows, Some(lost), &survivors, *fraction);
            }
        }
        for group in &title.groups {
            let (present, _) = group_reads(group, |id| up.get(id).copied());
            present.iter().for_each(|(servers, fraction)| divide(&mut flows, None, servers, *fraction));
            let disks = group.data.iter().flat_map(|(set, _)| set).chain(group.parity.iter().flatten());
            let nodes: BTreeSet<_> = disks.filter_map(|id| Some(up.get(id)?.node.id)).collect();
            for lost in nodes.into_iter().filter(|_| self.headroom == Headroom::Node) {
                let (later, is_whole) = group_reads(group, |id| up.get(id).copied().filter(|it| it.node.id != lost));
                irreplaceable.extend((!is_whole).then_some(lost));
                present.iter().for_each(|(servers, fraction)| divide(&mut flows, Some(lost), servers, -fraction));
                later.iter().for_each(|(servers, fraction)| divide(&mut flows, Some(lost), servers, *fraction));
            }
        }
        // If a node has the only copy of a block, no reservation could save the stream from its loss, so none is made.
        let is_survivable = |lost: &Option<NodeId>| lost.is_none_or(|lost| !irreplaceable.contains(&lost));
        flows.retain(|(lost, _), _| is_survivable(lost));
        choiceless.retain(|lost, _| is_survivable(lost));
        let choiceless = choiceless.remove(&None).unwrap_or(0.0) + choiceless.into_values().fold(0.0, f64::max);
        let (lanes, is_matched, cushion_slots) = (params.lanes, params.is_matched, self.cushion_slots);
        let share = |fraction| DeviceShare { fraction, choiceless, lanes, is_matched, cushion_slots };
        let levelled = levelled(title, &flows, &up);
        let margin_reads = |fraction| title.arrangement.shape.margin_reads(share(fraction));
        let mut load = device_load(levelled.as_ref().unwrap_or(&flows), params, margin_reads);
        // The router does not see the links, so levelling cannot be counted on to relieve them.
        for (&(lost, _), (Server { node, .. }, fraction)) in
            flows.iter().filter(|(_, it)| it.0.node.link_bits_per_second > 0)
        {
            load.add(Resource::NodeLink(node.id), lost, fraction * link_share(params.rate, node.link_bits_per_second));
        }
        load
    }

    /// Returns a disk that rules out a new stream of the title. That takes a block whose copies are all on unfit disks.
    pub(super) fn obstacle_to(&self, title: &Footprint, params: LeaseParams) -> Option<Obstacle> {
        if params.follows {
            return None;
        }
        let is_fit =
            |id| self.server(id, title, params).is_some_and(|server| server.share <= 1.0 && !server.is_saturated());
        let unfit: Vec<_> = title.disks.iter().copied().filter(|&id| !is_fit(id)).collect();
        if unfit.is_empty() {
            return None;
        }
        let server = |id: &DiskId| self.server(*id, title, params);
        let obstacle = |set: &[DiskId]| {
            let is_unfit = set.iter().all(|id| unfit.binary_search(id).is_ok());
            is_unfit.then(|| self.obstacle(set, &set.iter().filter_map(server).collect::<Vec<_>>())).flatten()
        };
        // A slow disk is no obstacle to a group that can do without it.
        let in_group = |group: &GroupFootprint| {
            let counts = |it: &Obstacle| !matches!(it, Obstacle::Slow(_)) || !group_reads(group, server).1;
            group.data.iter().filter_map(|(set, _)| obstacle(set)).find(counts)
        };
        title.sets.iter().find_map(|(set, _)| obstacle(set)).or_else(|| title.groups.iter().find_map(in_group))
    }

    /// The parameters that suit a title where it lies now. If its stream may have to decode, they include the memory
    /// for a parity group.
    pub(super) fn offer(&self, title: &Footprint, rate: BitRate) -> LeaseParams {
        let is_down = |id: &DiskId| self.fleet.disk(*id).is_none_or(|disk| disk.state(self.now) != DiskState::Up);
        let is_degraded = || title.groups.iter().flat_map(|group| &group.data).any(|(set, _)| set.iter().all(is_down));
        let params = LeaseParams::offer(title, rate, self.fleet);
        if self.headroom == Headroom::Node || is_degraded() { params.with_group_buffer(title) } else { params }
    }

    /// The devices and links that a title is read through.
    pub(super) fn resources(&self, title: &Footprint) -> impl Iterator<Item = Resource> {
        let disks = title.disks.iter().filter_map(|&id| self.fleet.disk(id));
        disks.flat_map(|disk| [device_of(disk), Resource::NodeLink(disk.node)])
    }

    fn server(&self, id: DiskId, title: &Footprint, params: LeaseParams) -> Option<Server<'a>> {
        let disk = self.fleet.disk(id).filter(|disk| disk.state(self.now) == DiskState::Up)?;
        let node = self.fleet.node(disk.node)?;
        let profile = disk.profile()?;
        // Shorter blocks mean more seeks. A VARB disk's own price allows for as much as it would shorten them itself.
        let allowed_for = f64::from(profile.mean_read_bytes(params.read_bytes)) / f64::from(params.read_bytes);
        let as_if = |mean: u32| ((f64::from(mean) / allowed_for) as u32).max(CHUNK_BYTES).min(params.read_bytes);
        let read_bytes = title.uneven_block_bytes.map_or(params.read_bytes, as_if);
        let share = profile.stream_share(node.scheduler, params.lane_rate(), read_bytes);
        Some(Server { disk, node, share: share.min(f64::MAX) })
    }

    /// Judges one set of copies. A block with no readable copy is no obstacle: reading it fails, and the rest plays.
    fn obstacle(&self, set: &[DiskId], servers: &[Server]) -> Option<Obstacle> {
        let Some(first) = servers.first() else {
            let is_slow =
                |&&id: &&DiskId| self.fleet.disk(id).is_some_and(|disk| disk.state(self.now) == DiskState::Slow);
            return set.iter().find(is_slow).map(|&id| Obstacle::Slow(id));
        };
        if servers.iter().all(|server| server.share > 1.0) {
            Some(Obstacle::TooFast(first.disk.id))
        } else if servers.iter().all(Server::is_saturated) {
            Some(Obstacle::Saturated(first.disk.id))
        } else {
            None
        }
    }
}

/// The reads that a stream makes of a parity group if only some disks serve, each with the disks that share it. Also
/// returns whether those are enough for all of the group's data.
///
/// Each lost block costs a read of parity. It also needs the group's other data. The stream has kept the earlier
/// blocks, but must read the later ones before their time. It will not read them again, but when a disk fails all its
/// streams get to that point together, so the disks must have room for those reads on top of the usual ones.
fn group_reads<'a>(
    group: &GroupFootprint,
    server: impl Fn(&DiskId) -> Option<Server<'a>>,
) -> (Vec<(Vec<Server<'a>>, f64)>, bool) {
    let servers = |set: &[DiskId]| set.iter().filter_map(&server).collect::<Vec<_>>();
    let parity: Vec<_> = group.parity.iter().filter_map(|set| servers(set).first().copied()).collect();
    let (mut reads, mut lost_blocks) = (Vec::new(), 0);
    for (set, fraction) in &group.data {
        let own = servers(set);
        if own.is_empty() {
            lost_blocks += 1;
            reads.push((parity.clone(), *fraction));
        } else {
            reads.push((own, if lost_blocks > 0 { 2.0 * fraction } else { *fraction }));
        }
    }
    (reads, lost_blocks <= parity.len())
}

/// Shares `fraction` of the reads among `servers`, in proportion to their speed.
fn divide<'a>(flows: &mut Flows<'a>, lost: Option<NodeId>, servers: &[Server<'a>], fraction: f64) {
    let speed: f64 = servers.iter().map(|server| server.share.recip()).sum();
    for server in servers {
        flows.entry((lost, server.disk.id)).or_insert((*server, 0.0)).1 += fraction * server.share.recip() / speed;
    }
}

/// The flows once the router has levelled the disks, if the title is one for which that matters.
fn levelled<'a>(title: &Footprint, flows: &Flows<'a>, up: &BTreeMap<DiskId, Server<'a>>) -> Option<Flows<'a>> {
    if title.arrangement.shape != Shape::RANDOM || !title.groups.is_empty() {
        return None;
    }
    let reader =
        |(&id, it): (&DiskId, &Server)| (id, Reader { node: it.node.id, device: device_of(it.disk), share: it.share });
    let losses = flows.keys().filter_map(|&(lost, _)| lost).collect();
    let fractions = levelling::level(&title.sets, &up.iter().map(reader).collect(), &losses)?;
    Some(fractions.into_iter().map(|(key, fraction)| (key, (up[&key.1], fraction))).collect())
}

/// Turns fractions of the reads into shares of devices. `margin_reads` gives the reads in each period that a
/// device must keep free, from the fraction of the title that it serves.
fn device_load(flows: &Flows, params: LeaseParams, margin_reads: impl Fn(f64) -> f64) -> Load {
    let mut fraction_on = BTreeMap::<Resource, f64>::new();
    for (_, (server, fraction)) in flows.iter().filter(|((lost, _), _)| lost.is_none()) {
        *fraction_on.entry(device_of(server.disk)).or_default() += fraction;
    }
    let mut load = Load::default();
    for (&(lost, _), &(Server { disk, share, .. }, fraction)) in flows {
        // Reads bunch up, so a device cannot be filled completely. A lane's period is 1 / share reads long, so the
        // margin takes `share * margin` of the device. The cost is scaled up to leave that free, at most twofold.
        let device = device_of(disk);
        let utilisation = (1.0 - share * margin_reads(fraction_on[&device])).clamp(0.5, 1.0);
        load.add(device, lost, fraction * f64::from(params.lanes) * share / utilisation);
    }
    load
}

/// The resource for a disk's time. A disk that does not name its device has one to itself.
pub(super) fn device_of(disk: &Disk) -> Resource {
    Resource::Device(if disk.report.device_id == 0 { disk.id.0.into() } else { disk.report.device_id })
}

pub(super) fn link_share(rate: BitRate, link_bits_per_second: u64) -> f64 {
    rate.bits_per_second() as f64 / (link_bits_per_second as f64 * LINK_EFFICIENCY)
}

/// The demand on the outlet, which is the process that carries the stream to its viewer.
pub(super) fn outlet_load(session: SessionId, outlet: &Outlet, params: LeaseParams) -> Load {
    let mut load = Load::default();
    if outlet.link_bits_per_second > 0 {
        load.add(Resource::OutletLink(session), None, link_share(params.rate, outlet.link_bits_per_second));
    }
    if outlet.memory_bytes > 0 {
        let bytes = if params.follows { 0.0 } else { params.buffer_bytes() } + f64::from(STREAM_OVERHEAD_BYTES);
        load.add(Resource::OutletMemory(session), None, bytes / outlet.memory_bytes as f64);
    }
    load
}

/// What a follower adds to its outlet's load when it gets buffers of its own.
pub(super) fn buffer_load(session: SessionId, outlet: &Outlet, params: LeaseParams) -> Load {
    let mut load = Load::default();
    if outlet.memory_bytes > 0 {
        load.add(Resource::OutletMemory(session), None, params.buffer_bytes() / outlet.memory_bytes as f64);
    }
    load
}
