//! The reason why a stream is refused, and its description for the operator.

use capstan_proto::{
    ids::{NodeId, SessionId},
    member::Label,
};

use super::{
    demand::{Obstacle, device_of},
    load::{Bottleneck, Resource},
    sessions::Sessions,
};
use crate::fleet::Fleet;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Limit {
    Full(Bottleneck),
    Disk(Obstacle),
}

impl Limit {
    /// Describes the limit as a noun phrase, such as "the time of disk 3".
    pub(super) fn describe(self, fleet: &Fleet, sessions: &Sessions) -> String {
        let node =
            |id: NodeId| format!("node {}", fleet.node(id).map_or_else(|| id.to_string(), |it| it.label().noun()));
        let outlet = |id: SessionId| match sessions.outlet(id) {
            outlet if !outlet.url.is_empty() => format!("gateway {}", Label::from(outlet).noun()),
            _ => "the client".to_owned(),
        };
        let Bottleneck { resource, after_losing, .. } = match self {
            Self::Full(bottleneck) => bottleneck,
            Self::Disk(Obstacle::Slow(id)) => return format!("disk {id}, which is slow and has the only usable copy"),
            Self::Disk(Obstacle::Saturated(id)) => return format!("disk {id}, which is only just keeping up"),
            Self::Disk(Obstacle::TooFast(id)) => return format!("disk {id}, which is slower than the stream"),
        };
        let what = match resource {
            Resource::Device(_) => {
                let on_device = fleet.disks().filter(|disk| device_of(disk) == resource);
                match on_device.map(|disk| disk.id.to_string()).collect::<Vec<_>>().as_slice() {
                    [only] => format!("the time of disk {only}"),
                    several => format!("the time of the device that disks {} share", several.join(", ")),
                }
            }
            Resource::NodeLink(id) => format!("the network link of {}", node(id)),
            Resource::OutletLink(id) => format!("the network link of {}", outlet(id)),
            Resource::OutletMemory(id) => format!("the memory of {}", outlet(id)),
        };
        after_losing.map_or_else(|| what.clone(), |lost| format!("{what}, keeping room to lose {}", node(lost)))
    }
}
