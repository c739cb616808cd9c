//! Runs the built `capstan` as its users do: real processes, sockets and files.
//!
//! ```ignore
//! let mut cluster = Cluster::start(Shape::REPLICATED);
//! let film = cluster.store("film", Data::new(20 * MIB), "--bitrate 8Mbps");
//! cluster.nodes[0].kill();
//! cluster.expect("film", &film);
//! ```
//!
//! Everything lives in a temporary folder, which is also the commands' home and working folder. Processes
//! die with the thread that started them, and the servers' logs are printed if the test fails.

#![allow(dead_code, unused_imports, reason = "each test binary uses a part")]

mod cluster;
mod command;
mod data;
pub(crate) mod http;
mod library;
mod machine;
mod page;
mod sandbox;
mod server;
mod stock;
mod viewer;

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

pub(crate) use self::{
    cluster::{Cluster, Shape, items, number},
    command::{Capstan, Outcome, Running},
    data::{Data, KIB, MIB},
    library::Library,
    machine::Machine,
    page::{CHECKOUT, Page, shell},
    sandbox::Sandbox,
    server::Server,
    stock::Stock,
    viewer::{Audience, BYTES_PER_SECOND, Roaming, Viewer},
};

/// The time limit for anything that should happen promptly. It is long because the machine may be very busy.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(50);

/// Waits until `probe` finds something.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    wait_up_to(TIMEOUT, what, probe)
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

#[track_caller]
pub(crate) fn wait_up_to<T>(limit: Duration, what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let (began, mut pause) = (Instant::now(), POLL / 10);
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(began.elapsed() < limit, "waited {limit:?} in vain until {what}");
        sleep(pause);
        pause = POLL.min(pause * 2);
    }
}

/// Reads a number from the environment, with which a test can be made longer or replayed.
pub(crate) fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number")))
}
