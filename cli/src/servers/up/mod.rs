//! `capstan up`, which runs all of a machine's roles in one process.
//!
//! `setup` obtains the machine's credentials by founding or joining a cluster. Then `roles` runs the node, gateway and
//! console, while `membership` runs a coordinator whenever the leader asks for one. If the machine's address changes,
//! all roles start again at the new one.

mod folder;
mod host;
mod invitation;
mod machine;
mod membership;
mod network;
mod options;
mod roles;
mod setup;

use anyhow::Result;
use capstan_rpc::cluster_file;

pub(crate) use self::options::Up;
use self::{folder::MachineFolder, host::Endpoints, machine::Machine};
use super::{coordinator::backup_source, process::Process, startup::data_dir};
use crate::{cluster::Locator, exit::Stop};

impl Up {
    pub(crate) async fn run(&self, cluster: &Locator) -> Result<()> {
        invitation::hide_from_process_list()?;
        self.process.apply();
        let backup = backup_source(self.restore.as_deref(), &self.restore_from);
        if cluster.given().is_some() && backup.is_none() {
            return Err(Stop::usage("up joins with an invitation, not with --cluster; `capstan invite` makes one"));
        }
        self.node.disks(&self.disks)?;
        let https = self.gateway.https.load()?;
        let folder =
            MachineFolder::open(data_dir(self.dir.clone().or_else(cluster_file::default_up_dir), &self.disks)?)?;
        let invitation = invitation::read(self.join.as_deref(), &folder)?;
        let mut hints: Vec<String> = self.peers.iter().map(|peer| self.with_port(peer)).collect();
        hints.extend(invitation.iter().flat_map(|invitation| invitation.coordinators.clone()));

        let known = folder.credentials()?.map(|file| file.coordinators).unwrap_or_default();
        let peers = [hints.clone(), known].concat();
        let mut endpoints =
            Endpoints::find(self.advertise.clone(), self.listen.clone(), self.port, &folder, &peers).await;
        endpoints.check_ports().await?;
        if self.recover || backup.is_some() {
            return self.recover(&folder, &endpoints, backup, cluster).await;
        }
        let process = Process::prepare(&self.process).await?;
        let Some(credentials) = process.start(self.enrol(&folder, &endpoints, invitation, &hints)).await? else {
            return Ok(());
        };
        let machine = Machine::new(self, folder, credentials, hints, https, process)?;
        while let Some(moved) = machine.run(&endpoints).await? {
            endpoints = moved;
        }
        Ok(())
    }
}
