//! Hosts on a switch, each in a network namespace of its own.
//!
//! The namespaces have no names and no link to the machine's own network, so they and their rules end with the test.

use std::{
    collections::HashMap,
    fs::{self, File},
    io,
    net::Ipv4Addr,
    os::fd::AsRawFd,
    panic, process, thread,
};

use crate::harness::Sandbox;

const SWITCH_IP: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 254);

/// Packets that are dropped.
#[derive(Clone, Debug)]
pub(crate) struct Block {
    pub(crate) from: String,
    pub(crate) to: String,
    /// Only those for this port, so that `to` can still dial `from`.
    pub(crate) port: Option<u16>,
}

pub(crate) struct Network {
    /// For each host, a sandbox whose commands run there.
    pub(crate) hosts: HashMap<String, Sandbox>,
    /// Its commands run on the switch, which reaches every host whatever is blocked.
    pub(crate) switch: Sandbox,
    namespaces: HashMap<String, File>,
}

impl Network {
    /// Runs `test` in a thread on the switch.
    pub(crate) fn run(names: &[String], test: impl FnOnce(&Self) + Send) {
        super::require_root();
        let namespaces = names.iter().map(|name| (name.clone(), new_namespace())).collect();
        inside(&new_namespace(), || test(&Self::wire(names, namespaces)));
    }

    fn wire(names: &[String], namespaces: HashMap<String, File>) -> Self {
        let mut switch = Sandbox::new();
        switch.ip = SWITCH_IP;
        let ip = |line: &str| drop(switch.program("ip").args(line).ok());
        let bring_up = |link: &str, address: Ipv4Addr| {
            ip(&format!("address add {address}/24 dev {link}"));
            ip(&format!("link set dev {link} up"));
            ip("link set dev lo up");
        };
        ip("link add name switch type bridge");
        bring_up("switch", SWITCH_IP);
        let mut hosts = HashMap::new();
        for (name, number) in names.iter().zip(1..) {
            let (namespace, mut host) = (&namespaces[name], switch.clone());
            let path = format!("/proc/{}/fd/{}", process::id(), namespace.as_raw_fd());
            (host.ip, host.launcher) = (Ipv4Addr::new(10, 0, 0, number), format!("nsenter --net={path}"));
            ip(&format!("link add name port{number} up master switch type veth peer name eth0 netns {path}"));
            inside(namespace, || bring_up("eth0", host.ip));
            hosts.insert(name.clone(), host);
        }
        Self { hosts, switch, namespaces }
    }

    /// Does `work` on a host. Threads that it starts stay there.
    pub(crate) fn on<T: Send>(&self, host: &str, work: impl FnOnce() -> T + Send) -> T {
        inside(&self.namespaces[host], work)
    }

    /// A host's sandbox whose commands use mDNS. The launcher that turns it on is the one that enters the namespace.
    pub(crate) fn with_mdns(&self, host: &str) -> Sandbox {
        let mut sandbox = self.hosts[host].clone();
        sandbox.launcher += " env -u CAPSTAN_NO_MDNS";
        sandbox
    }

    /// Runs `ip` on a host.
    pub(crate) fn ip(&self, host: &str, line: &str) {
        self.on(host, || self.switch.program("ip").args(line).ok());
    }

    /// Drops these packets as they arrive, and no others, so their senders are told nothing.
    pub(crate) fn block(&self, blocks: &[Block]) {
        let rule = |block: &Block| {
            let port = block.port.map(|port| format!("tcp dport {port}")).unwrap_or_default();
            format!("ip saddr {} {port} drop\n", self.hosts[&block.from].ip)
        };
        for name in self.hosts.keys() {
            let rules: String = blocks.iter().filter(|block| block.to == *name).map(rule).collect();
            let chain = format!("chain arriving {{\ntype filter hook input priority 0\n{rules}}}");
            let script = format!("table ip faults\ndelete table ip faults\ntable ip faults {{\n{chain}\n}}\n");
            fs::write(self.switch.path("rules.nft"), script).unwrap();
            self.on(name, || self.switch.program("nft").args("--file rules.nft").ok());
        }
    }
}

#[allow(unsafe_code, reason = "std has no namespaces")]
fn new_namespace() -> File {
    in_thread(|| {
        // SAFETY: it takes no pointer, and changes only this thread's network.
        let outcome = unsafe { libc::unshare(libc::CLONE_NEWNET) };
        assert_eq!(outcome, 0, "cannot make a network namespace: {}", io::Error::last_os_error());
        File::open("/proc/thread-self/ns/net").unwrap()
    })
}

#[allow(unsafe_code, reason = "std has no namespaces")]
fn inside<T: Send>(namespace: &File, work: impl FnOnce() -> T + Send) -> T {
    in_thread(|| {
        // SAFETY: the descriptor is open, and only this thread's network changes.
        let outcome = unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET) };
        assert_eq!(outcome, 0, "cannot enter a network namespace: {}", io::Error::last_os_error());
        work()
    })
}

fn in_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|cause| panic::resume_unwind(cause))
}
