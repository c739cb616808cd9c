//! Harms every kind of file that a machine keeps, in every way, and demands that nothing is lost.
//!
//! There are two allowed outcomes: the machine repairs itself, or it refuses to start and says what to run. The kinds
//! are found by listing a real machine's folders, so a new file is tested without being named here.
//!
//! A case is named like `of 3, killed: flip data/capstan/up/node/node.toml`. To run some, give words that their names
//! must all hold, with `|` between alternatives:
//!
//! ```sh
//! CAPSTAN_HARM='node.toml|index flip' cargo test --test cluster stored_files -- --include-ignored --nocapture
//! ```

mod harm;
mod site;

use std::{
    env,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::atomic::{AtomicUsize, Ordering},
    thread,
    time::Instant,
};

use self::{
    harm::{Case, Ending, Harm},
    site::Site,
};
use crate::harness::setting;

/// The test proves nothing about a file that it does not find.
const EXPECTED_KINDS: [&str; 17] = [
    "up/up.toml",
    "up/machine.toml",
    "up/cluster.toml",
    "coordinator/member.toml",
    "coordinator/cluster.toml",
    "coordinator/log/#.raftlog",
    "coordinator/snapshots/#.snap",
    "coordinator/state/#/db",
    "node/node.toml",
    "node/backups/#-#-#-#-#.backup",
    "disk/disk.toml",
    "disk/data.#",
    "disk/index.0",
    "disk/fence.toml",
    "disk/platter.toml",
    "disk/profile.toml",
    "disk/scrub.toml",
];

fn is_wanted(name: &str) -> bool {
    let filter = env::var("CAPSTAN_HARM").unwrap_or_default();
    filter.split_whitespace().all(|word| word.split('|').any(|alternative| name.contains(alternative)))
}

fn cases(site: &Site) -> Vec<Case> {
    let mut cases = Vec::new();
    for ending in [Ending::Killed, Ending::Stopped] {
        // Only a coordinator's files are read differently after a clean stop.
        let kinds = site.kinds(ending).into_iter();
        for kind in kinds.filter(|kind| ending == Ending::Killed || kind.contains("/coordinator/")) {
            cases.extend(Harm::ALL.map(|harm| Case { ending, harm, kind: kind.clone() }));
        }
    }
    for expected in EXPECTED_KINDS {
        assert!(cases.iter().any(|case| case.kind.ends_with(expected)), "no machine has a {expected}");
    }
    cases
}

/// Cases mostly wait, so several run at once, each thread on a cluster of its own.
fn harm_every_file(machines: usize) {
    let next = AtomicUsize::new(0);
    let work = || {
        let (mut site, mut failed) = (Site::build(machines), Vec::new());
        let named = cases(&site).into_iter().map(|case| (format!("of {machines}, {case}"), case));
        let wanted: Vec<_> = named.filter(|(name, _)| is_wanted(name)).collect();
        while let Some((name, case)) = wanted.get(next.fetch_add(1, Ordering::Relaxed)) {
            let began = Instant::now();
            match catch_unwind(AssertUnwindSafe(|| site.survive(case))) {
                Ok(outcome) => println!("{name}: {outcome} in {:.1?}", began.elapsed()),
                Err(_) => {
                    println!("{name}: FAILED\n{}", site.logs());
                    failed.push(name.clone());
                }
            }
        }
        failed
    };
    let failed: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> = (0..setting("CAPSTAN_HARM_THREADS", 3)).map(|_| scope.spawn(work)).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    assert!(failed.is_empty(), "these cases failed: {failed:#?}");
}

#[test]
#[ignore = "takes minutes; .ci/run runs it"]
fn a_lone_machine_survives_harm_to_any_file() {
    harm_every_file(1);
}

#[test]
#[ignore = "takes minutes; .ci/run runs it"]
fn one_of_three_machines_survives_harm_to_any_file() {
    harm_every_file(3);
}
