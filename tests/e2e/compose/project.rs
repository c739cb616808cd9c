//! A Compose project of the test's own, and its containers.

use std::{
    net::IpAddr,
    ops::Deref,
    os::unix::{fs::symlink, process::CommandExt},
    process::{Child, Command, Stdio},
    thread,
};

use serde_json::Value;

use crate::harness::{CHECKOUT, Capstan, Outcome, Page, Sandbox, items, wait_for};

/// Removes everything named after `$0` once its input closes, which happens even if the test is killed.
const JANITOR: &str = r#"read -r _
docker ps --all --quiet --filter "name=$0" | xargs -r docker rm --force --volumes
docker network ls --quiet --filter "name=$0" | xargs -r docker network rm
docker volume ls --quiet --filter "name=$0" | xargs -r docker volume rm
docker images --quiet "$0" | xargs -r docker rmi"#;

pub(super) struct Project {
    /// Also the image's.
    pub(super) name: String,
    sandbox: Sandbox,
    janitor: Child,
}

impl Deref for Project {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl Project {
    pub(super) fn new() -> Self {
        let (name, sandbox) = (format!("capstan-test-{:08x}", rand::random::<u32>()), Sandbox::new());
        symlink(format!("{CHECKOUT}/deploy"), sandbox.path("deploy")).unwrap();
        let mut janitor = Command::new("sh");
        janitor.args(["-c", JANITOR, &name]).stdin(Stdio::piped()).stdout(Stdio::null()).process_group(0);
        Self { janitor: janitor.spawn().unwrap(), name, sandbox }
    }

    /// The manual's commands for Docker, pointed at this project.
    pub(super) fn page(&self) -> Page {
        let has_plugin = self.docker("compose version").run().code == Some(0);
        let (compose, name) = (if has_plugin { "docker compose" } else { "docker-compose" }, &self.name);
        let files = format!("--file deploy/docker/compose.yaml --file '{CHECKOUT}/tests/e2e/compose/override.yaml'");
        let mut page = Page::section("start/install.md", "## Docker");
        page.swap("docker compose", format!("CAPSTAN_IMAGE={name} {compose} --project-name {name} {files}"))
            .swap("--tag capstan", format!("--tag {name}"))
            .swap("target/release/capstan", env!("CARGO_BIN_EXE_capstan"));
        page
    }

    pub(super) fn docker(&self, line: &str) -> Capstan {
        self.program("docker").args(line)
    }

    pub(super) fn network(&self) -> String {
        format!("{}_default", self.name)
    }

    pub(super) fn container(&self, machine: &str) -> String {
        let filters = format!("--filter name={} --filter label=com.docker.compose.service={machine}", self.name);
        self.docker("ps --all --quiet").args(&filters).ok().trim().to_owned()
    }

    /// A `docker` command that ends with the machine's container.
    #[track_caller]
    pub(super) fn apply(&self, line: &str, machine: &str) -> String {
        self.docker(line).arg(self.container(machine)).ok().trim().to_owned()
    }

    pub(super) fn address(&self, machine: &str) -> IpAddr {
        let described: Value = serde_json::from_str(&self.apply("inspect", machine)).unwrap();
        described[0]["NetworkSettings"]["Networks"][self.network()]["IPAddress"].as_str().unwrap().parse().unwrap()
    }

    pub(super) fn capstan_on(&self, machine: &str, line: &str) -> Capstan {
        self.docker(&format!("exec {} capstan {line}", self.container(machine)))
    }

    /// Runs a command until it finds a leader. The machines share one disk, and have none while their syncs all wait for it.
    #[track_caller]
    pub(super) fn answered(&self, machine: &str, line: &str) -> Outcome {
        let run = || Some(self.capstan_on(machine, line).run()).filter(|outcome| outcome.code != Some(4));
        wait_for(&format!("`{line}` is answered"), run)
    }

    /// Copies from the machine's folder to the sandbox.
    pub(super) fn fetch(&self, machine: &str, name: &str) {
        self.docker(&format!("cp {}:/var/lib/capstan/{name} {name}", self.container(machine))).ok();
    }

    #[track_caller]
    pub(super) fn status_when(&self, machine: &str, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        let line = format!("exec {} capstan status --json", self.container(machine));
        wait_for(what, || serde_json::from_slice(&self.docker(&line).run().stdout).ok().filter(&holds))
    }

    /// Waits until three coordinators vote and so many machines' disks are up.
    #[track_caller]
    pub(super) fn await_whole(&self, machine: &str, machines: usize) -> Value {
        self.status_when(machine, &format!("{machines} machines are in service"), |status| {
            let voting = items(&status["members"]).iter().filter(|it| it["voter"] == true && it["reachable"] == true);
            let working = items(&status["disks"]).iter().filter(|disk| disk["state"] == "up");
            (voting.count(), working.count()) == (3, machines)
        })
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if thread::panicking() {
            let each = r#"for name in $(docker ps --all --filter "name=$0" --format '{{.Names}}'); do
                echo "---- log of $name"; docker logs --tail 100 "$name" 2>&1; done"#;
            if let Ok(logs) = Command::new("sh").args(["-c", each, &self.name]).output() {
                eprintln!("{}", String::from_utf8_lossy(&logs.stdout));
            }
        }
        // This closes its input first.
        let _ = self.janitor.wait();
    }
}
