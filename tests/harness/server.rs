//! A process that serves, and can be killed and started again.

use std::{fs, net::TcpListener, thread};

use rustix::process::Signal;
use tempfile::NamedTempFile;

use super::{Outcome, Running, Sandbox, http, wait_for};

pub(crate) struct Server {
    /// The sandbox in which the server runs.
    pub(crate) sandbox: Sandbox,
    /// The command that starts it. Change it to restart with other options.
    pub(crate) line: String,
    /// `HOST:PORT`, or a gateway's URL.
    pub(crate) address: String,
    /// The lines that the server printed before `ready`.
    pub(crate) printed: Vec<String>,
    metrics_url: Option<String>,
    running: Option<Running>,
    earlier_logs: String,
}

impl Server {
    /// Runs a command and waits for its `ready` line.
    pub(crate) fn start(sandbox: &Sandbox, line: &str) -> Self {
        let mut server = Self {
            sandbox: sandbox.clone(),
            line: line.to_owned(),
            address: String::new(),
            printed: Vec::new(),
            metrics_url: None,
            running: None,
            earlier_logs: String::new(),
        };
        server.restart();
        server
    }

    /// Starts it again after a kill or a stop, on the address that `--listen` gave it before.
    pub(crate) fn restart(&mut self) {
        assert!(self.try_restart(), "`{}` ended before it was ready", self.line);
    }

    /// Starts the server again, and returns whether it became ready. If not, [`Self::ended`] tells why.
    pub(crate) fn try_restart(&mut self) -> bool {
        assert!(self.running.is_none(), "`{}` is still running", self.line);
        let stdout = NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let running = self.running.insert(self.sandbox.capstan(&self.line).stdout(stdout.reopen().unwrap()).spawn());
        let text = wait_for("the server is ready", || {
            if !running.is_alive() {
                return Some(None);
            }
            let text = fs::read_to_string(stdout.path()).unwrap();
            (text.ends_with('\n') && text.lines().last()?.starts_with("ready ")).then_some(Some(text))
        });
        let Some(text) = text else { return false };
        self.printed = text.lines().map(String::from).collect();
        let ready = self.printed.pop().unwrap();
        let word = |index| ready.split(' ').nth(index).map(String::from);
        (self.address, self.metrics_url) = (word(1).unwrap(), word(3));
        let pinned = format!("--listen {}", self.address.trim_start_matches("http://"));
        self.line = self.line.replace(&format!("--listen {}:0", self.sandbox.ip), &pinned);
        true
    }

    /// Starts it again on a port that it has not had.
    pub(crate) fn restart_elsewhere(&mut self) {
        let old = self.address.trim_start_matches("http://").to_owned();
        let _taken = TcpListener::bind(&old).unwrap();
        self.line = self.line.replace(&format!("--listen {old}"), &format!("--listen {}:0", self.sandbox.ip));
        self.restart();
    }

    pub(crate) fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub(crate) fn process(&mut self) -> &mut Running {
        self.running.as_mut().expect("the server is running")
    }

    /// Kills the server, as `kill -9` does.
    pub(crate) fn kill(&mut self) {
        self.process().signal(Signal::KILL);
        self.ended();
    }

    /// Kills the server unless it has ended. Its log is not checked for a panic, since its disk was taken away first.
    pub(crate) fn lose_power(&mut self) {
        self.earlier_logs += &self.running.take().expect("the server is running").stderr();
    }

    /// Sends SIGTERM, and asserts a clean stop.
    #[track_caller]
    pub(crate) fn stop(&mut self) {
        self.process().signal(Signal::TERM);
        self.ended().ok();
    }

    /// Waits for the process to end.
    pub(crate) fn ended(&mut self) -> Outcome {
        let outcome = self.running.take().expect("the server is running").finish();
        self.earlier_logs += &outcome.stderr;
        assert!(!outcome.stderr.contains("panicked"), "`{}` panicked", self.line);
        outcome
    }

    /// The `HOST:PORT` of its metrics and probes.
    pub(crate) fn probe_address(&self) -> &str {
        self.metrics_url.as_ref().and_then(|url| url.split('/').nth(2)).expect("it was started with --metrics")
    }

    /// Its metrics in Prometheus' text format.
    pub(crate) fn metrics(&self) -> String {
        let response = http::get(self.metrics_url.as_ref().expect("it was started with --metrics"), &[]);
        assert_eq!(response.status, 200);
        String::from_utf8(response.bytes()).unwrap()
    }

    /// A metric summed over its labels, or 0 if it has yet to appear.
    pub(crate) fn metric(&self, name: &str) -> f64 {
        let text = self.metrics();
        let series =
            text.lines().filter(|line| line.strip_prefix(name).is_some_and(|rest| rest.starts_with(['{', ' '])));
        series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if !thread::panicking() {
            let log = self.running.as_ref().map(Running::stderr).unwrap_or_default();
            assert!(!log.contains("panicked"), "`{}` panicked", self.line);
        } else if !self.earlier_logs.is_empty() {
            eprintln!("---- earlier stderr of `{}`\n{}", self.line, self.earlier_logs);
        }
    }
}
