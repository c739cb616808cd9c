//! `capstan secret rotate`.

use std::{fs, time::Duration};

use capstan_proto::v1::{
    JoinRotationRequest, ListMembersRequest, Rotation, RotationStage, cluster_client::ClusterClient,
    secrets_client::SecretsClient,
};
use capstan_rpc::{
    cluster_file::ClusterFile,
    enrolment::{self, Invitation},
    transport::Credentials,
};
use rustix::process::Signal;

use crate::harness::{
    Audience, BYTES_PER_SECOND, Cluster, Data, MIB, Machine, Server, Shape, Viewer, http, items, wait_for, wait_until,
};

const DISK: &str = "--disk disk:1GiB --disk-speed 2GB/s";

fn copy_file(cluster: &Cluster, name: &str) {
    fs::copy(cluster.path(Cluster::FILE), cluster.path(name)).unwrap();
}

/// Gives a server a cluster file of its own, as on another machine.
fn restart_with(server: &mut Server, file: &str) {
    server.stop();
    server.line += &format!(" --cluster {file}");
    server.restart();
}

fn await_voters(cluster: &Cluster, count: usize) {
    cluster.status_when("the coordinators are all there", |status| {
        items(&status["members"]).iter().filter(|member| member["reachable"] == true).count() == count
    });
}

#[test]
fn viewers_and_uploads_go_on_with_a_machine_away_and_the_old_secret_then_opens_nothing() {
    let mut cluster = Cluster::start(Shape::REPLICATED);
    for name in ["old.toml", "node-1.toml", "node-2.toml", "gateway.toml"] {
        copy_file(&cluster, name);
    }
    restart_with(&mut cluster.nodes[1], "node-1.toml");
    restart_with(&mut cluster.nodes[2], "node-2.toml");
    restart_with(&mut cluster.gateways[0], "gateway.toml");
    cluster.await_disks_up(3);
    for (name, options) in [("busy", "--bucket media"), ("idle", "--bucket media"), ("edge", "--role gateway")] {
        cluster.capstan(&format!("credentials create {name} --out {name}.toml {options}")).ok();
    }
    cluster.add_gateway("--cluster edge.toml");
    let film = cluster.store("film", Data::new(90 * BYTES_PER_SECOND), "--bitrate 6Mbps --block-size 256KiB");
    let link = |cluster: &Cluster| {
        let line = format!("url media/film --expires 1h --gateway {}", cluster.gateways[1].address);
        cluster.capstan(&line).ok().trim().to_owned()
    };
    let (old_link, old) = (link(&cluster), ClusterFile::load(&cluster.path("old.toml")).unwrap());
    let invitation: Invitation = cluster.capstan("invite").ok().parse().unwrap();

    let away = (cluster.leader() + 1) % 3;
    cluster.coordinators[away].kill();
    cluster.nodes[2].kill();
    cluster.await_disks_up(2);
    let audience = Audience::start(&cluster, "film", &film);
    let play = cluster.capstan("play media/film --cluster busy.toml").spawn();
    let limited = Viewer::start("client", play, film.clone(), Duration::from_secs(3));
    let (whole, mut rest) = (Data::new(12 * MIB), Data::new(12 * MIB));
    let mut uploads = [("admin", Cluster::FILE), ("client", "busy.toml")]
        .map(|(key, file)| cluster.capstan(&format!("put - media/{key} --block-size 256KiB --cluster {file}")).spawn());
    // A detached copy of the secret cannot follow any file.
    let stale = ClusterFile { secret: old.secret.frozen(), ..old.clone() };
    let leader = cluster.coordinators[cluster.leader()].address.clone();
    let over_tls = ClusterFile { coordinators: vec!["elsewhere:1".to_owned()], ..stale.clone() };
    let mut open = [&stale, &over_tls]
        .map(|file| cluster.block_on(async { ClusterClient::new(Credentials::new(file).channel(&leader).unwrap()) }));
    let mut is_served = |cluster: &Cluster| {
        open.each_mut().map(|rpc| cluster.block_on(rpc.list_members(ListMembersRequest {})).is_ok())
    };
    assert_eq!(is_served(&cluster), [true; 2]);

    let mut rotate = cluster.capstan("secret rotate --json").spawn();
    wait_until("the rotation ends", || {
        let piece = rest.split_to(if rest.len() > 4 * MIB { MIB / 16 } else { 0 });
        uploads.iter_mut().for_each(|upload| upload.feed(piece.clone()));
        !rotate.is_alive()
    });
    let report: serde_json::Value = serde_json::from_str(&rotate.finish().ok()).unwrap();
    // For a few seconds after the gateway's restart, the leader also counts the process that it replaced.
    let mut recipients: Vec<_> = items(&report["given_to"]).iter().map(|name| name.as_str()).collect();
    recipients.sort_unstable();
    recipients.dedup();
    assert_eq!((items(&report["away"]).len(), recipients.len()), (2, 7), "{report}");
    assert_eq!(is_served(&cluster), [false; 2]);
    for mut upload in uploads {
        upload.feed(rest.clone());
        upload.finish().ok();
    }
    limited.watch_past(limited.position() + Duration::from_secs(4));
    limited.hurry();
    audience.finish();
    limited.finish();
    ["admin", "client"].iter().for_each(|key| cluster.expect(key, &whole));

    for command in ["ls", "invite", "secret rotate", "credentials create more --out more.toml", "backup -"] {
        cluster.capstan(command).args("--cluster old.toml").fails(1, "rotated");
    }
    assert!(cluster.block_on(enrolment::join(&invitation, "late")).is_err());
    assert_eq!(cluster.capstan("invite ls").json(), serde_json::json!([]));
    assert_eq!((http::get(&old_link, &[]).status, http::get(&link(&cluster), &[]).status), (403, 200));
    cluster.capstan("bucket create own").ok();
    let bearer = format!("Authorization: Bearer {}", old.secret.root().unwrap());
    for gateway in &cluster.gateways {
        assert_eq!(http::get(&format!("{}/own/a", gateway.address), &[&bearer]).status, 401);
    }
    whole.expect_all(cluster.capstan("get media/client - --cluster idle.toml").spawn());

    cluster.coordinators[away].line = cluster.coordinators[away].line.replace(Cluster::FILE, "old.toml");
    cluster.coordinators[away].restart();
    cluster.nodes[2].restart();
    cluster.await_disks_up(3);
    await_voters(&cluster, 3);
    for file in ["node-1.toml", "node-2.toml", "gateway.toml", &format!("coordinator-{away}/cluster.toml")] {
        wait_until(&format!("{file} has the new secret"), || {
            ClusterFile::load(&cluster.path(file)).unwrap().secret.root() == cluster.file().secret.root()
        });
    }
}

#[test]
fn it_is_repeated_after_a_kill_at_each_stage_and_gives_a_removed_coordinator_nothing() {
    let mut cluster = Cluster::start(Shape { nodes: 1, ..Shape::REPLICATED });
    let film = cluster.store("film", Data::new(MIB), "");
    cluster.add_coordinator();
    let members = cluster.capstan("member ls").json();
    let removed = items(&members).iter().find(|member| member["address"] == *cluster.coordinators[3].address).unwrap();
    cluster.coordinators[3].kill();
    let first = cluster.file();
    let rotation = |cluster: &Cluster| -> Option<Rotation> {
        let file = cluster.file();
        cluster.coordinators.iter().filter(|server| server.is_running()).find_map(|server| {
            cluster.block_on(async {
                let mut rpc = SecretsClient::new(Credentials::new(&file).channel(&server.address).unwrap());
                rpc.join_rotation(JoinRotationRequest::default()).await.ok()?.into_inner().rotation
            })
        })
    };

    for stage in [RotationStage::Announced, RotationStage::Switched] {
        let running = cluster.capstan("secret rotate").spawn();
        wait_until("the stage is reached", || rotation(&cluster).is_some_and(|it| it.stage() >= stage));
        drop(running);
        cluster.status_when("status warns", |status| status["warnings"].to_string().contains("rotation is unfinished"));
        cluster.capstan("invite").fails(1, "being rotated");
        if stage == RotationStage::Announced {
            cluster.capstan("member rm").arg(removed["id"].as_str().unwrap()).ok();
        }
    }
    cluster.coordinators[..3].iter_mut().for_each(Server::kill);
    cluster.coordinators[..3].iter_mut().for_each(Server::restart);
    await_voters(&cluster, 3);
    let leader = cluster.leader();
    let running = cluster.capstan("secret rotate").spawn();
    cluster.coordinators[leader].kill();
    running.finish().ok();
    assert_eq!(wait_for("the leader answers", || rotation(&cluster)).stage(), RotationStage::Finished);
    cluster.expect("film", &film);

    cluster.coordinators[3].line = cluster.coordinators[3].line.replace(&format!("--cluster {}", Cluster::FILE), "");
    cluster.coordinators[3].try_restart();
    // The one that is away has missed the end of one rotation and the whole of the next.
    cluster.capstan("secret rotate").ok();
    cluster.coordinators[leader].line =
        cluster.coordinators[leader].line.replace(&format!("--cluster {}", Cluster::FILE), "");
    cluster.coordinators[leader].restart();
    await_voters(&cluster, 3);
    let kept = ClusterFile::load(&cluster.path("coordinator-3/cluster.toml")).unwrap();
    assert_eq!(kept.secret.root(), first.secret.root());
}

#[test]
fn a_machine_that_was_away_rejoins_by_itself_even_when_the_quorum_needs_it() {
    let mut first = Machine::start(&format!("capstan up {DISK}"));
    let invitation = first.invitation();
    let [mut second, mut third] = [(); 2].map(|()| Machine::join(&invitation, DISK));
    for machine in [&mut second, &mut third] {
        machine.ready();
        machine.await_voters(3);
    }
    wait_until("the third's console runs", || std::net::TcpStream::connect((third.ip, 7401)).is_ok());
    let (film, old) = (first.store(), first.file());
    third.end(Signal::KILL);

    let said =
        wait_for("there is a leader", || Some(first.capstan("secret rotate").run()).filter(|it| it.code != Some(4)));
    assert!(["links", "invitations", "cluster file", "backups", "away"].iter().all(|word| said.ok().contains(word)));
    let new = first.file();
    assert!(new.secret.root() != old.secret.root() && second.file().secret.root() == new.secret.root());
    old.save(&first.path("old.toml")).unwrap();
    first.capstan("ls --cluster old.toml").fails(1, "rotated");
    Machine::join(&invitation, "").ended().fails(1, "rotated");

    first.end(Signal::KILL);
    third.restart();
    third.plays(&film);
    wait_until("it has the new secret", || third.file().secret.root() == new.secret.root());
    first.restart();
    third.await_voters(3);
    first.plays(&film);
}

#[test]
fn a_machine_that_cannot_follow_says_how_to_bring_it_back() {
    let mut first = Machine::start(&format!("capstan up {DISK}"));
    let mut second = Machine::join(&first.invitation(), DISK);
    second.ready();
    let film = first.store();
    second.end(Signal::TERM).ok();
    let id = ClusterFile::load(&second.path(Machine::DIR).join("machine.toml")).unwrap().secret.holder().id;
    first.capstan(&format!("credentials revoke {id:016x}")).ok();
    first.capstan("secret rotate").ok();

    second.restart();
    let said = wait_for("it says what to do", || {
        Some(second.running.as_ref()?.stderr()).filter(|said| said.contains("invitation from"))
    });
    second.running = None;
    let command = said.split('`').rfind(|part| part.starts_with("capstan ")).unwrap_or_else(|| panic!("{said}"));
    let invitation: Invitation = first.capstan(&command["capstan ".len()..]).ok().parse().unwrap();
    second.line = format!("CAPSTAN_JOIN={} capstan up {DISK}", invitation.expose());
    second.restart();
    second.plays(&film);
    wait_until("both disks are up", || {
        items(&first.capstan("status").json()["disks"]).iter().all(|disk| disk["state"] == "up")
    });
}
