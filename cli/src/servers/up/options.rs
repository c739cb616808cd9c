//! The options of `capstan up`.

use std::path::PathBuf;

use anyhow::Result;
use capstan_coordinator::{CoordinatorConfig, Start};
use capstan_proto::units::BitRate;
use clap::{
    ArgGroup, Args,
    builder::{PossibleValuesParser, TypedValueParser},
    value_parser,
};

use super::{
    folder::MachineFolder,
    host::{COORDINATOR, Endpoints, Host, NODE},
};
use crate::{
    servers::{coordinator::CoordinatorOptions, gateway::GatewayOptions, node::NodeOptions, process::ProcessOptions},
    values::{self, Disk},
};

const EXAMPLES: &str = "\
Examples:
  capstan up --disk /mnt/a/capstan                              # the first machine; prints an invitation
  CAPSTAN_JOIN=capstan1-... capstan up --disk /mnt/a/capstan    # each of the others

The same command starts a machine again. It serves viewers on PORT and the console on PORT+1, and uses PORT+10 and
PORT+20 within the cluster.";

/// Run this machine's part of a cluster: its disks, a gateway, and a coordinator when one is needed
#[derive(Args)]
#[command(after_help = EXAMPLES, group = ArgGroup::new("origin"))]
pub(crate) struct Up {
    /// A folder on a disk, and the most that it may hold [default SIZE: nearly all of the file system]
    #[arg(long = "disk", value_name = "PATH[:SIZE]", num_args = 1..)]
    pub(super) disks: Vec<Disk>,
    /// The invitation to a cluster, a file that holds it, or - for stdin; with none, a new machine founds a cluster
    #[arg(long, value_name = "INVITATION|FILE")]
    pub(super) join: Option<String>,
    /// The folder for the machine's credentials and coordinator [default: ~/.local/share/capstan/up]
    #[arg(long)]
    pub(super) dir: Option<PathBuf>,
    /// The name or IP address at which others reach it [default: that of the interface that leads to the cluster]
    #[arg(long, value_name = "HOST", value_parser = Host::reachable)]
    pub(super) advertise: Option<Host>,
    /// The one name or IP address to listen on [default: all, IPv4 and IPv6]
    #[arg(long, value_name = "HOST")]
    pub(super) listen: Option<Host>,
    /// The gateway's port, from which the other three follow
    #[arg(long, default_value_t = 7400, value_parser = value_parser!(u16).range(1..=i64::from(u16::MAX - NODE)))]
    pub(super) port: u16,
    /// Where a coordinator is now, if none is where this machine knew it and mDNS cannot reach one; may be repeated
    #[arg(long = "peer", value_name = "HOST[:PORT]", value_parser = peer)]
    pub(super) peers: Vec<String>,
    /// How many coordinators the cluster keeps; the latest change on any machine holds for all [default: 3]
    #[arg(long, value_name = "N", value_parser = PossibleValuesParser::new(["3", "5"]).try_map(|n| n.parse::<u32>()))]
    pub(super) coordinators: Option<u32>,
    /// On founding a cluster, make no invitation; `capstan invite` makes them
    #[arg(long)]
    pub(super) no_invite: bool,
    /// The speed of the network link, such as 10Gbps [default: what the hardware states, or else 1Gbps]
    #[arg(long, value_name = "RATE")]
    pub(super) link: Option<BitRate>,
    /// HOST:PORT or URL at which viewers reach the gateway, as through a proxy [default: the advertised host]
    #[arg(long, value_name = "URL")]
    pub(super) gateway_url: Option<String>,
    /// HOST:PORT or URL at which operators reach the console [default: the advertised host]
    #[arg(long, value_name = "URL")]
    pub(super) console_url: Option<String>,
    /// Also serve each bucket at BUCKET.NAME, as S3's virtual-host style asks [default: localhost]
    #[arg(long, value_name = "NAME")]
    pub(super) bucket_domain: Option<String>,
    /// Make this machine's coordinator the only one, because the others are lost or its files are damaged, and exit
    #[arg(long, group = "origin")]
    pub(super) recover: bool,
    /// Give this machine the only coordinator, from a backup and the administrator's --cluster file, and exit
    #[arg(long, value_name = "FILE", group = "origin")]
    pub(super) restore: Option<PathBuf>,
    /// The same, from the newest automatic backup on the nodes; give one or more nodes' HOST:PORT
    #[arg(long, value_name = "ADDR,...", group = "origin", value_delimiter = ',', value_parser = values::address)]
    pub(super) restore_from: Vec<String>,
    #[command(flatten)]
    coordinator: CoordinatorOptions,
    #[command(flatten)]
    pub(super) gateway: GatewayOptions,
    #[command(flatten)]
    pub(super) process: ProcessOptions,
    #[command(flatten)]
    pub(super) node: NodeOptions,
}

impl Up {
    pub(super) fn coordinator_config(
        &self,
        folder: &MachineFolder,
        endpoints: &Endpoints,
        start: Start,
    ) -> CoordinatorConfig {
        let mut config = self.coordinator.config(&folder.coordinator_dir(), start);
        config.advertise = Some(endpoints.address(COORDINATOR));
        config.local_dirs = self.disks.iter().map(|disk| disk.path.clone()).chain([folder.node_dir()]).collect();
        config
    }

    /// Adds the coordinators' port to a `--peer` that names only a host.
    pub(super) fn with_port(&self, peer: &str) -> String {
        peer.parse::<Host>().map_or_else(|_| peer.to_owned(), |host| format!("{host}:{}", self.port + COORDINATOR))
    }
}

fn peer(text: &str) -> Result<String> {
    text.parse::<Host>().map(|_| text.to_owned()).or_else(|_| values::address(text))
}
