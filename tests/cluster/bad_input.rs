//! Mistakes get one clear line and a telling exit code, and cost nothing.

use std::{fs, net::TcpListener, os::unix::fs::symlink};

use crate::harness::{Cluster, Data, MIB, Sandbox, Server, Shape};

#[test]
fn bad_arguments_are_refused_before_a_cluster_is_looked_for() {
    let sandbox = Sandbox::new();
    sandbox.write("a", Data::new(1));
    sandbox.write("sub/a", Data::new(1));
    fs::create_dir_all(sandbox.path("empty")).unwrap();
    fs::create_dir_all(sandbox.path("broken")).unwrap();
    symlink("nowhere", sandbox.path("broken/link")).unwrap();
    for (line, code, phrase) in [
        ("statis", 2, "'status'"),
        ("ls --jsn", 2, "see `capstan ls --help`"),
        ("bucket create", 2, "see `capstan bucket create --help`"),
        ("bucket create Films", 2, "lowercase"),
        ("put a media --bitrate 8", 2, "8Mbps"),
        ("put a media --bitrate 8MB/s", 2, "8Mbps"),
        ("put a media --block-size 1GiB", 2, "32.0 MiB"),
        ("put a media --copies 0", 2, "--copies"),
        ("put a media --layout diagonal", 2, "random"),
        ("put - media", 2, "BUCKET/KEY"),
        ("put a sub/a media/x", 2, "end it with /"),
        ("put a sub/a media", 2, "both be stored"),
        ("put missing media", 1, "\"missing\""),
        ("put empty media", 1, "no files"),
        ("put broken media", 1, "broken/link"),
        ("get media x", 2, "BUCKET/KEY"),
        ("get media/a/.. sub", 2, "name the file"),
        ("rm media", 2, "--recursive"),
        ("play media/a --from 90", 2, "90s"),
        ("url media/a --gateway ftp://host", 2, "HOST:PORT"),
        ("node --dir n --disk d:10", 2, "unit"),
        ("node --dir n --disk d --scheduler best", 2, "deadline-scan"),
        ("node --dir n --disk d --disk-speed 150", 2, "150MB/s"),
        ("gateway --listen 7400", 2, "HOST:PORT"),
        ("coordinator --dir c", 2, "--init"),
        ("coordinator --dir c --init --cluster a", 2, "only one"),
        ("dev --nodes 2 --disk d", 2, "cannot be used with"),
        ("dev missing.mp4", 1, "missing.mp4"),
        ("ls", 4, "capstan dev"),
        ("status --cluster nowhere.toml", 4, "nowhere.toml"),
        ("status --cluster a", 1, "not valid"),
    ] {
        sandbox.capstan(line).fails(code, phrase);
    }
    sandbox.capstan("stat").arg(format!("media/{}", "k".repeat(1025))).fails(2, "1024");
    for line in ["stat", "dev", "ls --cluster", "member"] {
        let outcome = sandbox.capstan(line).arg("media/\u{1b}]0;x\u{7}\n\u{9b}").run();
        outcome.fails(outcome.code.filter(|&code| code != 0).unwrap(), "; ");
    }
    assert_eq!(sandbox.list(""), ["a", "broken", "empty", "sub"]);
}

#[test]
fn a_port_in_use_leaves_no_folder_behind() {
    let sandbox = Sandbox::new();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    for line in [
        format!("dev --port {}", address.port()),
        format!("coordinator --dir c --init --listen {address}"),
        format!("coordinator --dir c --init --listen 127.0.0.1:0 --metrics {address}"),
    ] {
        sandbox.capstan(&line).fails(1, "in use");
    }
    assert_eq!(sandbox.list(""), [""; 0]);
}

#[test]
fn folders_in_use_or_of_another_cluster_are_left_alone() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let data = cluster.store("kept", Data::new(MIB), "");
    let _other = Server::start(&cluster, "coordinator --dir other --init --listen localhost:0");
    let takers = ["coordinator --dir coordinator-0", "node --dir node-0 --disk new", "node --dir new --disk disk-0"];
    for line in takers {
        cluster.capstan(line).args("--listen 127.0.0.1:0").fails(1, "in use");
    }
    cluster.servers().for_each(Server::stop);
    for line in takers {
        cluster.capstan(line).args("--listen 127.0.0.1:0 --cluster other/cluster.toml").fails(1, "belongs to");
    }
    cluster.capstan("dev --port 0 --dir coordinator-0").fails(1, "belongs to");

    let commands =
        ["ls", "status", "member ls", "gateway --listen 127.0.0.1:0"].map(|line| cluster.capstan(line).spawn());
    commands.into_iter().for_each(|command| command.finish().fails(4, "running"));

    cluster.servers().for_each(Server::restart);
    cluster.expect("kept", &data);
}

#[test]
fn refusals_by_the_cluster_have_their_own_codes() {
    let cluster = Cluster::start(Shape { disk_size: "16MiB", ..Shape::SMALL });
    let data = cluster.store("a", cluster.write("a", Data::new(MIB)), "");
    cluster.write("large", Data::new(40 * MIB));
    for (line, code, phrase) in [
        ("put a none", 3, "bucket create"),
        ("ls none", 3, "no bucket"),
        ("stat media/none", 3, "capstan ls"),
        ("get media/none x", 3, "media/none"),
        ("url media/none", 3, "media/none"),
        ("rm media/none", 3, "none"),
        ("rm -r media/a", 3, "omit --recursive"),
        ("member rm 1", 3, "; the cluster has "),
        ("bucket create media", 1, "exists"),
        ("bucket rm media", 1, "not empty"),
        ("put a media --content-type mp4", 2, "video/mp4"),
        ("play media/a --from 1s", 2, "--bitrate"),
        ("get media/a no/such/folder", 1, "no/such/folder"),
        ("get media/a /dev/full", 1, "No space"),
        // It opens, and then fails to read.
        ("put /proc/self/mem media/a", 1, "cannot read"),
        ("put large media/a", 6, "disk"),
    ] {
        cluster.capstan(line).fails(code, phrase);
    }
    cluster.expect("a", &data);
}
