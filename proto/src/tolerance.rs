//! Says in words what a cluster or an object can lose without harm.

use crate::v1::{GetStatusResponse, Tolerance};

impl Tolerance {
    /// For example, "any 2 disks, or any node". Domains are named only where they differ from nodes, or `with_domains`.
    pub fn in_words(self, with_domains: bool) -> String {
        let any = |count, noun| if count == 1 { format!("any {noun}") } else { format!("any {count} {noun}s") };
        let domains = (with_domains || self.domains != self.nodes).then_some((self.domains, "domain"));
        let units = [(self.disks, "disk"), (self.nodes, "node")].into_iter().chain(domains);
        let (some, none): (Vec<_>, Vec<_>) = units.partition(|&(count, _)| count > 0);
        let some = some.into_iter().map(|(count, noun)| any(count, noun)).collect::<Vec<_>>().join(", or ");
        match none.first() {
            None => some,
            Some(_) if some.is_empty() => "no disk".to_owned(),
            Some((_, noun)) => format!("{some}, but no {noun}"),
        }
    }
}

impl GetStatusResponse {
    /// How many more coordinators can be lost with a majority left.
    pub fn spare_coordinators(&self) -> usize {
        let voters = || self.members.iter().filter(|member| member.voter);
        voters().filter(|member| member.reachable || member.leader).count().saturating_sub(voters().count() / 2 + 1)
    }

    /// Whether the room for viewers holds through the loss of a node. That node's machine may run a coordinator, so a
    /// cluster with several must have one to spare.
    pub fn room_survives_a_node(&self) -> bool {
        self.streams.as_ref().is_some_and(|streams| streams.headroom)
            && (self.members.len() < 2 || self.spare_coordinators() > 0)
    }

    /// What can be lost without harm, if anything is stored.
    pub fn tolerance_in_words(&self) -> Option<String> {
        let data = self.tolerance?.in_words(self.nodes.iter().any(|node| !node.domain.is_empty()));
        Some(match self.spare_coordinators() {
            0 => format!("{data}; no coordinator"),
            1 => format!("{data}; 1 coordinator"),
            count => format!("{data}; {count} coordinators"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::v1::{Member, StreamStatus};

    #[test]
    fn the_words_name_the_first_thing_that_cannot_be_lost() {
        let words = |disks, nodes, domains| Tolerance { disks, nodes, domains }.in_words(false);
        assert_eq!(words(2, 1, 1), "any 2 disks, or any node");
        assert_eq!(words(1, 1, 0), "any disk, or any node, but no domain");
        assert_eq!(words(1, 0, 0), "any disk, but no node");
        assert_eq!(words(0, 0, 0), "no disk");
    }

    #[test]
    fn two_coordinators_cannot_lose_a_machine() {
        let survives = |reachable: &[bool]| {
            let members = reachable.iter().map(|&reachable| Member { voter: true, reachable, ..Default::default() });
            let streams = Some(StreamStatus { headroom: true, ..Default::default() });
            GetStatusResponse { members: members.collect(), streams, ..Default::default() }.room_survives_a_node()
        };
        assert!(survives(&[true]) && survives(&[true; 3]) && survives(&[true, true, true, true, false]));
        assert!(!survives(&[true; 2]) && !survives(&[true, true, false]));
    }
}
