//! A cluster that is saved in a known state, and put back to it for each case.

use std::{collections::BTreeMap, fs, path::PathBuf};

use rustix::process::Signal;
use serde_json::Value;

use super::harm::{Case, Ending, Harm, files_by_kind};
use crate::harness::{Data, KIB, Machine, Outcome, items, shell, wait_for, wait_until};

const OPTIONS: &str = "--disk-speed 2GB/s --backup-every 1s --openings memory:1MiB";
/// Only while the cluster is built, so that a scrub never covers for damage that the start should have noticed.
const QUICK_SCRUB: &str = "--scrub-every 20s";
/// The folders that are harmed. A lone machine has a second disk, so that it has two copies.
const FOLDERS: [&str; 2] = ["data", "disk"];
const SECOND_DISK: &str = "second";
const OLDER: &str = "older";
/// A machine may need one remedy after another, but not for ever.
const MAX_REFUSALS: usize = 2;

pub(super) struct Site {
    /// The first is the one that is harmed.
    machines: Vec<Machine>,
    /// Every acknowledged object.
    objects: BTreeMap<String, Data>,
    logs: String,
}

impl Site {
    pub(super) fn build(count: usize) -> Self {
        let second = if count == 1 { format!("--disk {SECOND_DISK}:64MiB") } else { String::new() };
        let options = format!("--disk disk:64MiB {second} {OPTIONS} {QUICK_SCRUB}");
        let mut machines = vec![Machine::start(&format!("capstan up {options}"))];
        let invitation = machines[0].invitation();
        machines.extend((1..count).map(|_| Machine::join(&invitation, &options)));
        let mut site = Self { machines, objects: BTreeMap::new(), logs: String::new() };
        site.await_all();
        (0..6).for_each(|number| site.put(&format!("early-{number}")));
        site.command("key create removed").ok();
        site.save(OLDER, Signal::TERM);

        site.start();
        site.await_all();
        (0..6).for_each(|number| site.put(&format!("late-{number}")));
        site.put("early-1");
        site.command("rm media/early-0").ok();
        site.objects.remove("early-0");
        site.command("key rm removed").ok();
        site.command("key create kept").ok();
        wait_until("the scrub has saved its place", || site.machines[0].path("disk/scrub.toml").exists());
        site.save(&image(Ending::Killed), Signal::KILL);

        site.machines.iter_mut().for_each(|machine| machine.line = machine.line.replace(QUICK_SCRUB, ""));
        site.start();
        site.await_all();
        site.save(&image(Ending::Stopped), Signal::TERM);
        site
    }

    pub(super) fn kinds(&self, ending: Ending) -> Vec<String> {
        let kinds = self.saved_files(&image(ending)).into_keys();
        kinds.filter(|kind| FOLDERS.iter().any(|folder| kind.starts_with(folder))).collect()
    }

    /// Runs one case, and says how it ended. It panics if anything is lost.
    pub(super) fn survive(&mut self, case: &Case) -> &'static str {
        self.restore(&image(case.ending));
        let victim = &self.machines[0];
        let path = victim.path(&self.saved_files(&image(case.ending))[&case.kind]);
        let older = self.saved_files(OLDER).get(&case.kind).map(|path| victim.path(OLDER).join(path));
        if !case.harm.apply(&path, older.as_deref()) {
            return "no change";
        }
        self.start();
        let mut refusals = 0;
        while let Some(refusal) = self.refusal() {
            refusals += 1;
            assert!(refusals <= MAX_REFUSALS, "its remedies do not help");
            self.follow_advice(&refusal);
        }
        self.check(case);
        if refusals == 0 { "mended" } else { "refused, and the remedy worked" }
    }

    /// What the machines have said in this case.
    pub(super) fn logs(&self) -> String {
        let running = self.machines.iter().enumerate().filter_map(|(n, it)| Some((n, it.running.as_ref()?.stderr())));
        running.fold(self.logs.clone(), |all, (number, log)| format!("{all}---- machine {number}\n{log}"))
    }

    fn check(&mut self, case: &Case) {
        let has_set_aside = |machine: &Machine| machine.list(Machine::DIR).iter().any(|it| it.contains("coordinator."));
        self.await_all();
        // A flipped bit in a block is not known until that block is read.
        if case.harm == Harm::Flip && case.kind.ends_with("data.#") {
            self.command("verify");
        }
        // Once `wait` says that all is well, reading every byte of every copy must agree.
        self.command("wait --timeout 100s").ok();
        self.command("verify").ok();
        self.command("verify --quick").ok();

        let listed = self.json("ls media");
        let keys: Vec<_> = items(&listed).iter().map(|object| object["key"].as_str().unwrap()).collect();
        assert_eq!(keys, self.objects.keys().collect::<Vec<_>>());
        for (key, data) in &self.objects {
            let got = self.command(&format!("get media/{key} -"));
            got.ok();
            data.expect_all(&got.stdout[..]);
        }
        let listed = self.json("key ls");
        assert_eq!(items(&listed).iter().map(|key| &key["name"]).collect::<Vec<_>>(), ["kept"]);

        self.put("afterwards");
        self.objects.remove("afterwards");
        self.command("copies media/afterwards 1").ok();
        let is_gone = |machine: &Machine| !machine.path(Machine::DIR).join("coordinator").exists();
        assert!(
            !self.machines[1..].iter().any(|it| is_gone(it) || has_set_aside(it)),
            "a sound machine lost its folder"
        );
        assert!(self.machines.iter_mut().all(|machine| machine.running.as_mut().unwrap().is_alive()));
        assert!(!self.logs().contains("panicked"));
    }

    /// Waits until the harmed machine is ready, or has refused to start.
    fn refusal(&mut self) -> Option<Outcome> {
        let victim = &mut self.machines[0];
        let is_ready = wait_for("the machine is ready or has ended", || {
            let is_alive = victim.running.as_mut().unwrap().is_alive();
            (!is_alive || String::from_utf8(victim.read("stdout")).unwrap().contains("ready ")).then_some(is_alive)
        });
        let refusal = (!is_ready).then(|| victim.ended())?;
        self.logs += &format!("---- the refusal\n{}", refusal.stderr);
        Some(refusal)
    }

    /// Runs the first command that the error names, and starts the machine again.
    fn follow_advice(&mut self, refusal: &Outcome) {
        assert!(matches!(refusal.code, Some(1..)), "it ended with {:?}", refusal.code);
        let error = refusal.stderr.rsplit_once("error: ").expect("it says why").1;
        let mut quoted = error.split('`').skip(1).step_by(2);
        let advice = quoted.find(|text| text.starts_with("capstan ")).expect("it says what to run");
        let victim = &mut self.machines[0];
        let line = match advice.strip_prefix("capstan up") {
            Some(flags) if !flags.contains("--dir") => format!("{} --listen {} {flags}", victim.line, victim.ip),
            Some(_) if !advice.contains("--listen") => format!("{advice} --listen {}", victim.ip),
            _ => advice.to_owned(),
        };
        let outcome = shell(victim, &line).run();
        self.logs += &format!("---- {line}\n{}", outcome.stderr);
        outcome.ok();
        victim.restart();
    }

    fn start(&mut self) {
        self.machines.iter_mut().for_each(Machine::restart);
    }

    fn await_all(&mut self) {
        let count = self.machines.len();
        self.machines.iter_mut().for_each(|machine| drop(machine.ready()));
        self.machines[0].await_voters(count);
        wait_until("the first machine is an administrator", || self.command("key ls").code == Some(0));
        wait_until("every disk is up", || {
            let disks = self.json("status")["disks"].take();
            items(&disks).iter().filter(|disk| disk["state"] == "up").count() == count.max(2)
        });
    }

    /// A command's outcome on the harmed machine, once it has found a leader.
    fn command(&self, line: &str) -> Outcome {
        let run = || Some(self.machines[0].capstan(line).run()).filter(|outcome| outcome.code != Some(4));
        wait_for(&format!("`{line}` is answered"), run)
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.command(&format!("{line} --json")).ok()).unwrap()
    }

    fn put(&mut self, key: &str) {
        let data = self.machines[0].write("upload", Data::new(200 * KIB).variant(self.objects.len() as u64));
        self.command(&format!("put upload media/{key} --block-size 64KiB --bitrate 1Mbps")).ok();
        self.objects.insert(key.to_owned(), data);
    }

    /// Ends every machine and copies its folders. The nodes' backup is current, so a remedy has no excuse to lose anything.
    fn save(&mut self, image: &str, signal: Signal) {
        self.command("wait").ok();
        wait_until("the backup is current", || self.json("status")["backup"]["current"] == true);
        self.machines.iter_mut().for_each(|machine| machine.running.as_mut().unwrap().signal(signal));
        for machine in &mut self.machines {
            machine.ended();
            fs::create_dir(machine.path(image)).unwrap();
            for folder in FOLDERS.into_iter().chain([SECOND_DISK]).filter(|folder| machine.path(folder).exists()) {
                machine.program("cp").args("-a --sparse=always").arg(folder).arg(image).ok();
            }
        }
    }

    fn restore(&mut self, image: &str) {
        self.logs.clear();
        self.machines.iter_mut().for_each(|machine| machine.running = None);
        for machine in &self.machines {
            machine.program("rm").args("-rf").args(&FOLDERS.join(" ")).arg(SECOND_DISK).ok();
            machine.program("cp").args(&format!("-a --sparse=always {image}/. .")).ok();
        }
    }

    fn saved_files(&self, image: &str) -> BTreeMap<String, PathBuf> {
        files_by_kind(&self.machines[0].path(image))
    }
}

fn image(ending: Ending) -> String {
    format!("{ending:?}")
}
