//! A `capstan` server in a process of its own, and what the kernel says of it.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use rustix::{
    fs::{Advice, fadvise},
    process::{Pid, Signal, kill_process},
};
use walkdir::WalkDir;

/// Linux counts processor time in hundredths of a second.
const TICK: Duration = Duration::from_millis(10);

pub(crate) struct Server {
    child: Child,
    log: PathBuf,
    pub(crate) address: String,
}

impl Server {
    /// Waits for its `ready` line. The log replaces any earlier one.
    pub(crate) fn start(command: &mut Command, log: &Path) -> Result<Self> {
        let child = command.stdout(Stdio::piped()).stderr(File::create(log)?).spawn();
        let child = child.with_context(|| format!("cannot run {:?}", command.get_program()))?;
        let mut server = Self { child, log: log.to_owned(), address: String::new() };
        let mut lines = BufReader::new(server.child.stdout.as_mut().context("it has no output")?).lines();
        let address = lines.find_map(|line| Some(line.ok()?.strip_prefix("ready ")?.to_owned()));
        server.address = address.with_context(|| format!("the server did not start: {}", server.log()))?;
        Ok(server)
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub(crate) fn stop(mut self) -> Result<()> {
        kill_process(Pid::from_child(&self.child), Signal::TERM)?;
        ensure!(self.child.wait()?.success(), "the server failed: {}", self.log());
        Ok(())
    }

    /// As `kill -9`.
    pub(crate) fn kill(self) {}

    /// The most that has been resident since it started.
    pub(crate) fn peak_memory_bytes(&self) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        Ok(kib.with_context(|| format!("the server has ended: {}", self.log()))?.trim().parse::<u64>()? << 10)
    }

    pub(crate) fn processor_time(&self) -> Result<Duration> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.child.id()))?;
        let user_and_system = stat.rsplit(')').next().unwrap_or_default().split_whitespace().skip(11).take(2);
        Ok(TICK * user_and_system.map(str::parse::<u32>).sum::<Result<u32, _>>()?)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// Takes a folder's files out of the page cache, as a reboot would.
pub(crate) fn chill(dir: &Path) -> Result<()> {
    for entry in WalkDir::new(dir) {
        let file = File::open(entry?.path())?;
        file.sync_all()?;
        fadvise(&file, 0, None, Advice::DontNeed)?;
    }
    Ok(())
}
