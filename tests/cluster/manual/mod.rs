//! Runs the commands in the manual's task pages, and checks the manual's links.
//!
//! Each machine is a sandbox with its own home and address. `up.rs` runs the page on the first cluster, and `tests/e2e`
//! runs the pages that need other programs.

mod references;

use std::{fs, ops::Deref};

use serde_json::Value;

use crate::harness::{Data, MIB, Page, Sandbox, Server, http, items, number, shell, wait_for};

const DISK: &str = "disk:64MiB";

struct Machine {
    server: Server,
}

impl Deref for Machine {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.server.sandbox
    }
}

impl Machine {
    fn start(sandbox: &Sandbox, options: &str) -> Self {
        let line = format!("up --disk {DISK} --listen {0} --metrics {0}:7430 {options}", sandbox.ip);
        Self { server: Server::start(sandbox, &line) }
    }

    /// Founds a cluster.
    fn first() -> Self {
        Self::start(&Sandbox::new(), "--backup-every 100ms")
    }

    fn invite(&self, options: &str) -> Self {
        let invitation = self.capstan("invite").args(options).json();
        Self::start(&Sandbox::new(), &format!("--join {}", invitation["invitation"].as_str().unwrap()))
    }

    fn store_film(&self) -> Data {
        let film = self.write("film", Data::new(2 * MIB));
        self.capstan("put film media --block-size 64KiB").ok();
        film
    }

    #[track_caller]
    fn expect_film(&self, film: &Data) {
        film.expect_all(&self.capstan("get media/film -").run().stdout[..]);
    }

    #[track_caller]
    fn status_when(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        wait_for(what, || serde_json::from_slice(&self.capstan("status --json").run().stdout).ok().filter(&holds))
    }

    /// The ids of the disks that the map puts blocks on.
    fn disks_in_use(&self) -> Vec<u64> {
        items(&self.capstan("stat media/film").json()["disks"]).iter().map(|disk| number(&disk["id"])).collect()
    }
}

fn copy(name: &str, from: &Sandbox, to: &Sandbox) {
    fs::copy(from.path(name), to.path(name)).unwrap();
}

fn last_line(printed: &str) -> String {
    printed.lines().last().unwrap().to_owned()
}

#[test]
fn films_are_stored_played_and_shared_on_one_machine() {
    let home = Sandbox::new();
    let film = home.write("film.mp4", Data::new(MIB));
    home.write("show/pilot.mp4", Data::new(10));
    let mut page = Page::open("start/try.md");
    let dev = page.serve(&home, "capstan dev", "--port 0");
    film.expect_all(http::get(&dev.printed[0], &[]));
    assert!(page.run(&home, "status").contains("1 object in 1 bucket"));

    let mut page = Page::open("use/store-and-play.md");
    page.swap("ffplay", "echo").swap("ffplay -", "cmp - film.mp4");
    assert!(page.run(&home, "put").contains("films/tv/pilot.mp4"));
    film.expect_all(http::get(page.run(&home, "url").trim(), &[]));
    page.run(&home, "capstan play");
    page.run(&home, "get");
    film.expect_all(&home.read("copy.mp4")[..]);
    assert_eq!(home.capstan("ls films").ok(), "");

    let mut page = Page::open("use/organise.md");
    assert!(page.run(&home, "mv").contains("moved 1 object from media/new/ to media/classics/1927/"));
    assert!(page.run(&home, "cp").contains("classics/1927/metropolis.mp4"));

    let mut page = Page::open("use/undelete.md");
    assert!(page.run(&home, "--trash").contains("trash for 7days"));
    assert!(page.run(&home, "undelete").contains("brought back media/show/pilot.mp4"));
    assert!(page.run(&home, "du").contains("removed 1 old version"));

    let mut page = Page::open("use/share-links.md");
    let links = [last_line(&page.run(&home, "--expires")), last_line(&page.run(&home, "show/ ")) + "film.mp4"];
    links.iter().for_each(|link| film.expect_all(http::get(&format!("{link}?class=bulk"), &[])));
    film.expect_all(http::get(page.run(&home, "--hls").lines().next().unwrap(), &[]));
    page.swap("$LINK", &links[0]).run(&home, "--revoke");
    assert_eq!(links.map(|link| http::get(&link, &[]).status), [403, 403]);
}

#[test]
fn credentials_are_issued_and_revoked_and_the_secret_is_rotated() {
    let first = Machine::first();
    let film = first.store_film();
    let mut page = Page::open("operate/credentials.md");
    assert!(page.run(&first, "credentials create").contains("film"));
    page.run(&first, "credentials revoke");
    first.capstan("ls media --cluster player.toml").fails(1, "revoked");
    assert!(page.run(&first, "secret rotate").contains("The secret is rotated"));
    first.expect_film(&film);
}

#[test]
fn nodes_are_added_and_retired() {
    let (first, second, attic) = (Machine::first(), Sandbox::new(), Sandbox::new());
    let film = first.store_film();
    let mut page = Page::section("operate/add-capacity.md", "## Add a machine");
    page.swap("/mnt/a", DISK).swap("10.0.0.5", attic.ip).swap("/var/lib/", "");

    page.run(&first, "invite");
    copy("invitation", &first, &second);
    let _second = page.serve(&second, "--join", &format!("--listen {}", second.ip));
    page.run(&first, "wait");
    assert_eq!(first.disks_in_use(), [1, 2]);

    page.run(&first, "credentials create");
    copy("attic.toml", &first, &attic);
    let _attic = page.serve(&attic, "capstan node", "");
    first.status_when("the node has blocks", |_| first.disks_in_use() == [1, 2, 3]);
    Page::open("operate/remove-machine.md").run(&first, "drain");
    assert_eq!(first.disks_in_use(), [1, 2]);
    first.expect_film(&film);
}

#[test]
fn disks_are_added_and_replaced() {
    let first = Machine::first();
    let second = first.invite("--no-coordinator");
    let film = first.store_film();
    let disk = |name| format!("{}:64MiB", second.path(name).display());

    let mut page = Page::section("operate/add-capacity.md", "## Add a disk");
    page.swap("/mnt/b", disk("b")).swap("four", format!("{}:7420", second.ip)).run(&first, "disk add");
    assert_eq!(first.disks_in_use(), [1, 2, 3]);
    let mut page = Page::open("operate/replace-disk.md");
    page.swap("/mnt/c", disk("c")).run(&first, "disk replace");
    assert_eq!(first.disks_in_use(), [1, 3, 4]);
    page.run(&first, "disk remove");
    assert_eq!(first.disks_in_use(), [1, 4]);
    first.expect_film(&film);
}

#[test]
fn machines_are_upgraded_in_turn() {
    let first = Machine::first();
    let mut machines = [first.invite(""), first.invite(""), first];
    machines[2].status_when("three vote", |status| {
        items(&status["members"]).iter().filter(|it| it["voter"] == true).count() == 3
    });
    let film = machines[2].store_film();
    let mut page = Page::open("operate/upgrade.md");
    page.run(&machines[2], "backup");
    let waiting = page.take("health");
    for machine in &mut machines {
        machine.server.stop();
        machine.server.restart();
        shell(machine, &waiting.replace("127.0.0.1", &machine.ip.to_string())).ok();
    }
    page.run(&machines[2], "verify");
    machines[2].expect_film(&film);
}

#[test]
fn the_catalogue_is_recovered_in_each_way() {
    let mut first = Machine::first();
    let node = first.invite("--no-coordinator");
    let film = first.store_film();
    let mut page = Page::open("operate/recover.md");
    page.swap("/var/lib/capstan", "data/capstan/up").swap("10.0.0.4", node.ip).swap("sudo ", "");
    page.swap("capstan up", format!("capstan up --listen {}", first.ip));
    page.run(&first, "backup");
    first.status_when("both nodes have a current backup", |status| {
        status["backup"]["current"] == true && items(&status["backup"]["nodes"]).len() == 2
    });

    for way in ["--recover", "--restore-from", "--restore "] {
        first.server.kill();
        if way != "--recover" {
            fs::remove_dir_all(first.path("data/capstan/up/coordinator")).unwrap();
        }
        page.run(&first, way);
        first.server.restart();
        first.expect_film(&film);
    }
    page.run(&first, "verify");
}
