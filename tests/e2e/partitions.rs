//! Network partitions, with clients on every side.

use std::{thread::sleep, time::Duration};

use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};

use crate::{
    harness::{Cluster, KIB, Library, Shape, setting, wait_until},
    history::{History, Load},
    rigs::{Block, Network},
};

/// A key that the load leaves alone.
const PROBE: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    /// The leader and the first client are cut off from the other coordinators and clients. All reach the nodes.
    LeaderApart,
    /// One way: the other coordinators' packets do not reach the leader.
    LeaderDeaf,
    /// One way: the leader cannot dial the other coordinators, though they can dial it.
    LeaderCannotDial,
    /// One way: it can dial them, but they cannot dial it.
    LeaderCannotBeDialled,
    /// Every host is on one side or the other.
    Halves,
    /// Any host may stop hearing any other.
    OneWayLinks,
}

use Fault::*;

const FAULTS: [Fault; 6] = [LeaderApart, LeaderDeaf, LeaderCannotDial, LeaderCannotBeDialled, Halves, OneWayLinks];

fn hosts() -> Vec<String> {
    ["coordinator", "node", "client"].iter().flat_map(|role| (0..3).map(move |n| format!("{role}-{n}"))).collect()
}

impl Fault {
    fn blocks(self, cluster: &Cluster, leader: usize, random: &mut StdRng) -> Vec<Block> {
        let (mut hosts, leader) = (hosts(), format!("coordinator-{leader}"));
        hosts.shuffle(random);
        let half = &hosts[..random.random_range(3..=4)];
        let port = |host: &str| {
            let index: usize = host.strip_prefix("coordinator-")?.parse().ok()?;
            cluster.coordinators[index].address.rsplit(':').next()?.parse().ok()
        };
        let is_apart = |host: &str| host == leader || host == "client-0";
        let mut blocks = Vec::new();
        for (from, to) in hosts.iter().flat_map(|from| hosts.iter().map(move |to| (from, to))) {
            let are_members = port(from).and(port(to)).is_some();
            let is_blocked = match self {
                LeaderApart => is_apart(from) != is_apart(to) && !from.starts_with("node") && !to.starts_with("node"),
                LeaderDeaf | LeaderCannotBeDialled => are_members && *to == leader,
                LeaderCannotDial => are_members && *from == leader,
                Halves => half.contains(from) != half.contains(to),
                OneWayLinks => random.random_bool(0.15),
            };
            let port = port(to).filter(|_| matches!(self, LeaderCannotDial | LeaderCannotBeDialled));
            blocks.extend((is_blocked && from != to).then(|| Block { from: from.clone(), to: to.clone(), port }));
        }
        blocks
    }
}

fn start(network: &Network) -> (Cluster, [Library; 3]) {
    let cluster = Cluster::start_in(network.switch.clone(), network.hosts.clone(), Shape::REPLICATED);
    let file = cluster.path(Cluster::FILE);
    let clients = [0, 1, 2].map(|n| network.on(&format!("client-{n}"), || Library::connect(&file)));
    (cluster, clients)
}

#[track_caller]
fn await_put(history: &History, client: &Library) {
    wait_until("a put succeeds", || client.block_on(history.put(&client.client, PROBE)));
}

#[test]
fn the_history_is_linearizable_under_partitions() {
    let (seed, rounds) = (setting("CAPSTAN_PARTITION_SEED", 0), setting("CAPSTAN_PARTITIONS", FAULTS.len() as u64));
    println!("CAPSTAN_PARTITION_SEED={seed}");
    Network::run(&hosts(), |network| {
        let (cluster, clients) = start(network);
        let (history, mut random, mut faults) = (History::new(8 * KIB), StdRng::seed_from_u64(seed), FAULTS);
        faults.shuffle(&mut random);
        let load = Load::start(&history, &clients, 3, 0..3, seed);
        for (round, &fault) in (0..rounds).zip(faults.iter().cycle()) {
            // Keys are retired in turn, since the checker slows with each write in doubt on one key.
            load.move_to(round..round + 3);
            let (before, leader) = (history.tally(), cluster.leader());
            wait_until("the load flows", || history.tally().puts >= before.puts + 20);
            network.block(&fault.blocks(&cluster, leader, &mut random));
            if matches!(fault, Halves | OneWayLinks) {
                sleep(Duration::from_millis(random.random_range(3000..8000)));
            } else {
                wait_until("another member leads", || cluster.leader() != leader);
                await_put(&history, &clients[1]);
                if fault == LeaderApart {
                    assert!(!clients[0].block_on(history.get(&clients[0].client, PROBE)), "the minority answered");
                }
                sleep(Duration::from_millis(random.random_range(0..2000)));
            }
            network.block(&[]);
            clients.iter().for_each(|client| await_put(&history, client));
            println!("{fault:?}: leader {leader}, then {}; {:?}", cluster.leader(), history.tally());
        }
        load.stop();

        for (key, client) in (0..rounds + 2).chain([PROBE]).zip(clients.iter().cycle()) {
            wait_until("the key can be read", || client.block_on(history.get(&client.client, key)));
        }
        history.check().unwrap_or_else(|violation| panic!("{violation}"));
        let tally = history.tally();
        assert!(rounds < FAULTS.len() as u64 || tally.failures > 1 && tally.deletes > 0, "{tally:?}");
        cluster.answered("wait --timeout 100s").ok();
        cluster.verdict().ok();
    });
}

#[test]
fn a_stale_read_is_caught() {
    Network::run(&hosts(), |network| {
        let (cluster, [apart, other, _]) = start(network);
        let history = History::new(8 * KIB);
        await_put(&history, &apart);
        let remembered = apart.block_on(apart.client.open("media", &PROBE.to_string())).unwrap();
        apart.block_on(remembered.read(..)).unwrap();
        network.block(&LeaderApart.blocks(&cluster, cluster.leader(), &mut StdRng::seed_from_u64(0)));
        await_put(&history, &other);
        history.check().unwrap();

        // The planted bug: a client that cannot reach a leader goes by what it last looked up.
        let look_up = async { Ok(Some(apart.client.open("media", &PROBE.to_string()).await.unwrap_or(remembered))) };
        assert!(apart.block_on(history.get_by(PROBE, look_up)));
        let violation = history.check().unwrap_err();
        assert!(violation.contains("not linearizable"), "{violation}");
    });
}
