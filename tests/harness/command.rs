//! Runs a command, and checks how it ended.

use std::{
    ffi::OsStr,
    fs,
    io::{self, BufReader, Read, Write},
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
    thread,
};

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use serde_json::Value;
use tempfile::NamedTempFile;

use super::{Data, KIB, MIB, Sandbox, wait_for};

/// Returns `PATH` with `tests/harness/bin` in front, which has stand-ins for the programs that servers run.
pub(super) fn search_path() -> String {
    format!("{}/tests/harness/bin:{}", super::CHECKOUT, std::env::var("PATH").unwrap())
}

/// A command that has yet to run.
#[must_use]
pub(crate) struct Capstan {
    command: Command,
    sandbox: Sandbox,
}

impl Capstan {
    pub(super) fn new(sandbox: Sandbox, program: &OsStr) -> Self {
        let mut command = Command::new(program);
        command.current_dir(sandbox.path("")).env_remove("CAPSTAN_CLUSTER").env_remove("RUST_LOG");
        // No test may send multicast on the machine's own network. `Network::with_mdns` turns it on in a namespace.
        command.env("CAPSTAN_NO_MDNS", "true").env_remove("CAPSTAN_NAME");
        for (name, folder) in [("HOME", "home"), ("XDG_CONFIG_HOME", "config"), ("XDG_DATA_HOME", "data")] {
            command.env(name, sandbox.path(folder));
        }
        command.env("PATH", search_path());
        #[allow(unsafe_code, reason = "the only way to tie a child's life to a test that may itself be killed")]
        // SAFETY: the closure makes one system call, and neither allocates nor locks.
        unsafe {
            command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?));
        }
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        Self { command, sandbox }
    }

    pub(crate) fn args(mut self, line: &str) -> Self {
        self.command.args(line.split_whitespace());
        self
    }

    pub(crate) fn arg(mut self, word: impl AsRef<OsStr>) -> Self {
        self.command.arg(word);
        self
    }

    pub(crate) fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub(crate) fn stdout(mut self, target: impl Into<Stdio>) -> Self {
        self.command.stdout(target);
        self
    }

    pub(crate) fn spawn(mut self) -> Running {
        let stderr = NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let words: Vec<_> = self.command.get_args().map(OsStr::to_string_lossy).collect();
        let name: String = words.join(" ").chars().take(200).collect();
        let program = self.command.get_program().to_owned();
        let child = self.command.stderr(stderr.reopen().unwrap()).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot run {program:?}: {error}"));
        Running { name, child, stderr, _sandbox: self.sandbox }
    }

    pub(crate) fn run(self) -> Outcome {
        self.spawn().finish()
    }

    /// Runs it, asserts success and returns its output.
    #[track_caller]
    pub(crate) fn ok(self) -> String {
        self.run().ok()
    }

    #[track_caller]
    pub(crate) fn json(self) -> Value {
        serde_json::from_str(&self.arg("--json").ok()).unwrap()
    }

    /// See [`Outcome::fails`].
    #[track_caller]
    pub(crate) fn fails(self, code: i32, phrase: &str) {
        self.run().fails(code, phrase);
    }
}

/// A process, which is killed if this is dropped.
pub(crate) struct Running {
    name: String,
    child: Child,
    stderr: NamedTempFile,
    _sandbox: Sandbox,
}

impl Running {
    /// Writes to its stdin.
    pub(crate) fn feed(&mut self, data: Data) {
        io::copy(&mut BufReader::with_capacity(MIB as usize, data), self.child.stdin.as_mut().unwrap()).unwrap();
    }

    /// Writes these bytes to its stdin.
    pub(crate) fn send(&mut self, bytes: &[u8]) {
        self.child.stdin.as_mut().unwrap().write_all(bytes).unwrap();
    }

    pub(crate) fn close_stdout(&mut self) {
        self.child.stdout = None;
    }

    pub(crate) fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.stderr.path()).unwrap()).into_owned()
    }

    pub(crate) fn is_alive(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub(crate) fn signal(&mut self, signal: Signal) {
        assert!(self.is_alive(), "`{}` has ended already", self.name);
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Returns the process's resident memory.
    pub(crate) fn memory_bytes(&self) -> u64 {
        self.figure("status", "VmRSS:") * KIB
    }

    pub(crate) fn peak_memory_bytes(&self) -> u64 {
        self.figure("status", "VmHWM:") * KIB
    }

    /// Returns the bytes that the process has read from files, by the kernel's count.
    pub(crate) fn read_bytes(&self) -> u64 {
        self.figure("io", "rchar:")
    }

    fn figure(&self, file: &str, label: &str) -> u64 {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.child.id())).unwrap();
        let figure = text.lines().find_map(|line| line.strip_prefix(label)).expect("the process is alive");
        figure.trim_end_matches("kB").trim().parse().unwrap()
    }

    /// Closes its stdin, reads the rest of its output and waits for its end.
    pub(crate) fn finish(mut self) -> Outcome {
        self.child.stdin = None;
        let pipe = self.child.stdout.take();
        let reading = thread::spawn(move || {
            let mut bytes = Vec::new();
            pipe.map(|mut pipe| pipe.read_to_end(&mut bytes).unwrap());
            bytes
        });
        let status = wait_for(&format!("`{}` ends", self.name), || self.child.try_wait().unwrap());
        Outcome { name: self.name.clone(), code: status.code(), stdout: reading.join().unwrap(), stderr: self.stderr() }
    }
}

/// Reads its stdout.
impl Read for Running {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let pipe = self.child.stdout.as_mut().expect("its stdout is a pipe");
        pipe.read(buffer)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("---- stderr of `{}`\n{}", self.name, self.stderr());
        }
    }
}

pub(crate) struct Outcome {
    name: String,
    /// The exit code, or `None` if a signal killed the process.
    pub(crate) code: Option<i32>,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
}

impl Outcome {
    /// Asserts success, and returns the output as text.
    #[track_caller]
    pub(crate) fn ok(&self) -> String {
        assert_eq!(self.code, Some(0), "`{}` failed: {}", self.name, self.stderr);
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    /// Asserts this exit code, and one clean line on stderr with `phrase` in it.
    #[track_caller]
    pub(crate) fn fails(&self, code: i32, phrase: &str) {
        let Self { name, stderr, .. } = self;
        assert_eq!(self.code, Some(code), "`{name}` said: {stderr}");
        let line = stderr.strip_prefix("error: ").and_then(|line| line.strip_suffix('\n'));
        let is_clear = line.is_some_and(|line| line.contains(phrase) && !line.contains(char::is_control));
        assert!(is_clear, "`{name}` should say {phrase:?} in one line, not: {stderr}");
    }
}
