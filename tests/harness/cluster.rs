//! A cluster of separate processes, with a public bucket `media`.

use std::{collections::HashMap, io::Read, ops::Deref, sync::OnceLock};

use capstan_client::{Client, PlayOptions};
use capstan_rpc::cluster_file::ClusterFile;
use serde_json::Value;

use super::{Data, Library, Outcome, Sandbox, Server, http, wait_for};

#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) coordinators: usize,
    pub(crate) nodes: usize,
    /// The size of each node's one disk.
    pub(crate) disk_size: &'static str,
    pub(crate) node_options: &'static str,
    pub(crate) gateway_options: &'static str,
}

impl Shape {
    /// The smallest cluster that can keep two copies.
    pub(crate) const SMALL: Self =
        Self { coordinators: 1, nodes: 2, disk_size: "1GiB", node_options: "", gateway_options: "" };
    /// A cluster that goes on working when any one process is lost.
    pub(crate) const REPLICATED: Self = Self { coordinators: 3, nodes: 3, ..Self::SMALL };
}

/// A running cluster. Its cluster file is in the sandbox's config folder, so commands need no `--cluster`.
pub(crate) struct Cluster {
    pub(crate) gateways: Vec<Server>,
    pub(crate) nodes: Vec<Server>,
    pub(crate) coordinators: Vec<Server>,
    library: OnceLock<Library>,
    node_options: &'static str,
    hosts: HashMap<String, Sandbox>,
    sandbox: Sandbox,
}

impl Deref for Cluster {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl Cluster {
    pub(crate) const FILE: &str = "config/capstan/cluster.toml";

    pub(crate) fn start(shape: Shape) -> Self {
        Self::start_in(Sandbox::new(), HashMap::new(), shape)
    }

    /// Starts a cluster. A server that `hosts` names, such as `node-0`, uses that sandbox's address and launcher.
    pub(crate) fn start_in(sandbox: Sandbox, hosts: HashMap<String, Sandbox>, shape: Shape) -> Self {
        let (gateways, nodes, coordinators, library) = Default::default();
        let node_options = shape.node_options;
        let mut cluster = Self { gateways, nodes, coordinators, library, node_options, hosts, sandbox };
        (0..shape.coordinators).for_each(|_| cluster.add_coordinator());
        (0..shape.nodes).for_each(|_| cluster.add_node(shape.disk_size));
        cluster.add_gateway(shape.gateway_options);
        cluster.capstan("bucket create media --public").ok();
        cluster
    }

    /// Starts a coordinator in `coordinator-N`, which founds or joins the cluster, and lists it in the cluster file.
    pub(crate) fn add_coordinator(&mut self) {
        let dir = format!("coordinator-{}", self.coordinators.len());
        let start =
            if self.coordinators.is_empty() { "--init".to_owned() } else { format!("--cluster {}", Self::FILE) };
        self.coordinators.push(self.serve(&dir, &format!("coordinator --dir {dir} {start}")));
        let mut file = ClusterFile::load(&self.path(dir).join("cluster.toml")).unwrap();
        file.coordinators = self.coordinators.iter().map(|server| server.address.clone()).collect();
        std::fs::create_dir_all(self.path(Self::FILE).parent().unwrap()).unwrap();
        file.save(&self.path(Self::FILE)).unwrap();
    }

    /// Starts a node in `node-N`, with its disk in `disk-N`. The disk's speed is stated and not measured, so that
    /// admission does not depend on the machine's load.
    pub(crate) fn add_node(&mut self, disk_size: &str) {
        let (n, options) = (self.nodes.len(), self.node_options);
        let line = format!("node --dir node-{n} --disk disk-{n}:{disk_size} --disk-speed 2GB/s {options}");
        self.nodes.push(self.serve(&format!("node-{n}"), &line));
    }

    pub(crate) fn add_gateway(&mut self, options: &str) {
        self.gateways.push(self.serve(&format!("gateway-{}", self.gateways.len()), &format!("gateway {options}")));
    }

    fn serve(&self, name: &str, line: &str) -> Server {
        let host = self.hosts.get(name).unwrap_or(self);
        Server::start(host, &format!("{line} --listen {0}:0 --metrics {0}:0", host.ip))
    }

    pub(crate) fn servers(&mut self) -> impl Iterator<Item = &mut Server> {
        self.coordinators.iter_mut().chain(&mut self.nodes).chain(&mut self.gateways)
    }

    pub(crate) fn file(&self) -> ClusterFile {
        ClusterFile::load(&self.path(Self::FILE)).unwrap()
    }

    /// Returns the output of `status --json`, once there is a leader to give it.
    pub(crate) fn status(&self) -> Value {
        self.status_when("there is a leader", |_| true)
    }

    #[track_caller]
    pub(crate) fn status_when(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        let mut last = LastStatus(Value::Null);
        wait_for(what, || {
            last.0 = serde_json::from_slice(&self.capstan("status --json").run().stdout).ok()?;
            holds(&last.0).then(|| last.0.take())
        })
    }

    #[track_caller]
    pub(crate) fn await_streams(&self, count: u64) {
        self.status_when(&format!("{count} streams play"), |status| status["streams"]["active"] == count);
    }

    #[track_caller]
    pub(crate) fn await_disks_up(&self, count: usize) {
        let up = |status: &Value| items(&status["disks"]).iter().filter(|disk| disk["state"] == "up").count();
        self.status_when(&format!("{count} disks are up"), |status| up(status) == count);
    }

    /// Runs `verify` until enough of the cluster answers for it to reach a verdict.
    pub(crate) fn verdict(&self) -> Outcome {
        self.answered("verify")
    }

    /// Runs a command until it finds a leader, and returns its outcome.
    #[track_caller]
    pub(crate) fn answered(&self, line: &str) -> Outcome {
        wait_for(&format!("`{line}` is answered"), || Some(self.capstan(line).run()).filter(|it| it.code != Some(4)))
    }

    /// Sums one field of the status over all disks.
    pub(crate) fn disk_total(&self, field: &str) -> u64 {
        items(&self.status()["disks"]).iter().map(|disk| number(&disk[field])).sum()
    }

    /// Sums one metric over all nodes.
    pub(crate) fn node_total(&self, metric: &str) -> u64 {
        self.nodes.iter().filter(|node| node.is_running()).map(|node| node.metric(metric) as u64).sum()
    }

    pub(crate) fn bytes_read_by_nodes(&mut self) -> u64 {
        self.nodes.iter_mut().map(|node| node.process().read_bytes()).sum()
    }

    /// Returns the leader's index in `coordinators`.
    pub(crate) fn leader(&self) -> usize {
        let status = self.status();
        let leader = items(&status["members"]).iter().find(|member| member["leader"] == true).unwrap();
        self.coordinators.iter().position(|server| leader["address"] == *server.address).unwrap()
    }

    /// Puts `media/KEY` from stdin.
    #[track_caller]
    pub(crate) fn store(&self, key: &str, data: Data, options: &str) -> Data {
        let mut put = self.capstan("put -").arg(format!("media/{key}")).args(options).spawn();
        put.feed(data.clone());
        put.finish().ok();
        data
    }

    /// Asserts that `get` gives exactly this for `media/KEY`.
    #[track_caller]
    pub(crate) fn expect(&self, key: &str, data: &Data) {
        let mut get = self.capstan("get").arg(format!("media/{key}")).arg("-").spawn();
        data.expect_all(&mut get);
        get.finish().ok();
    }

    /// Returns the URL of `media/KEY` at the first gateway.
    pub(crate) fn url(&self, key: &str) -> String {
        capstan_gateway::object_url(&self.gateways[0].address, "media", key)
    }

    /// The client library, connected on first use.
    pub(crate) fn library(&self) -> &Library {
        self.library.get_or_init(|| Library::connect(&self.path(Self::FILE)))
    }

    pub(crate) fn client(&self) -> &Client {
        &self.library().client
    }

    pub(crate) fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.library().block_on(work)
    }

    /// Opens three streams of `media/KEY`: through the library, the command and HTTP.
    pub(crate) fn viewers(&self, key: &str) -> [Box<dyn Read + Send>; 3] {
        let player = self.block_on(self.client().play("media", key, PlayOptions::new())).unwrap();
        let command = self.capstan("play").arg(format!("media/{key}")).spawn();
        let response = http::get(&self.url(key), &[]);
        assert_eq!(response.status, 200);
        [Box::new(self.library().blocking(player)), Box::new(command), Box::new(response)]
    }
}

/// The latest status, which is printed if a wait fails.
struct LastStatus(Value);

impl Drop for LastStatus {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("---- the last status\n{}", self.0);
        }
    }
}

#[track_caller]
pub(crate) fn items(array: &Value) -> &[Value] {
    array.as_array().unwrap_or_else(|| panic!("{array} is not an array"))
}

#[track_caller]
pub(crate) fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is not a whole number"))
}
