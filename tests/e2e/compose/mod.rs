//! The cluster of deploy/docker, started as docs/start/install.md says, while a film plays through a series of faults.

mod project;
mod strangers;

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use serde_json::Value;

use self::project::Project;
use crate::harness::{BYTES_PER_SECOND, Data, Roaming, Viewer, items, number};

const FILM_SECONDS: u64 = 150;
/// Longer than all the buffers between the disks and the picture of `capstan play`.
const OUTAGE: Duration = Duration::from_secs(12);
const PIPE_BUFFER: Duration = Duration::from_secs(2);
/// A viewer who loses its gateway with the leader is let in again only once the old leases have lapsed.
const BROWSER_BUFFER: Duration = Duration::from_secs(15);

fn leader(status: &Value) -> String {
    let leader = items(&status["members"]).iter().find(|member| member["leader"] == true).unwrap();
    leader["address"].as_str().unwrap().trim_end_matches(":7410").to_owned()
}

#[test]
fn a_film_plays_on_while_containers_die_drop_out_join_and_restart() {
    let began = Instant::now();
    let note = |what: &str| eprintln!("[{:5.1} s] {what}", began.elapsed().as_secs_f64());
    let project = Project::new();
    let (network, mut page) = (project.network(), project.page());
    page.run(&project, "docker build");
    note("the image is built");
    page.run(&project, "up --detach");
    assert_eq!(project.docker("network inspect --format {{.Internal}}").arg(&network).ok().trim(), "true");
    project.await_whole("one", 3);
    note("three machines are up");

    let film = project.write("film.mp4", Data::new(FILM_SECONDS * BYTES_PER_SECOND));
    let options = format!("--bitrate {}bps --block-size 1MiB <", 8 * BYTES_PER_SECOND);
    page.swap("<", options).run(&project, "put");
    let outputs = "--out /var/lib/capstan/viewer.toml --pem /var/lib/capstan/viewer";
    project.capstan_on("one", "credentials create viewer --role client --bucket media").args(outputs).ok();
    project.capstan_on("one", "bucket create vault").ok();
    ["cluster.toml", "viewer.toml", "viewer"].into_iter().for_each(|name| project.fetch("one", name));
    note("the film is stored");

    let first = leader(&project.await_whole("one", 3));
    let others: Vec<_> = ["one", "two", "three"].into_iter().filter(|machine| *machine != first).collect();
    let run = format!("run --name {0}-viewer --network {network} --log-driver none --user 0", project.name);
    let run = project.docker(&run).arg("--volume").arg(format!("{}:/here", project.path("").display()));
    let play = run.arg(&project.name).args("play media/film.mp4 --json --cluster /here/viewer.toml").spawn();
    let piped = Viewer::start("capstan play", play, film.clone(), PIPE_BUFFER);
    let addresses = |machines: &[&str]| machines.iter().map(|machine| project.address(machine)).collect::<Vec<_>>();
    let gateways = Arc::new(Mutex::new(addresses(&[&first, others[0], others[1]])));
    let browser = Viewer::start("HTTP player", Roaming::new(gateways.clone()), film, BROWSER_BUFFER);
    piped.watch_past(Duration::ZERO);
    browser.watch_past(Duration::ZERO);

    note("the leader is killed, with the HTTP player's gateway, and strangers call");
    project.apply("kill", &first);
    let since = piped.position();
    let second = leader(&project.status_when(others[0], "another leads", |status| leader(status) != first));
    strangers::get_nothing_from(&project, project.address(&second));
    piped.watch_past(since + OUTAGE);
    project.apply("start", &first);
    project.await_whole(&first, 3);

    note("the next leader is cut off, and a fourth machine joins");
    // Compose invites through the first machine.
    let lost = if second == "one" { "two" } else { &second };
    let old_address = project.address(lost);
    project.apply(&format!("network disconnect {network}"), lost);
    let since = piped.position();
    project
        .status_when("one", "a node is down", |status| items(&status["nodes"]).iter().any(|it| it["state"] == "down"));
    page.run(&project, "four");
    piped.watch_past(since + OUTAGE);
    project.apply(&format!("network connect --alias {lost} {network}"), lost);
    assert_ne!(project.address(lost), old_address, "the newcomer was meant to take its address");
    project.await_whole(lost, 4);

    let all = ["one", "two", "three", "four"];
    // Against the HTTP player's direction, since each gateway that it is on is slow to stop.
    for machine in all.into_iter().rev() {
        note(&format!("{machine} restarts"));
        *gateways.lock().unwrap() = addresses(&all);
        project.apply("stop", machine);
        assert_eq!(project.apply("inspect --format {{.State.ExitCode}}", machine), "0");
        project.apply("start", machine);
        project.capstan_on(machine, "health --wait 1m").ok();
        project.await_whole(machine, 4);
    }

    note("the viewers take the rest");
    piped.watch_past(piped.position() + PIPE_BUFFER);
    browser.hurry();
    let played = piped.finish().finish();
    assert_eq!(played.ok(), "");
    let stats: Value = serde_json::from_str(played.stderr.lines().last().unwrap()).unwrap();
    assert_eq!(stats["stalls"], 0, "{stats}");
    assert!(browser.finish().responses > 1, "the HTTP player never lost its gateway");

    project.answered("one", "wait --timeout 100s").ok();
    let verdict: Value = serde_json::from_str(&project.answered("one", "verify --json").ok()).unwrap();
    assert_eq!((number(&verdict["objects"]), number(&verdict["bytes"])), (1, FILM_SECONDS * BYTES_PER_SECOND));
    let status = project.await_whole("one", 4);
    assert_eq!((items(&status["members"]).len(), items(&status["nodes"]).len()), (3, 4), "{status}");
    assert!(items(&status["disks"]).iter().all(|disk| number(&disk["blocks"]) > 0), "{status}");
    note("nothing is lost");
}
