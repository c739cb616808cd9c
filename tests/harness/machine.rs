//! A machine that runs `capstan up`.

use std::{fs, ops::Deref};

use capstan_rpc::cluster_file::ClusterFile;
use rustix::process::Signal;
use serde_json::Value;

use super::{Data, MIB, Outcome, Running, Sandbox, http, items, wait_for};

/// One `capstan up` process, with a home folder and a loopback address of its own.
pub(crate) struct Machine {
    pub(crate) sandbox: Sandbox,
    /// The command that starts the machine, as it would be typed in a shell.
    pub(crate) line: String,
    pub(crate) running: Option<Running>,
}

impl Deref for Machine {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl Machine {
    pub(crate) const DIR: &str = "data/capstan/up";

    pub(crate) fn start(line: &str) -> Self {
        let mut machine = Self { sandbox: Sandbox::new(), line: line.to_owned(), running: None };
        machine.restart();
        machine
    }

    pub(crate) fn join(invitation: &str, options: &str) -> Self {
        Self::start(&format!("CAPSTAN_JOIN={invitation} capstan up {options}"))
    }

    /// Starts the machine without waiting for it, since it may not become ready until others have started.
    pub(crate) fn restart(&mut self) {
        let (variable, line) = self.line.split_once("capstan ").unwrap();
        let mut command = self.capstan(line).args("--stop-grace 0s");
        if !line.contains("--port") {
            command = command.args(&format!("--listen {}", self.ip));
        }
        if let Some((name, value)) = variable.trim().split_once('=') {
            command = command.env(name, value);
        }
        self.running = Some(command.stdout(fs::File::create(self.path("stdout")).unwrap()).spawn());
    }

    pub(crate) fn printed(&mut self, start: &str) -> String {
        wait_for(&format!("it prints {start:?}"), || {
            assert!(self.running.as_mut().unwrap().is_alive(), "`{}` has ended", self.line);
            let text = String::from_utf8(self.read("stdout")).unwrap();
            Some(text.split_inclusive('\n').find_map(|line| line.strip_prefix(start))?.strip_suffix('\n')?.to_owned())
        })
    }

    /// Waits until the machine is ready, and returns its gateway's URL.
    pub(crate) fn ready(&mut self) -> String {
        self.printed("ready ")
    }

    pub(crate) fn invitation(&mut self) -> String {
        self.printed("CAPSTAN_JOIN=").split(' ').next().unwrap().to_owned()
    }

    pub(crate) fn ended(&mut self) -> Outcome {
        let outcome = self.running.take().unwrap().finish();
        assert!(!outcome.stderr.contains("panicked") && !outcome.stderr.contains("capstan1-"), "{}", outcome.stderr);
        outcome
    }

    pub(crate) fn end(&mut self, signal: Signal) -> Outcome {
        self.running.as_mut().unwrap().signal(signal);
        self.ended()
    }

    pub(crate) fn file(&self) -> ClusterFile {
        ClusterFile::load(&self.path(Self::DIR).join("cluster.toml")).unwrap()
    }

    pub(crate) fn has_secret(&self) -> bool {
        self.file().secret.root().is_some() || self.path(Self::DIR).join("coordinator").exists()
    }

    /// Waits until a command on this machine finds exactly this many coordinators, all voting and up.
    #[track_caller]
    pub(crate) fn await_voters(&self, count: usize) -> Vec<String> {
        wait_for(&format!("{count} coordinators vote"), || {
            let members: Value = serde_json::from_slice(&self.capstan("member ls --json").run().stdout).ok()?;
            let sound = items(&members).iter().filter(|member| member["voter"] == true && member["reachable"] == true);
            let addresses: Vec<_> = sound.map(|member| member["address"].as_str().unwrap().to_owned()).collect();
            (addresses.len() == count && items(&members).len() == count).then_some(addresses)
        })
    }

    pub(crate) fn plays(&mut self, film: &Data) {
        let url = format!("{}/media/film.mp4", self.ready());
        film.expect_all(wait_for("the film is served", || Some(http::get(&url, &[])).filter(|it| it.status == 200)));
    }

    pub(crate) fn store(&self) -> Data {
        let film = self.write("film.mp4", Data::new(MIB));
        self.capstan("put film.mp4 media").ok();
        film
    }
}
