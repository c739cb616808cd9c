//! An emulated hard disk, from `tests/yardstick`.

use std::{
    fs::{self, File},
    io::{ErrorKind, Write},
    iter,
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Child, Command, Stdio},
    thread,
};

use rustix::{
    fs::{FallocateFlags, StatVfsMountFlags, fallocate, statvfs, syncfs},
    process::{Pid, Signal, kill_process},
};

use crate::harness::Sandbox;

const SPINDLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/yardstick/spindle");
const UNPLUG: &str = include_str!("unplug.sh");
const MEMORY: &str = "/dev/shm";
const ROOM_BYTES: u64 = 4 << 30;

/// In memory if there is room, and if the spindle's program may run there.
pub(crate) fn sandbox_for_spindles() -> Sandbox {
    let suits = statvfs(MEMORY)
        .is_ok_and(|it| it.f_bavail * it.f_frsize >= ROOM_BYTES && !it.f_flag.contains(StatVfsMountFlags::NOEXEC));
    if suits { Sandbox::new_in(MEMORY) } else { Sandbox::new() }
}

/// Drop it after the servers that use it.
pub(crate) struct Spindle {
    dir: PathBuf,
    unplugger: Child,
    sandbox: Sandbox,
}

impl Spindle {
    /// A new disk at `name` in the sandbox. `size` is as for `truncate`.
    pub(crate) fn mount(sandbox: &Sandbox, name: &str, size: &str) -> Self {
        super::require_root();
        let (dir, mut unplugger) = (sandbox.path(name), Command::new("bash"));
        // In a group of its own, which the signal that ends a test run does not reach.
        unplugger.args(["-c", UNPLUG, "unplug", SPINDLE]).arg(&dir).process_group(0);
        let unplugger = unplugger.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let spindle = Self { dir, unplugger, sandbox: sandbox.clone() };
        spindle.run("up", size);
        spindle
    }

    fn run(&self, verb: &str, argument: &str) -> String {
        self.sandbox.program(SPINDLE).arg(verb).arg(&self.dir).args(argument).ok()
    }

    /// 1 is a real disk, 0 has no delays, and 20 is sick.
    pub(crate) fn set_slowness(&self, factor: u32) {
        self.run("speed", &factor.to_string());
    }

    /// Answers nothing until the result is dropped, which must be before its users are killed.
    pub(crate) fn hang(&self) -> Hung {
        let program = fs::canonicalize(self.dir.with_extension("spindle").join("spindle")).unwrap();
        let mut processes = fs::read_dir("/proc").unwrap().flatten();
        let own = processes.find(|process| fs::read_link(process.path().join("exe")).is_ok_and(|it| it == program));
        let id = own.expect("the spindle runs").file_name().to_str().unwrap().parse().unwrap();
        let hung = Hung(Pid::from_raw(id).unwrap());
        kill_process(hung.0, Signal::STOP).unwrap();
        hung
    }

    /// Takes all the space that is left with the file `filler`.
    pub(crate) fn fill(&self) {
        let mut filler = File::options().create(true).append(true).open(self.dir.join("filler")).unwrap();
        for piece in [vec![1; 1 << 20], vec![1; 1 << 10]] {
            let error = iter::repeat(piece).find_map(|piece| filler.write_all(&piece).err()).unwrap();
            assert_eq!(error.kind(), ErrorKind::StorageFull);
            self.sync();
        }
    }

    /// Takes all but `free_bytes`, in one step.
    pub(crate) fn fill_but_for(&self, free_bytes: u64) {
        let (filler, space) = (File::create(self.dir.join("filler")).unwrap(), statvfs(&self.dir).unwrap());
        fallocate(filler, FallocateFlags::empty(), 0, space.f_bavail * space.f_frsize - free_bytes).unwrap();
    }

    pub(crate) fn remove_filler(&self) {
        fs::remove_file(self.dir.join("filler")).unwrap();
    }

    pub(crate) fn sync(&self) {
        syncfs(File::open(&self.dir).unwrap()).unwrap();
    }

    /// From now on nothing reaches the platter.
    pub(crate) fn cut_power(&self) {
        self.run("cut", "");
    }

    /// Mounts what is on the platter. Its users must have ended.
    pub(crate) fn restore_power(&self) {
        self.run("down", "");
        self.run("up", "");
    }
}

impl Drop for Spindle {
    fn drop(&mut self) {
        // Waiting closes its stdin.
        let is_gone = self.unplugger.wait().is_ok_and(|status| status.success());
        assert!(is_gone || thread::panicking(), "{:?} is still mounted", self.dir);
    }
}

pub(crate) struct Hung(Pid);

impl Drop for Hung {
    fn drop(&mut self) {
        let _ = kill_process(self.0, Signal::CONT);
    }
}
