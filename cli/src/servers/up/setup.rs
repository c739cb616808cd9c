//! Obtains a machine's credentials by founding, joining or recovering a cluster. Each of these can be interrupted and
//! run again.

use anyhow::{Result, bail, ensure};
use capstan_coordinator::{BackupSource, Coordinator, Start};
use capstan_proto::{ids::ClusterId, member, v1::Role};
use capstan_rpc::{
    cluster_file::ClusterFile,
    enrolment::{self, Invitation},
    leader::Coordinators,
    trust::Holder,
};
use tokio_util::sync::CancellationToken;

use super::{
    folder::MachineFolder,
    host::{COORDINATOR, Endpoints},
    machine::{refusal, says_revoked},
    options::Up,
};
use crate::{cluster::Locator, exit::Stop, output, servers::recovery};

/// The recovery command that error messages name. The operator adds the machine's usual options to it.
pub(super) const RECOVER: &str = "capstan up --recover";

impl Up {
    /// Founds or joins a cluster if the machine has no valid credentials. The credentials that it returns are loaded
    /// from their file, so that renewals are written there.
    pub(super) async fn enrol(
        &self,
        folder: &MachineFolder,
        endpoints: &Endpoints,
        invitation: Option<Invitation>,
        hints: &[String],
    ) -> Result<ClusterFile> {
        let (own, admin) = (folder.credentials()?, folder.stored_coordinator()?.map(|(_, admin)| admin));
        if let Some((file, invitation)) = own.as_ref().or(admin.as_ref()).zip(invitation.as_ref()) {
            check_cluster(folder, file.id, invitation.cluster)?;
        }
        let had_disks = folder.node_dir().join("node.toml").exists();
        if had_disks && self.disks.is_empty() {
            return Err(Stop::usage("this machine has had disks; give them with --disk, as before"));
        }
        let is_unused = |invitation: &Invitation| folder.state().invitation != Some(output::hex(invitation.id()));
        match (own, admin, invitation) {
            // A machine that has the secret renews its own credentials, since after so long there may be no leader to
            // ask.
            (Some(own), Some(admin), _) if own.secret.holder().has_expired() => {
                folder.save_credentials(&enrolment::prolong(&own, &admin)?)?;
            }
            (Some(own), _, Some(invitation))
                if is_unused(&invitation) && must_rejoin(&own, &invitation, hints).await? =>
            {
                self.join(folder, invitation, hints).await?;
            }
            (Some(own), ..) if own.secret.holder().has_expired() => {
                bail!("this machine's credentials have expired; start it with a new invitation from `capstan invite`")
            }
            // The cluster's only coordinator was here and is gone, so the machine would wait for a leader for ever.
            (Some(own), None, _)
                if own.coordinators == [endpoints.address(COORDINATOR)]
                    && hints.is_empty()
                    && folder.published_admin().is_some() =>
            {
                let problem =
                    format!("{:?} is missing or empty, and no other coordinator is known", folder.coordinator_dir());
                return Err(recovery::refusal(problem, RECOVER));
            }
            (Some(_), ..) => {}
            (None, Some(admin), _) => self.establish(folder, endpoints, Start::Join(admin)).await?,
            (None, None, Some(invitation)) => self.join(folder, invitation, hints).await?,
            (None, None, None) => {
                let labelled = self.disks.iter().map(|disk| &disk.path).find(|path| {
                    ["disk.toml", "disk.toml.spare", "index.0"].iter().any(|name| path.join(name).exists())
                });
                if let Some(path) = labelled.or(Some(&folder.path).filter(|_| had_disks)) {
                    bail!("{path:?} belongs to a cluster already; give the --dir that it had, or an invitation");
                }
                ensure!(hints.is_empty(), "--peer does not join a cluster; `capstan invite` makes an invitation");
                folder.save(|state| state.founding = true)?;
                self.establish(folder, endpoints, Start::Init).await?;
            }
        }
        Ok(folder.credentials()?.expect("they were saved just now"))
    }

    async fn join(&self, folder: &MachineFolder, mut invitation: Invitation, hints: &[String]) -> Result<()> {
        invitation.coordinators = hints.to_vec();
        folder.save_credentials(&enrolment::join(&invitation, credentials_name()).await?)?;
        tracing::info!("joined cluster {}", invitation.cluster);
        folder.save(|state| (state.founding, state.invitation) = (false, Some(output::hex(invitation.id()))))
    }

    /// Recovers or restores the cluster with this machine's coordinator as the only one. The process does not go on to
    /// serve, so that the option cannot be left in a command that runs at every boot.
    pub(super) async fn recover(
        &self,
        folder: &MachineFolder,
        endpoints: &Endpoints,
        backup: Option<BackupSource>,
        cluster: &Locator,
    ) -> Result<()> {
        let start = match backup {
            Some(backup) => {
                let named = if cluster.given().is_some() { Some(cluster.load()?) } else { folder.published()? };
                let advice = "restoring takes the administrator's file; name a copy of it with --cluster";
                let admin = named.filter(|file| file.secret.root().is_some()).ok_or_else(|| Stop::usage(advice))?;
                folder.credentials()?.map_or(Ok(()), |own| check_cluster(folder, own.id, admin.id))?;
                Start::Restore(admin, backup)
            }
            None => match folder.stored_coordinator()?.map(|(_, admin)| admin).or_else(|| folder.published_admin()) {
                Some(admin) => Start::Recover(admin),
                None => bail!("{:?} holds no coordinator; recover on a machine that has one, or restore", folder.path),
            },
        };
        self.establish(folder, endpoints, start).await?;
        folder.publish_admin()?;
        output::line("this machine has the only coordinator now; start it as usual")
    }

    /// Runs a coordinator just long enough to complete its folder and to issue the machine's credentials.
    async fn establish(&self, folder: &MachineFolder, endpoints: &Endpoints, start: Start) -> Result<()> {
        let config = self.coordinator_config(folder, endpoints, start);
        let stop = CancellationToken::new();
        let stop_on_drop = stop.clone().drop_guard();
        let coordinator = Coordinator::start(config, endpoints.listen(COORDINATOR).await?, stop).await;
        let coordinator = coordinator.map_err(|error| recovery::advise(error, RECOVER))?;
        if folder.credentials()?.is_none() {
            let holder = Holder { may_coordinate: true, ..Holder::new(Role::Machine) };
            folder
                .save_credentials(&enrolment::issue(&coordinator.cluster_file(), credentials_name(), holder).await?)?;
        }
        drop(stop_on_drop);
        Ok(coordinator.stopped().await?)
    }
}

/// Credentials keep the name that the machine had when it joined.
fn credentials_name() -> &'static str {
    Some(member::own_name()).filter(|name| !name.is_empty()).unwrap_or("machine")
}

fn check_cluster(folder: &MachineFolder, own: ClusterId, given: ClusterId) -> Result<()> {
    ensure!(
        own == given,
        "{:?} belongs to cluster {own}, not to {given}; to be in that one, use another --dir and empty disks",
        folder.path
    );
    Ok(())
}

/// Whether the machine's credentials have expired or are refused for good, so that it must use the invitation.
async fn must_rejoin(own: &ClusterFile, invitation: &Invitation, hints: &[String]) -> Result<bool> {
    let coordinators = Coordinators::new(own)?;
    coordinators.learn(hints.iter().map(String::as_str));
    // The call itself catches up with a rotation of the secret if it can. If it cannot, the invitation was issued under
    // an authority that the credentials do not accept.
    let is_final = |failure| says_revoked(&failure) || !own.secret.accepts(invitation.authority());
    Ok(own.secret.holder().has_expired() || refusal(&coordinators).await.is_some_and(is_final))
}
