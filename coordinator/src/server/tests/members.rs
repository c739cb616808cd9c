use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::*;

#[test]
fn writes_survive_the_leader_and_stop_without_a_quorum() {
    let root = tempdir().unwrap();
    let mut members = three(root.path());
    let addresses: Vec<_> = members.iter().map(|member| member.address.clone()).collect();
    until("the founder's file lists all three", || (members[0].listed() == addresses).then_some(()));
    members[0].create_buckets(0..5);

    drop(take_leader(&mut members));
    let crashed_at = Instant::now();
    members[0].create_buckets(5..6);
    println!("writes worked again after {:?}", crashed_at.elapsed());
    assert_eq!(members[0].buckets(), 6);

    let last = take_leader(&mut members);
    members.pop().unwrap().stop();
    let consensus = &last.coordinator.consensus;
    let refusal = last.runtime.block_on(consensus.read_barrier()).unwrap_err();
    assert!(matches!(refusal.reason, Reason::NotLeader | Reason::Unavailable), "{refusal}");
    until("the leader steps down", || (!last.leads()).then_some(()));
    assert_eq!(last.runtime.block_on(consensus.propose(vec![1])).unwrap_err(), Failure::not_leader(None));
}

#[test]
fn a_joiner_gets_a_snapshot_even_if_the_leaders_file_is_damaged() {
    let root = tempdir().unwrap();
    let mut members = three(root.path());
    let leader = take_leader(&mut members);
    let away = members.pop().unwrap().stop();
    let had = snapshots(&away);
    leader.create_buckets(0..60);
    let settled =
        || Some(snapshots(&leader.dir)).filter(|own| own.len() == 1 && own[0].file_name() > had[0].file_name());
    until("the leader has compacted its log", settled);
    damage_snapshots(&leader.dir);

    let back = Process::init(&away);
    let new = Process::join(&root.path().join("d"), &leader);
    until("both have caught up", || (back.own_buckets() == 60 && new.own_buckets() == 60).then_some(()));
    assert_eq!(Process::init(&new.stop()).own_buckets(), 60);
}

#[test]
fn members_that_return_on_new_addresses_are_found_and_recorded() {
    let root = tempdir().unwrap();
    let mut members = three(root.path());
    for round in 0..3 {
        let dir = members.remove(0).stop();
        members.push(Process::init(&dir));
        members[2].create_buckets(round..round + 1);
        let addresses: Vec<_> = members.iter().map(|member| &member.address).collect();
        let lists_all = |member: &Process| {
            member.coordinator.consensus.status().borrow().is_recorded
                && addresses.iter().all(|address| member.listed().contains(address))
        };
        until("every cluster file is current", || members.iter().all(lists_all).then_some(()));
    }
    assert_eq!(members[0].buckets(), 3);
}

#[test]
fn members_are_removed_down_to_one_the_leader_among_them() {
    let root = tempdir().unwrap();
    let mut members = three(root.path());
    members[0].create_buckets(0..3);
    for left in [2, 1] {
        let leader = take_leader(&mut members);
        let (id, dir) = (leader.id(), leader.dir.clone());
        members[0].remove(id).unwrap();
        members[0].remove(id).unwrap();
        assert!(leader.stopped().unwrap_err().is_removed());
        until("the cluster file drops it", || (members[0].listed().len() == left).then_some(()));
        let again = Process::try_start(CoordinatorConfig::new(dir, Start::Init));
        assert!(again.map_err(CoordinatorError::from).and_then(Process::stopped).unwrap_err().is_removed());
    }
    assert_eq!(members[0].buckets(), 3);
    assert_eq!(members[0].remove(members[0].id()).unwrap_err().reason, Reason::Conflict);
    assert_eq!(members[0].remove(MemberId(1)).unwrap_err().reason, Reason::Conflict);
}

#[test]
fn a_wiped_member_is_replaced_but_a_needed_one_is_not_removed() {
    let root = tempdir().unwrap();
    let mut members = three(root.path());
    let leader = take_leader(&mut members);
    leader.create_buckets(0..3);
    let (wiped_id, needed_id) = (members[1].id(), members[0].id());
    let dir = members.pop().unwrap().stop();
    fs::remove_dir_all(&dir).unwrap();

    let refusal = leader.remove(needed_id).unwrap_err();
    assert!(refusal.message.contains("only 1 of 2"), "{refusal}");
    let new = Process::join(&dir, &leader);
    assert!(new.id() != wiped_id && new.own_buckets() == 3);
    leader.remove(wiped_id).unwrap();
    until("three are left", || (new.listed().len() == 3).then_some(()));
}

#[test]
fn a_leader_outlasts_a_pause_of_the_follower_that_it_needs() {
    static PAUSE_IS_DUE: AtomicBool = AtomicBool::new(false);
    let slow: Apply = |txn, command| {
        if PAUSE_IS_DUE.load(Relaxed) {
            // A whole round of the leader's count of its quorum falls within this.
            thread::sleep(Duration::from_millis(2500));
            PAUSE_IS_DUE.store(false, Relaxed);
        }
        catalogue::apply(txn, command)
    };
    let root = tempdir().unwrap();
    let founder = Process::init(&root.path().join("a"));
    let config = CoordinatorConfig::new(root.path().join("b"), Start::Join(founder.coordinator.cluster_file()));
    let _follower = Process::try_start_with(config, slow).unwrap();
    let (term, mut made) = (|| *founder.coordinator.consensus.leadership().borrow(), 0..0);
    // The machine's own disk may pause too, so one success is enough.
    until("the leader keeps its term", || {
        let before = term();
        PAUSE_IS_DUE.store(true, Relaxed);
        made = made.end..made.end + 2;
        founder.create_buckets(made.clone());
        until("the pause is over", || (!PAUSE_IS_DUE.load(Relaxed)).then_some(()));
        before.filter(|_| term() == before)
    });
}
