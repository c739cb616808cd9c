//! A cluster of the last release becomes one of this release, a machine at a time, while viewers play.
//!
//! `tests/upgrade/run` builds the old binary from git, and runs this.

use std::{
    env,
    net::IpAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use capstan_proto::version::RELEASE;
use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{BYTES_PER_SECOND, Data, MIB, Machine, Roaming, Sandbox, Viewer, http, items, wait_for};

const OPTIONS: &str = "--disk disk:1GiB --disk-speed 2GB/s --backup-every 1s";
const FILM_SECONDS: u64 = 240;
const PIPE_BUFFER: Duration = Duration::from_secs(2);
/// An HTTP player loses its gateway, and must be let in again at another.
const BROWSER_BUFFER: Duration = Duration::from_secs(15);
/// Longer than the buffers between the disks and the picture, so that each state of the cluster has to serve.
const SPELL: Duration = Duration::from_secs(10);

fn sandbox_with(binary: &str) -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox.binary = binary.to_owned();
    sandbox
}

fn start(binary: &str, line: String) -> Machine {
    let mut machine = Machine { sandbox: sandbox_with(binary), line, running: None };
    machine.restart();
    machine.ready();
    machine
}

/// The steps of docs/operate/upgrade.md for one machine.
fn install(machine: &mut Machine, binary: &str) {
    machine.end(Signal::TERM).ok();
    machine.sandbox.binary = binary.to_owned();
    machine.restart();
    machine.ready();
    machine.await_voters(3);
    machine.capstan("wait --timeout 100s").ok();
}

/// What the old release gave out, which must go on working.
struct Issued {
    private: Data,
    link: String,
    s3_key: Value,
}

impl Issued {
    fn check(&self, machine: &mut Machine) {
        let gateway = machine.ready();
        let path = self.link.splitn(4, '/').nth(3).unwrap();
        let served = || Some(http::get(&format!("{gateway}/{path}"), &[])).filter(|response| response.status != 503);
        self.private.expect_all(wait_for("the link is served", served));

        let user = ["access_key", "secret_key"].map(|field| self.s3_key[field].as_str().unwrap()).join(":");
        let curl = machine.program("curl").args("-sS --fail-with-body --retry 5 --aws-sigv4 aws:amz:us-east-1:s3");
        let curl = curl.args("-H x-amz-content-sha256:UNSIGNED-PAYLOAD --user").arg(user);
        self.private.expect_all(curl.arg(format!("{gateway}/vault/private")).spawn());
    }
}

/// Each machine's command, of whichever release, stores, reads and deletes.
fn use_from_each(machines: &mut [Machine], issued: &Issued, round: u64) {
    for (number, machine) in machines.iter_mut().enumerate() {
        let data = machine.write("clip", Data::new(5 * MIB).variant(round));
        machine.capstan(&format!("put clip media/clips/{number}")).ok();
        data.expect_all(machine.capstan(&format!("get media/clips/{number} -")).spawn());
        issued.check(machine);
    }
    machines[0].capstan("rm --recursive media/clips/").ok();
}

#[test]
#[ignore = "needs the old binary; run tests/upgrade/run"]
fn a_rolling_upgrade_and_a_step_back_stall_nobody_and_lose_nothing() {
    let (old, new) = (env::var("CAPSTAN_OLD_BINARY").unwrap(), env!("CARGO_BIN_EXE_capstan"));
    let mut first = start(&old, format!("capstan up {OPTIONS}"));
    let join = format!("CAPSTAN_JOIN={} capstan up {OPTIONS}", first.invitation());
    let mut machines = vec![first, start(&old, join.clone()), start(&old, join.clone())];
    machines.iter().for_each(|machine| drop(machine.await_voters(3)));

    let first = &machines[0];
    let film = first.write("film.mp4", Data::new(FILM_SECONDS * BYTES_PER_SECOND));
    first.capstan("put film.mp4 media --bitrate 6Mbps").ok();
    first.capstan("bucket create vault").ok();
    let private = first.write("private", Data::new(MIB));
    first.capstan("put private vault").ok();
    let link = first.capstan("url vault/private").ok().trim().to_owned();
    let issued = Issued { private, link, s3_key: first.capstan("key create studio").json() };

    let programs = [sandbox_with(&old), sandbox_with(new)];
    let piped = programs.each_ref().map(|program| {
        let (name, file) = (format!("viewer-{}", program.ip), program.path("viewer.toml"));
        first.capstan(&format!("credentials create {name} --bucket media --read-only --out")).arg(file).ok();
        let play = program.capstan("play media/film.mp4 --json --cluster viewer.toml").spawn();
        Viewer::start(&program.binary, play, film.clone(), PIPE_BUFFER)
    });
    let gateways = machines.iter().map(|machine| IpAddr::from(machine.ip)).collect();
    let browser = Viewer::start("HTTP player", Roaming::new(Arc::new(Mutex::new(gateways))), film, BROWSER_BUFFER);

    // The step back shows that nothing was written in a new format while one machine was still old.
    let steps = [(0, new), (1, new), (0, old.as_str()), (2, new), (0, new)];
    for (round, (index, binary)) in (0..).zip(steps) {
        println!("machine {index} changes to {binary}");
        install(&mut machines[index], binary);
        let since = piped[0].position();
        use_from_each(&mut machines, &issued, round);
        if machines.iter().any(|machine| machine.binary == old) {
            let upgraded = machines.iter().find(|machine| machine.binary == new).unwrap();
            let refusal = upgraded.capstan("secret rotate").run();
            assert!(refusal.code == Some(1) && refusal.stderr.contains("upgrade"), "{}", refusal.stderr);
            upgraded.capstan("mv media/film.mp4 media/renamed.mp4").fails(1, "0.1.1 on every member");
            upgraded.capstan("key create narrow --prefix a/").fails(1, "");
            assert!(!upgraded.capstan("key ls").ok().contains("narrow"), "a key was made without its limit");
            let link = upgraded.capstan("url vault/ --write --replace").ok();
            let path = link.trim().splitn(4, '/').nth(3).unwrap();
            for machine in machines.iter_mut().filter(|machine| machine.binary == old) {
                let url = format!("{}/{path}private", machine.ready());
                assert_eq!(["GET", "DELETE"].map(|method| http::request(method, &url, &[]).status), [403, 405]);
            }
        }
        piped[0].watch_past(since + SPELL);
    }

    println!("a machine joins with the old release's invitation");
    machines.push(start(new, join));
    machines[0].capstan("wait --timeout 100s").ok();
    use_from_each(&mut machines, &issued, 9);
    let status = machines[0].capstan("status").json();
    assert!(items(&status["nodes"]).iter().all(|node| node["release"] == RELEASE), "{status}");

    // The title was stored by the old release, and its viewers must not notice.
    machines[0].capstan("mv media/film.mp4 vault").ok();
    machines[0].capstan("mv vault/film.mp4 media").ok();

    for viewer in piped {
        let played = viewer.finish().finish();
        played.ok();
        let report: Value = serde_json::from_str(played.stderr.lines().last().unwrap()).unwrap();
        assert_eq!(report["stalls"], 0, "{report}");
    }
    assert!(browser.finish().responses > 1, "the HTTP player never lost its gateway");
    assert_eq!(machines[0].capstan("verify").json()["objects"], 2);
}
