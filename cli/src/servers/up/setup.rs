//! How a machine comes by its credentials: by founding, joining or recovering. Each can be cut short and run again.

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
    Up,
    home::Home,
    host::{COORDINATOR, Site},
    machine::{refusal, says_revoked},
};
use crate::{cluster::Locator, exit::Stop, output, servers::recovery};

/// To be given with the machine's usual options.
pub(super) const RECOVER: &str = "capstan up --recover";

impl Up {
    /// Returns the machine's credentials, from the file to which renewals go.
    pub(super) async fn enrol(
        &self,
        home: &Home,
        site: &Site,
        invitation: Option<Invitation>,
        hints: &[String],
    ) -> Result<ClusterFile> {
        let (own, admin) = (home.credentials()?, home.seat()?.map(|(_, admin)| admin));
        if let Some((file, invitation)) = own.as_ref().or(admin.as_ref()).zip(invitation.as_ref()) {
            check_cluster(home, file.id, invitation.cluster)?;
        }
        let had_disks = home.node_dir().join("node.toml").exists();
        if had_disks && self.disks.is_empty() {
            return Err(Stop::usage("this machine has had disks; give them with --disk, as before"));
        }
        let is_unused = |invitation: &Invitation| home.memory().invitation != Some(output::hex(invitation.id()));
        match (own, admin, invitation) {
            // With the secret it needs no leader, which is as well: after so long there may be none.
            (Some(own), Some(admin), _) if own.secret.holder().has_expired() => {
                home.save_credentials(&enrolment::prolong(&own, &admin)?)?;
            }
            (Some(own), _, Some(invitation)) if is_unused(&invitation) && is_void(&own, &invitation, hints).await? => {
                self.join(home, invitation, hints).await?;
            }
            (Some(own), ..) if own.secret.holder().has_expired() => {
                bail!("this machine's credentials have expired; start it with a new invitation from `capstan invite`")
            }
            // With the only coordinator gone, it would wait for a leader for ever.
            (Some(own), None, _)
                if own.coordinators == [site.address(COORDINATOR)]
                    && hints.is_empty()
                    && home.published_admin().is_some() =>
            {
                let problem =
                    format!("{:?} is missing or empty, and no other coordinator is known", home.coordinator_dir());
                return Err(recovery::refusal(problem, RECOVER));
            }
            (Some(_), ..) => {}
            (None, Some(admin), _) => self.establish(home, site, Start::Join(admin)).await?,
            (None, None, Some(invitation)) => self.join(home, invitation, hints).await?,
            (None, None, None) => {
                let labelled = self.disks.iter().map(|disk| &disk.path).find(|path| {
                    ["disk.toml", "disk.toml.spare", "index.0"].iter().any(|name| path.join(name).exists())
                });
                if let Some(path) = labelled.or(Some(&home.dir).filter(|_| had_disks)) {
                    bail!("{path:?} belongs to a cluster already; give the --dir that it had, or an invitation");
                }
                ensure!(hints.is_empty(), "--peer does not join a cluster; `capstan invite` makes an invitation");
                home.record(|memory| memory.founding = true)?;
                self.establish(home, site, Start::Init).await?;
            }
        }
        Ok(home.credentials()?.expect("they were saved just now"))
    }

    async fn join(&self, home: &Home, mut invitation: Invitation, hints: &[String]) -> Result<()> {
        invitation.coordinators = hints.to_vec();
        home.save_credentials(&enrolment::join(&invitation, credentials_name()).await?)?;
        tracing::info!("joined cluster {}", invitation.cluster);
        home.record(|memory| (memory.founding, memory.invitation) = (false, Some(output::hex(invitation.id()))))
    }

    pub(super) fn backup(&self) -> Option<BackupSource> {
        let nodes = Some(self.restore_from.clone()).filter(|nodes| !nodes.is_empty());
        self.restore.clone().map(BackupSource::File).or(nodes.map(BackupSource::Nodes))
    }

    /// It does not go on to serve, so that the option cannot be left in a command that is run at every boot.
    pub(super) async fn recover(
        &self,
        home: &Home,
        site: &Site,
        backup: Option<BackupSource>,
        cluster: &Locator,
    ) -> Result<()> {
        let start = match backup {
            Some(backup) => {
                let named = if cluster.given().is_some() { Some(cluster.load()?) } else { home.published()? };
                let advice = "restoring takes the administrator's file; name a copy of it with --cluster";
                let admin = named.filter(|file| file.secret.root().is_some()).ok_or_else(|| Stop::usage(advice))?;
                home.credentials()?.map_or(Ok(()), |own| check_cluster(home, own.id, admin.id))?;
                Start::Restore(admin, backup)
            }
            None => match home.seat()?.map(|(_, admin)| admin).or_else(|| home.published_admin()) {
                Some(admin) => Start::Recover(admin),
                None => bail!("{:?} holds no coordinator; recover on a machine that has one, or restore", home.dir),
            },
        };
        self.establish(home, site, start).await?;
        home.publish_seat()?;
        output::line("this machine has the only coordinator now; start it as usual")
    }

    /// Runs a coordinator just long enough for its folder to be whole, and for the machine to have credentials.
    async fn establish(&self, home: &Home, site: &Site, start: Start) -> Result<()> {
        let config = self.coordinator_config(home, site, start);
        let stop = CancellationToken::new();
        let stop_on_drop = stop.clone().drop_guard();
        let coordinator = Coordinator::start(config, site.listen(COORDINATOR).await?, stop).await;
        let coordinator = coordinator.map_err(|error| recovery::advise(error, RECOVER))?;
        if home.credentials()?.is_none() {
            let holder = Holder { may_coordinate: true, ..Holder::new(Role::Machine) };
            home.save_credentials(&enrolment::issue(&coordinator.cluster_file(), credentials_name(), holder).await?)?;
        }
        drop(stop_on_drop);
        Ok(coordinator.stopped().await?)
    }
}

/// Credentials keep the name that the machine had when it joined.
fn credentials_name() -> &'static str {
    Some(member::own_name()).filter(|name| !name.is_empty()).unwrap_or("machine")
}

fn check_cluster(home: &Home, own: ClusterId, given: ClusterId) -> Result<()> {
    ensure!(
        own == given,
        "{:?} belongs to cluster {own}, not to {given}; to be in that one, use another --dir and empty disks",
        home.dir
    );
    Ok(())
}

async fn is_void(own: &ClusterFile, invitation: &Invitation, hints: &[String]) -> Result<bool> {
    let coordinators = Coordinators::new(own)?;
    coordinators.learn(hints.iter().map(String::as_str));
    // The call follows a rotation if it can. Where it cannot, the invitation is under another authority.
    let is_final = |failure| says_revoked(&failure) || !own.secret.accepts(invitation.authority());
    Ok(own.secret.holder().has_expired() || refusal(&coordinators).await.is_some_and(is_final))
}
