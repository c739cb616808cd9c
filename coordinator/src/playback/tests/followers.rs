use super::*;

impl TestLeader {
    fn ask_for(&mut self, client: &mut Client, id: u64, follows: bool) -> Result<v1::Lease, Failure> {
        client.session.sequence += 1;
        let wanted = v1::Lease { id, version_id: 1, bits_per_second: RATE, follows, ..Default::default() };
        self.admission.admit((&client.session, &wanted), Arc::new(self.title.clone()), !follows, supply!(self))
    }
}

#[test]
fn a_follower_needs_no_disk_until_it_asks_and_then_keeps_what_it_got() {
    let (mut leader, mut others, mut gateway) = (TestLeader::new(1, &[&[1]]), client(1), client(2));
    leader.fill(&mut others, RATE);
    let following = leader.ask_for(&mut gateway, 1, true).unwrap();
    gateway.leases.push(following);
    assert!(following.follows && leader.ask_for(&mut gateway, 1, false).is_err());
    assert_eq!((leader.status().active, leader.status().waiting), (one_disk() + 1, 1));

    others.leases.pop();
    leader.renew(&mut others, &[]);
    assert!(leader.ask(&mut others, 9999, RATE, false).is_err(), "the follower was first in line");
    leader.renew(&mut gateway, &[]);
    leader.pass(Duration::from_millis(300));
    assert_eq!((leader.status().active, leader.status().room), (one_disk(), 0));
    assert!(!leader.ask_for(&mut gateway, 1, false).unwrap().follows);
}

#[test]
fn a_follower_counts_once_on_its_gateways_link() {
    let (mut leader, mut gateway) = (TestLeader::new(1, &[&[1]]), client(1));
    gateway.session.outlet = Some(v1::Outlet { link_bits_per_second: 2 * RATE, ..Default::default() });
    leader.ask_for(&mut gateway, 1, true).unwrap();
    assert_eq!(leader.ask_for(&mut gateway, 2, true).unwrap_err().reason, Reason::NoRoom);
    assert!(!leader.ask_for(&mut gateway, 1, false).unwrap().follows);
}
