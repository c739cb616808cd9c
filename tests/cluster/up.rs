//! `capstan up`: machines that found, join, move and keep their coordinators.

use std::{fs, net::TcpListener};

use capstan_rpc::cluster_file::ClusterFile;
use rustix::process::Signal;

use crate::harness::{CHECKOUT, Data, MIB, Machine, Outcome, Page, Sandbox, http, wait_until};

const DIR: &str = Machine::DIR;
const DISK: &str = "--disk disk:1GiB --disk-speed 2GB/s";

#[test]
fn three_machines_play_through_the_loss_of_one_and_a_change_of_network() {
    let mut page = Page::open("start/first-cluster.md");
    page.swap("--disk /mnt/a/capstan", DISK);
    let mut first = Machine::start(&page.take("capstan up"));
    let line = page.swap("capstan1-...", first.invitation()).take("CAPSTAN_JOIN");
    let mut second = Machine::start(&line);
    second.ready();
    let film = second.write("film.mp4", Data::new(5 * MIB));
    let url = page.run(&second, "capstan put").lines().find(|line| line.starts_with("http://")).unwrap().to_owned();
    film.expect_all(http::get(&url, &[]));
    assert_eq!((first.await_voters(1).len(), second.has_secret()), (1, false));
    second.capstan("invite").fails(1, "admin");

    let mut third = Machine::start(&line);
    first.await_voters(3);
    wait_until("the console follows the seat", || std::net::TcpStream::connect((third.ip, 7401)).is_ok());
    wait_until("the second has the secret", || second.file().secret.root().is_some());
    first.end(Signal::KILL);
    third.plays(&film);
    second.capstan("bucket create while-one-is-down").ok();

    second.end(Signal::KILL);
    third.end(Signal::KILL);
    let mut machines = [first, second, third];
    machines.iter_mut().for_each(|machine| machine.sandbox.ip = Sandbox::new().ip);
    let line = page.swap("10.0.1.1", machines[0].ip).take("--peer");
    machines[1..].iter_mut().for_each(|machine| machine.line.clone_from(&line));
    machines.iter_mut().rev().for_each(Machine::restart);
    let mut addresses = machines.each_ref().map(|machine| format!("{}:7410", machine.ip));
    addresses.sort();
    for machine in &mut machines {
        machine.plays(&film);
        wait_until("its own file lists the new addresses", || {
            let mut listed = ClusterFile::load(&machine.path(DIR).join("machine.toml")).unwrap().coordinators;
            listed.sort();
            listed == addresses
        });
    }
    assert!(!String::from_utf8(machines[0].read("stdout")).unwrap().contains("capstan1-"));
    machines[0].end(Signal::TERM).ok();
}

#[test]
fn seats_go_to_machines_that_may_have_them_and_the_secret_leaves_with_the_seat() {
    let mut first = Machine::start("capstan up --repair-after 2s");
    let invitation = first.invitation();
    let invite = |options| first.capstan("invite").args(options).json()["invitation"].as_str().unwrap().to_owned();
    let mut barred = Machine::join(&invite("--no-coordinator"), "--coordinators 5");
    barred.ready();
    let mut others = ["a", "b"].map(|name| Machine::join(&invitation, &format!("--repair-after 2s --name {name}")));
    first.await_voters(3);
    let mut spare = Machine::join(&invitation, "--repair-after 2s");
    spare.ready();
    let seat_of = |machine: &Machine| format!("{}:7410", machine.ip);
    assert!(!first.await_voters(3).contains(&seat_of(&spare)));

    let [silent, revoked] = &mut others;
    silent.end(Signal::KILL);
    wait_until("the spare takes the seat", || first.await_voters(3).contains(&seat_of(&spare)));
    assert!(silent.has_secret());
    silent.restart();
    wait_until("the returning machine erases the secret", || !silent.has_secret());

    first.capstan("credentials revoke b").ok();
    let is_told = |outcome: Outcome| outcome.code == Some(1) && outcome.stderr.contains("have been revoked");
    assert!(is_told(revoked.ended()) && !revoked.has_secret());
    assert!(first.await_voters(3).contains(&seat_of(silent)));
    revoked.restart();
    assert!(is_told(revoked.ended()), "the invitation that it joined with let it back in");

    let fifth = Machine::join(&invitation, "--repair-after 2s");
    revoked.line = format!("CAPSTAN_JOIN={} capstan up --coordinators 5", invite(""));
    revoked.restart();
    first.await_voters(5);
    revoked.end(Signal::TERM).ok();
    revoked.line = "capstan up --coordinators 3".to_owned();
    revoked.restart();
    barred.await_voters(3);
    let all = [&first, silent, revoked, &spare, &fifth];
    wait_until("three have the secret", || all.iter().filter(|machine| machine.has_secret()).count() == 3);
    assert!(!barred.has_secret());
}

#[test]
fn a_restored_or_recovered_coordinator_gathers_the_machines_again() {
    let mut first = Machine::start(&format!("capstan up {DISK}"));
    let mut second = Machine::join(&first.invitation(), DISK);
    second.ready();
    let film = first.store();
    let (backup, saved) = (first.path("backup"), first.path(DIR).join("cluster.toml"));
    first.capstan("backup backup").ok();
    first.end(Signal::KILL);

    let mut heir = Machine { sandbox: Sandbox::new(), line: "capstan up".to_owned(), running: None };
    let once = |machine: &Machine, option: &str| machine.capstan(&format!("up --listen {} {option}", machine.ip));
    once(&heir, "--recover").fails(1, "holds no coordinator");
    once(&heir, "--restore").arg(&backup).fails(2, "administrator's file");
    once(&heir, "--restore").arg(&backup).arg("--cluster").arg(saved).ok();
    heir.restart();
    // It knows no address of the new coordinator, and has not been restarted.
    second.plays(&film);
    first.restart();
    heir.await_voters(3);
    let aside = first.list(&format!("{DIR}/set-aside/1"));
    assert!(aside.contains(&"log".to_owned()) && !aside.iter().any(|name| name.starts_with("cluster")), "{aside:?}");

    wait_until("the second has its seat", || second.file().secret.root().is_some());
    for machine in [&mut first, &mut second, &mut heir] {
        machine.end(Signal::KILL);
    }
    once(&second, "--recover").ok();
    second.restart();
    second.plays(&film);
    second.await_voters(1);
}

#[test]
fn a_nodes_false_word_of_a_restore_stops_nobody() {
    let mut first = Machine::start(&format!("capstan up {DISK}"));
    let mut others = [(); 2].map(|()| Machine::join(&first.invitation(), DISK));
    first.await_voters(3);
    let ids =
        |machine: &Machine| machine.capstan("member ls").ok().lines().map(|it| it[..11].to_owned()).collect::<Vec<_>>();
    let (film, before) = (first.store(), ids(&first));
    let liar = &mut others[0];
    liar.end(Signal::KILL);
    // With no checksum, as release 0.1.0 would write it, so that the node believes it.
    let path = liar.path(DIR).join("node/node.toml");
    let text = fs::read_to_string(&path).unwrap();
    fs::write(&path, text[text.find("version").unwrap()..].replace("generation = 0", "generation = 1")).unwrap();
    liar.restart();

    wait_until("the node is corrected", || fs::read_to_string(&path).unwrap().contains("generation = 0"));
    liar.plays(&film);
    first.await_voters(3);
    assert_eq!(ids(&first), before);
}

#[test]
fn the_images_settings_keep_the_invitation_out_of_its_log() {
    let (sandbox, dockerfile) = (Sandbox::new(), fs::read_to_string(format!("{CHECKOUT}/deploy/docker/Dockerfile")));
    let dockerfile = dockerfile.unwrap().replace("/var/lib/", "");
    let variables: Vec<_> = dockerfile.lines().filter_map(|line| line.strip_prefix("ENV ")).collect();
    let mut machine = Machine { sandbox, line: "capstan up".to_owned(), running: None };
    machine.sandbox.launcher = format!("env {}", variables.join(" "));
    machine.restart();
    machine.ready();
    assert!(!String::from_utf8(machine.read("stdout")).unwrap().contains("capstan1-"));
}

/// Ports for listeners on every address. They are below those that the system hands out, and the guard keeps other
/// tests off them.
fn claim_ports() -> (u16, TcpListener) {
    let claim = |port: u16| Some((port, TcpListener::bind(("127.0.0.1", port + 99)).ok()?));
    (210..300).find_map(|hundreds| claim(hundreds * 100)).unwrap()
}

#[test]
fn names_and_ipv6_work_and_mistakes_lose_nothing() {
    let (port, _guard) = claim_ports();
    let host = if TcpListener::bind("[::1]:0").is_ok() { "[::1]" } else { "127.0.0.1" };
    let mut first = Machine { sandbox: Sandbox::new(), line: String::new(), running: None };
    let found = format!("up --advertise {host} --port {port}");
    first.write("file", Data::new(1));
    for (options, code, phrase) in [
        ("--join capstan1-AAAA", 2, "cut short"),
        ("--join missing", 2, "neither an invitation nor a file"),
        ("--join file", 2, "an invitation begins with"),
        ("--cluster file", 2, "invitation"),
        ("--coordinators 4", 2, "3, 5"),
        ("--listen a:1", 2, "not a host"),
        ("--peer 127.0.0.1", 1, "does not join"),
    ] {
        first.capstan(&found).args(options).fails(code, phrase);
    }
    assert_eq!(first.list(DIR), [""; 0]);
    // This founds the cluster, and stops short of the bucket and the invitation.
    let failed = first.capstan(&found).args("--disk file/disk").run();
    assert!(failed.stderr.contains("file/disk") && failed.stdout.is_empty(), "{}", failed.stderr);
    first.line = format!("capstan {found} {DISK}");
    first.restart();
    assert_eq!(first.ready(), format!("http://{host}:{port}"));
    let (invitation, film) = (first.invitation(), first.store());
    film.expect_all(http::get(&format!("http://127.0.0.1:{port}/media/film.mp4"), &[]));
    Sandbox::new().capstan(&found).fails(1, "cannot listen");

    let ports = format!("--port {}", port + 50);
    let mut second = Machine::start(&format!("capstan up --join {invitation} --advertise localhost {ports}"));
    assert_eq!(second.ready(), format!("http://localhost:{}", port + 50));
    second.plays(&film);
    let listed = fs::read_dir("/proc").unwrap().filter_map(|entry| fs::read(entry.ok()?.path().join("cmdline")).ok());
    let lines = listed.map(|line| String::from_utf8_lossy(&line).replace('\0', " "));
    let own: Vec<_> = lines.filter(|line| line.contains(&format!("--advertise localhost {ports}"))).collect();
    assert!(!own.is_empty() && own.iter().all(|line| !line.contains("capstan1-")), "{own:?}");

    let mut other = Machine::start("capstan up --no-invite");
    other.ready();
    let (id, up) = (other.file().id, format!("up --listen {}", other.ip));
    assert_eq!(other.end(Signal::TERM).code, Some(0));
    assert!(!String::from_utf8(other.read("stdout")).unwrap().contains("capstan1-"));
    other.capstan(&up).env("CAPSTAN_JOIN", &invitation).fails(1, &format!("belongs to cluster {id}"));
    other.line += " --join deleted-since";
    other.restart();
    other.ready();
    assert_eq!(other.file().id, id);

    first.end(Signal::TERM).ok();
    first.capstan(&found).fails(2, "has had disks");
    first.capstan(&found).args("--dir elsewhere --disk disk").fails(1, "belongs to a cluster already");
}
