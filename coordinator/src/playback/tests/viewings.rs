//! Leases that belong to gateways' viewings, and leases that come back after they have lapsed.

use capstan_proto::timing::GATEWAY_SILENCE;

use super::*;

const HOLD: Duration = Duration::from_secs(120);

fn viewer(number: u64, source: u64) -> Option<v1::ViewerKeys> {
    Some(v1::ViewerKeys { identity: number, agent: 0, source })
}

impl TestLeader {
    /// Renews a gateway's leases, each as the viewing of the viewer with its id. Those in `held` are paused.
    fn renew_viewings(&mut self, gateway: &mut Client, source: u64, held: impl Fn(u64) -> bool) -> Vec<u64> {
        let state = |lease: &v1::Lease| v1::ViewingState {
            id: lease.id,
            version_id: 1,
            viewer: viewer(lease.id, source),
            idle_ms: held(lease.id).then_some(lease.id as u32),
            is_holding: held(lease.id),
            keep_ms: HOLD.as_millis() as u32,
            ..Default::default()
        };
        let viewings =
            v1::RenewViewingsRequest { viewings: gateway.leases.iter().map(state).collect(), ..Default::default() };
        let request = v1::RenewRequest { leases: gateway.leases.clone(), ..Default::default() };
        let titles = Titles::from([(BlobId(1), Arc::new(self.title.clone()))]);
        gateway.session.sequence += 1;
        self.admission.renew((&gateway.session, &request), Some(&viewings), &titles, self.now).unwrap();
        let lapsed = self.admission.lapsed(SessionId(gateway.session.id), &request, supply!(self));
        self.admission.check_invariants();
        lapsed
    }

    fn arrive(&mut self, gateway: &mut Client, number: u64, source: u64) -> v1::AdmitViewerResponse {
        gateway.session.sequence += 1;
        let wanted = v1::Lease { id: 1000 + number, version_id: 1, bits_per_second: RATE, ..Default::default() };
        let arrival = v1::Arrival { viewer: viewer(number, source), ..Default::default() };
        let (title, supply) = (Arc::new(self.title.clone()), supply!(self));
        let reply = self.admission.admit_viewer((&gateway.session, &wanted), title, (&arrival, false), supply).unwrap();
        self.admission.check_invariants();
        reply
    }
}

/// A full disk, whose viewers all came from address 1 through one gateway.
fn full(held: impl Fn(u64) -> bool) -> (TestLeader, Client, u32) {
    let (mut leader, mut gateway) = (TestLeader::new(1, &[&[1]]), client(1));
    let (count, _) = leader.fill(&mut gateway, RATE);
    leader.renew_viewings(&mut gateway, 1, held);
    (leader, gateway, count)
}

#[test]
fn a_dead_gateways_places_are_kept_for_its_viewers_until_their_holds_end() {
    let ((mut leader, _, count), mut other) = (full(|_| false), client(2));
    leader.pass(GATEWAY_SILENCE);
    assert_eq!(leader.arrive(&mut other, 5, 1).adopted_id, 5);
    leader.pass(HOLD / 2);
    assert_eq!(leader.status().held, count - 1);
    assert_eq!(leader.arrive(&mut other, 6, 1).adopted_id, 6);
    leader.pass(HOLD / 2);
    let late = leader.arrive(&mut other, 7, 1);
    assert_eq!((late.adopted_id, late.lease.is_some(), leader.status().held), (0, true, 0));
}

#[test]
fn one_address_keeps_only_a_quarter_of_the_places_for_idle_viewings() {
    let ((mut leader, _, count), mut other) = (full(|id| id > 10), client(2));
    let let_in = (500..).take_while(|&number| leader.arrive(&mut other, number, 2).lease.is_some()).count() as u32;
    assert_eq!(let_in, count - 10 - count / 4);
    let released: BTreeSet<_> = leader.admission.viewings.released(SessionId(1)).collect();
    assert_eq!(released, (u64::from(count - let_in) + 1..=count.into()).collect(), "the longest idle go first");
}

#[test]
fn leases_that_come_back_are_priced_again_and_go_first_in_line() {
    let (mut leader, mut absent, mut rival) = (TestLeader::new(1, &[&[1]]), client(1), client(2));
    [1, 2].into_iter().for_each(|id| leader.ask(&mut absent, id, RATE, false).unwrap());
    leader.pass(LEASE_LIFE);
    let (count, _) = leader.fill(&mut rival, RATE);
    let mut newcomer = client(3);
    leader.ask(&mut newcomer, 1, RATE, true).unwrap_err();
    assert_eq!(leader.renew_viewings(&mut absent, 1, |_| false), [1, 2]);
    assert_eq!(leader.status().active, count);

    rival.leases.pop();
    leader.renew(&mut rival, &[]);
    assert_eq!(leader.renew_viewings(&mut absent, 1, |_| false), [2]);
    leader.ask(&mut newcomer, 1, RATE, true).unwrap_err();
}
