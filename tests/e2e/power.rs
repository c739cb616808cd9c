//! Power cuts under load. A machine here is one server, with all of its files on one spindle.

mod recordings;

use std::{collections::HashMap, ops::Range, slice, thread, time::Duration};

use crate::{
    harness::{Cluster, Data, KIB, MIB, Server, Shape, setting, wait_for, wait_until},
    history::{History, Load},
    rigs::{Spindle, sandbox_for_spindles},
};

/// Places in [`Cluster::servers`].
const COORDINATORS: Range<usize> = 0..3;
const NODES: Range<usize> = 3..6;
const EVERYTHING: Range<usize> = 0..6;
/// Enough that most writes are still the latest when the power goes.
const KEYS: Range<u64> = 0..64;
const LACKS_CHANGES: &str = "lacks acknowledged changes";
const WORKERS: usize = 12;

struct Room {
    cluster: Cluster,
    spindles: Vec<Spindle>,
    history: History,
}

impl Room {
    fn new() -> Self {
        let sandbox = sandbox_for_spindles();
        let mount = |machine| Spindle::mount(&sandbox, &format!("machine-{machine}"), "512M");
        let spindles: Vec<_> = EVERYTHING.map(mount).collect();
        for (n, node) in COORDINATORS.zip(NODES) {
            for (machine, folder) in [(n, "coordinator"), (node, "node"), (node, "disk")] {
                let target = sandbox.path(format!("machine-{machine}/{folder}"));
                std::fs::create_dir(&target).unwrap();
                std::os::unix::fs::symlink(target, sandbox.path(format!("{folder}-{n}"))).unwrap();
            }
        }
        spindles.iter().for_each(Spindle::sync);
        let cluster = Cluster::start_in(sandbox, HashMap::new(), Shape { disk_size: "320MiB", ..Shape::REPLICATED });
        Self { cluster, spindles, history: History::new(300 * KIB) }
    }

    fn servers(&mut self, machines: &Range<usize>) -> impl Iterator<Item = &mut Server> {
        self.cluster.servers().take(machines.end).skip(machines.start)
    }

    fn at_once(&self, machines: &Range<usize>, act: fn(&Spindle)) {
        thread::scope(|scope| self.spindles[machines.clone()].iter().for_each(|it| drop(scope.spawn(move || act(it)))));
    }

    fn await_puts(&self, count: u64) {
        let before = self.history.tally().puts;
        wait_until("puts are acknowledged", || self.history.tally().puts >= before + count);
    }

    /// Cuts the power in the middle of the load, and starts the same commands again. Fails if one refuses to start.
    fn cut(&mut self, machines: &Range<usize>) -> Result<(), String> {
        let load = Load::start(&self.history, slice::from_ref(self.cluster.library()), WORKERS, KEYS, rand::random());
        self.await_puts(20);
        thread::sleep(Duration::from_millis(rand::random_range(0..1000)));
        self.history.set_disks_are_dead([NODES, EVERYTHING].contains(machines));
        // The disks go first, so that no write in flight can finish.
        self.at_once(machines, Spindle::cut_power);
        self.servers(machines).for_each(Server::lose_power);
        if machines.len() == 1 {
            self.await_puts(10);
        }
        // Later writes would cover up what was lost.
        load.stop();
        self.history.set_disks_are_dead(false);
        self.at_once(machines, Spindle::restore_power);
        for server in self.servers(machines) {
            if !server.try_restart() {
                return Err(server.ended().stderr);
            }
        }
        wait_for("a leader answers, or none can", || {
            if self.servers(&COORDINATORS).all(|server| server.process().stderr().contains(LACKS_CHANGES)) {
                return Some(Err(format!("every coordinator {LACKS_CHANGES}")));
            }
            (self.cluster.capstan("bucket ls").run().code == Some(0)).then_some(Ok(()))
        })?;
        self.cluster.await_disks_up(NODES.len());
        Ok(())
    }

    /// Every copy must be there, before repair has had time to hide a loss, and every key must read as it should.
    fn audit(&self) -> Result<(), String> {
        let verified = self.cluster.verdict();
        for key in KEYS {
            let has_failed = || self.history.check().is_err();
            let get = || self.cluster.block_on(self.history.get(self.cluster.client(), key));
            wait_until("the key can be read", || verified.code == Some(7) || get() || has_failed());
        }
        self.history.check()?;
        let report = String::from_utf8_lossy(&verified.stdout);
        if verified.code == Some(0) { Ok(()) } else { Err(format!("verify failed: {report}{}", verified.stderr)) }
    }
}

#[test]
fn power_cuts_lose_nothing_that_was_acknowledged() {
    let mut room = Room::new();
    for cut in 0..setting("CAPSTAN_POWER_CUTS", 4) as usize {
        let (node, leader) = (NODES.start + cut % NODES.len(), room.cluster.leader());
        let machines = [node..node + 1, leader..leader + 1, COORDINATORS, EVERYTHING][cut % 4].clone();
        let audit = room.cut(&machines).and_then(|()| room.audit());
        audit.unwrap_or_else(|violation| panic!("after cut {cut}, of machines {machines:?}: {violation}"));
        println!("cut {cut}, of machines {machines:?}: {:?}", room.history.tally());
    }
    let tally = room.history.tally();
    assert!(tally.writes_in_doubt > 0, "no cut came in the middle of a write");
    room.cluster.answered("wait --timeout 100s").ok();
    room.cluster.verdict().ok();
}

#[test]
fn power_cuts_in_the_middle_of_conversions_lose_nothing_and_leak_nothing() {
    let mut room = Room::new();
    let film = room.cluster.store("film", Data::new(48 * MIB), "--block-size 512KiB");
    for (layout, blocks) in [("--parity 2+1", 144), ("--copies 2", 192)] {
        room.cluster.answered(&format!("relayout media/film {layout}")).ok();
        // The first cut comes while blocks are being written, and the second just after the map has taken them in.
        for has_switched in [false, true] {
            let written = room.cluster.node_total("capstan_node_stored_bytes_total");
            wait_until("the conversion has got that far", || match has_switched {
                false => room.cluster.node_total("capstan_node_stored_bytes_total") > written,
                true => room.cluster.capstan("stat media/film").json()["stored_bytes"] == blocks * 512 * KIB,
            });
            room.at_once(&EVERYTHING, Spindle::cut_power);
            room.servers(&EVERYTHING).for_each(Server::lose_power);
            room.at_once(&EVERYTHING, Spindle::restore_power);
            room.servers(&EVERYTHING).for_each(Server::restart);
            room.cluster.await_disks_up(NODES.len());
            room.cluster.verdict().ok();
        }
        room.cluster.answered("wait --timeout 100s").ok();
        assert_eq!(room.cluster.disk_total("blocks"), blocks);
        room.cluster.nodes[0].kill();
        room.cluster.expect("film", &film);
        room.cluster.nodes[0].restart();
        room.cluster.await_disks_up(NODES.len());
    }
}

/// What the audit finds when these machines' syncs do nothing.
fn without_syncs(machines: &Range<usize>) -> String {
    let mut room = Room::new();
    // The kernel may have happened to write everything just before a cut.
    for _ in 0..8 {
        for server in room.servers(machines) {
            server.stop();
            server.sandbox.launcher = "eatmydata".to_owned();
            server.restart();
        }
        room.cluster.await_disks_up(NODES.len());
        // A server that cannot start would be too easy to notice.
        room.at_once(machines, Spindle::sync);
        if let Err(refusal) = room.cut(machines) {
            // The nodes' checkpoints have shown the loss, so no client could be given the older catalogue.
            if refusal.contains(LACKS_CHANGES) {
                return refusal;
            }
            // It found the damage itself, which says nothing of the audit.
            assert!(refusal.contains("damaged") || refusal.contains("lost entries"), "{refusal}");
            drop(room);
            room = Room::new();
        } else if let Err(violation) = room.audit() {
            println!("{}", violation.lines().next().unwrap());
            return violation;
        }
    }
    panic!("the dropped syncs went unnoticed");
}

#[test]
fn nodes_that_drop_their_syncs_are_caught() {
    let violation = without_syncs(&NODES);
    assert!(
        ["missing in every copy", "no sound copy", "missing copies"].iter().any(|loss| violation.contains(loss)),
        "{violation}"
    );
}

#[test]
fn coordinators_that_drop_their_syncs_are_caught() {
    let violation = without_syncs(&COORDINATORS);
    assert!(violation.contains("not linearizable") || violation.contains(LACKS_CHANGES), "{violation}");
}
