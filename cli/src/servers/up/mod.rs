//! `capstan up`: all of a machine's roles in one process.

mod home;
mod host;
mod invitation;
mod machine;
mod network;
mod roles;
mod seat;
mod setup;

use std::path::PathBuf;

use anyhow::{Context, Result};
use capstan_coordinator::{CoordinatorConfig, Start};
use capstan_proto::units::BitRate;
use capstan_rpc::cluster_file;
use clap::{
    ArgGroup, Args,
    builder::{PossibleValuesParser, TypedValueParser},
    value_parser,
};

use self::{
    home::Home,
    host::{COORDINATOR, Host, NODE, Site},
    machine::{Ending, Machine},
};
use super::{
    coordinator::CoordinatorOptions,
    gateway::GatewayOptions,
    node::NodeOptions,
    process::{Process, ProcessOptions},
};
use crate::{
    cluster::Locator,
    exit::Stop,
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
    disks: Vec<Disk>,
    /// The invitation to a cluster, a file that holds it, or - for stdin; with none, a new machine founds a cluster
    #[arg(long, value_name = "INVITATION|FILE")]
    join: Option<String>,
    /// The folder for the machine's credentials and coordinator [default: ~/.local/share/capstan/up]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// The name or IP address at which others reach it [default: that of the interface that leads to the cluster]
    #[arg(long, value_name = "HOST", value_parser = Host::reachable)]
    advertise: Option<Host>,
    /// The one name or IP address to listen on [default: all, IPv4 and IPv6]
    #[arg(long, value_name = "HOST")]
    listen: Option<Host>,
    /// The gateway's port, from which the other three follow
    #[arg(long, default_value_t = 7400, value_parser = value_parser!(u16).range(1..=i64::from(u16::MAX - NODE)))]
    port: u16,
    /// Where a coordinator is now, if none is where this machine knew it and mDNS cannot reach one; may be repeated
    #[arg(long = "peer", value_name = "HOST[:PORT]", value_parser = peer)]
    peers: Vec<String>,
    /// How many coordinators the cluster keeps; the latest change on any machine holds for all [default: 3]
    #[arg(long, value_name = "N", value_parser = PossibleValuesParser::new(["3", "5"]).try_map(|n| n.parse::<u32>()))]
    coordinators: Option<u32>,
    /// On founding a cluster, make no invitation; `capstan invite` makes them
    #[arg(long)]
    no_invite: bool,
    /// The speed of the network link, such as 10Gbps [default: what the hardware states, or else 1Gbps]
    #[arg(long, value_name = "RATE")]
    link: Option<BitRate>,
    /// HOST:PORT or URL at which viewers reach the gateway, as through a proxy [default: the advertised host]
    #[arg(long, value_name = "URL")]
    gateway_url: Option<String>,
    /// HOST:PORT or URL at which operators reach the console [default: the advertised host]
    #[arg(long, value_name = "URL")]
    console_url: Option<String>,
    /// Also serve each bucket at BUCKET.NAME, as S3's virtual-host style asks [default: localhost]
    #[arg(long, value_name = "NAME")]
    bucket_domain: Option<String>,
    /// Make this machine's coordinator the only one, because the others are lost or its files are damaged, and exit
    #[arg(long, group = "origin")]
    recover: bool,
    /// Give this machine the only coordinator, from a backup and the administrator's --cluster file, and exit
    #[arg(long, value_name = "FILE", group = "origin")]
    restore: Option<PathBuf>,
    /// The same, from the newest automatic backup on the nodes; give one or more nodes' HOST:PORT
    #[arg(long, value_name = "ADDR,...", group = "origin", value_delimiter = ',', value_parser = values::address)]
    restore_from: Vec<String>,
    #[command(flatten)]
    coordinator: CoordinatorOptions,
    #[command(flatten)]
    gateway: GatewayOptions,
    #[command(flatten)]
    process: ProcessOptions,
    #[command(flatten)]
    node: NodeOptions,
}

impl Up {
    pub(crate) async fn run(&self, cluster: &Locator) -> Result<()> {
        invitation::hide_from_process_list()?;
        self.process.apply();
        let backup = self.backup();
        if cluster.given().is_some() && backup.is_none() {
            return Err(Stop::usage("up joins with an invitation, not with --cluster; `capstan invite` makes one"));
        }
        self.node.disks(&self.disks)?;
        let https = self.gateway.https.load()?;
        let dir = self.dir.clone().or_else(cluster_file::default_up_dir);
        let dir = dir.ok_or_else(|| Stop::usage("there is no home folder; choose a folder with --dir"))?;
        if !dir.exists() {
            // The node would refuse these too, but only once a cluster had been founded or an invitation used.
            self.disks.iter().try_for_each(|disk| capstan_files::paths::check_new_folder(&disk.path))?;
        }
        let home = Home::open(std::path::absolute(dir).context("cannot use that --dir")?)?;
        let invitation = invitation::read(self.join.as_deref(), &home)?;
        let mut hints: Vec<String> = self.peers.iter().map(|peer| self.with_port(peer)).collect();
        hints.extend(invitation.iter().flat_map(|invitation| invitation.coordinators.clone()));

        let known = home.credentials()?.map(|file| file.coordinators).unwrap_or_default();
        let mut site = Site::find(self, &home, &[hints.clone(), known].concat()).await;
        site.check_ports().await?;
        if self.recover || backup.is_some() {
            return self.recover(&home, &site, backup, cluster).await;
        }
        let process = Process::prepare(&self.process).await?;
        let Some(credentials) = process.start(self.enrol(&home, &site, invitation, &hints)).await? else {
            return Ok(());
        };
        let machine = Machine::new(self, home, credentials, hints, https, process)?;
        while let Ending::Moved(new) = machine.run(&site).await? {
            site = new;
        }
        Ok(())
    }

    fn coordinator_config(&self, home: &Home, site: &Site, start: Start) -> CoordinatorConfig {
        let mut config = self.coordinator.config(&home.coordinator_dir(), start);
        config.advertise = Some(site.address(COORDINATOR));
        config.local_dirs = self.disks.iter().map(|disk| disk.path.clone()).chain([home.node_dir()]).collect();
        config
    }

    fn with_port(&self, peer: &str) -> String {
        peer.parse::<Host>().map_or_else(|_| peer.to_owned(), |host| format!("{host}:{}", self.port + COORDINATOR))
    }
}

fn peer(text: &str) -> Result<String> {
    text.parse::<Host>().map(|_| text.to_owned()).or_else(|_| values::address(text))
}
