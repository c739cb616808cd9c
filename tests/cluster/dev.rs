//! `capstan dev`.

use std::fs;

use rustix::process::Signal;

use crate::harness::{CHECKOUT, Data, MIB, Sandbox, Server, http, items, wait_for};

fn count(sandbox: &Sandbox, options: &str) -> (usize, usize) {
    let status = wait_for("every disk is up", || {
        let status = sandbox.capstan("status").args(options).json();
        items(&status["disks"]).iter().all(|disk| disk["state"] == "up").then_some(status)
    });
    (items(&status["nodes"]).len(), items(&status["disks"]).len())
}

#[test]
fn it_serves_a_file_and_still_has_it_after_a_stop_or_a_kill() {
    let sandbox = Sandbox::new();
    let film = sandbox.write("film#1.mp4", Data::new(5 * MIB));
    let mut dev = Server::start(&sandbox, "dev film#1.mp4 --port 0");
    assert_eq!(dev.printed[0], format!("{}/media/film%231.mp4", dev.address));
    assert!(matches!(&dev.printed[1..], [only] if only.starts_with("console http://")), "{:?}", dev.printed);
    film.expect_all(http::get(&dev.printed[0], &[]));
    assert_eq!(count(&sandbox, ""), (3, 6));
    // The first balancing may move a block.
    sandbox.capstan("wait").ok();
    let stat = || sandbox.capstan("stat media/film#1.mp4").json();
    let stored = stat();
    assert_eq!(stored["copies"], 2.0);
    sandbox.capstan("dev --port 0").fails(1, "in use");

    dev.process().signal(Signal::INT);
    dev.ended().ok();
    dev.restart();
    assert_eq!(stat(), stored, "an unchanged file is not stored again");
    film.expect_all(http::get(&dev.printed[0], &[]));

    dev.kill();
    let recut = sandbox.write("film#1.mp4", film.variant(1));
    dev.restart();
    recut.expect_all(http::get(&dev.printed[0], &[]));
}

#[test]
fn it_prints_the_page_of_one_title_or_of_the_folder_that_has_several() {
    let (sandbox, film) = (Sandbox::new(), format!("{CHECKOUT}/media/src/fixtures/film.mkv"));
    fs::create_dir(sandbox.path("show")).unwrap();
    for name in ["show/a.mkv", "show/b.mkv"] {
        fs::copy(&film, sandbox.path(name)).unwrap();
    }
    for (files, query, expected) in [("show/a.mkv", "", "<title>a.mkv"), ("show", "?do=list", "show/b.mkv")] {
        let mut dev = Server::start(&sandbox, &format!("dev {files} --port 0 --nodes 2 --disks 1"));
        let page = dev.printed.iter().find_map(|line| line.strip_prefix("page ")).unwrap();
        let text = String::from_utf8(http::get(&format!("{page}{query}"), &[]).bytes()).unwrap();
        assert!(text.contains(expected), "{text}");
        dev.stop();
    }
}

#[test]
fn it_remembers_its_nodes_and_disks_and_never_drops_one() {
    let sandbox = Sandbox::new();
    let film = sandbox.write("film", Data::new(MIB));
    for (options, expected) in [
        ("film --disk a:64MiB --disk b", (2, 2)),
        ("", (2, 2)),
        ("--disk ./b/", (2, 2)),
        ("--nodes 1 --disks 2", (3, 4)),
        ("--nodes 1 --disks 1", (3, 4)),
    ] {
        let mut dev = Server::start(&sandbox, &format!("dev --dir own --port 0 {options}"));
        assert_eq!(count(&sandbox, "--cluster own/cluster.toml"), expected, "{options}");
        film.expect_all(http::get(&format!("{}/media/film", dev.address), &[]));
        dev.stop();
    }

    // A mistyped disk is forgotten, the folder can move, and an unplugged disk is done without.
    sandbox.capstan("dev --dir own --port 0 --disk film").fails(1, "film");
    fs::rename(sandbox.path("own"), sandbox.path("moved")).unwrap();
    fs::rename(sandbox.path("a"), sandbox.path("unplugged")).unwrap();
    let _dev = Server::start(&sandbox, "dev --dir moved --port 0");
    let get = sandbox.capstan("get media/film -").env("CAPSTAN_CLUSTER", "moved/cluster.toml").run();
    film.expect_all(&get.stdout[..]);
    assert!(!sandbox.path("a").exists());
}
