//! Rotates the cluster's secret, in three stages: members accept the new secret, switch to it, and drop the old one.

use std::{
    fs,
    os::unix::fs::{MetadataExt, chown},
    path::Path,
    time::Duration,
};

use capstan_files::state_file;
use capstan_proto::{
    v1::{JoinRotationRequest, RotateSecretRequest, RotationStage, secrets_client::SecretsClient},
    version,
};
use capstan_rpc::{
    cluster_file::{ClusterFile, Secret},
    trust::AuthorityKey,
};
use tokio::time::{Instant, sleep};

use super::{
    connection::{Admin, TIMEOUT, call, file_error},
    reports::{Member, Rotation},
};
use crate::{Error, Result, leader::unless_too_old, tasks::blocking};

const POLL: Duration = Duration::from_millis(100);
/// How long the running members may take to reach a stage, through an election if need be.
const STAGE_TIMEOUT: Duration = Duration::from_secs(60);
/// The time between the switch and the end of the old secret. In it, programs read their cluster file again and renew
/// their permits, and calls on connections under the old secret end.
const SWITCHING_TIME: Duration = Duration::from_secs(4);

impl Admin {
    /// Replaces the cluster's secret, and writes the new one to the cluster file that this was opened with.
    ///
    /// Viewers and uploads go on, and members that are away follow when they return. Issued credentials and access keys
    /// go on working. Links, invitations and other copies of the administrator's cluster file stop working. Every
    /// member gets new credentials, so first remove any that you do not trust. If this is interrupted, call it again.
    pub async fn rotate_secret(&self) -> Result<Rotation> {
        let path = self.secret("rotating the secret")?.origin();
        let path = path.ok_or_else(|| file_error("rotating the secret takes a cluster file that can be written"))?;
        // The file may be ahead of this handle, if an earlier attempt was interrupted.
        let old = Self::open(path).await?;
        let secret = old.next_secret().await?;

        // A file that cannot be written must fail now, and not once it is the only way in.
        write(path, &old.file.secret).await?;
        old.reach(&secret, RotationStage::Announced).await?;
        write(path, &secret).await?;
        let new = Self::new(ClusterFile { secret: secret.clone(), ..ClusterFile::clone(&old.file) })?;
        new.reach(&secret, RotationStage::Switched).await?;
        sleep(SWITCHING_TIME).await;
        let outcome = new.reach(&secret, RotationStage::Finished).await?;
        // A server that keeps this file may have rewritten it before that server had switched.
        write(path, &secret).await?;
        Ok(outcome)
    }

    /// The secret to rotate to: the one in the file if a rotation to it is under way, or else its successor.
    async fn next_secret(&self) -> Result<Secret> {
        let secret = self.secret("rotating the secret")?;
        // A leader of release 0.1.0 lacks the call, so it cannot itself say which member is too old.
        let is_old = |member: &&Member| member.version.as_ref().is_some_and(|it| it.protocol < version::PROTOCOL);
        if let Some(leader) = self.status().await?.members.iter().filter(is_old).find(|member| member.leader) {
            let advice = format!("first upgrade the coordinator at {}, and any other that runs 0.1.0", leader.address);
            return Err(Error::Incompatible(format!(
                "rotating the secret takes Capstan 0.1.1 on every member; {advice}"
            )));
        }
        let reply = call!(self, SecretsClient.join_rotation(JoinRotationRequest::default()), TIMEOUT, unless_too_old);
        let latest = reply.await?.rotation.unwrap_or_default();
        // An interrupted attempt has written the new secret only if every running member had accepted it.
        let is_resumed = latest.is_under_way() && AuthorityKey::after(&latest) == Some(secret.authority());
        Ok(if is_resumed { secret.frozen() } else { secret.successor().expect("it is the cluster's secret") })
    }

    /// Takes the rotation to a stage, and waits until the running members are there.
    async fn reach(&self, secret: &Secret, stage: RotationStage) -> Result<Rotation> {
        let (secret, began) = (secret.root().expect("it is the cluster's secret"), Instant::now());
        loop {
            let request = RotateSecretRequest { secret: secret.to_owned(), stage: stage.into() };
            let trouble = match call!(self, SecretsClient.rotate_secret(request)).await {
                Ok(reply) if reply.waiting_for.is_empty() => return Ok(reply),
                Ok(reply) => format!("still waiting for {}", reply.waiting_for.join(", ")),
                Err(Error::Unavailable(cause)) => cause,
                Err(error) => return Err(error),
            };
            if began.elapsed() > STAGE_TIMEOUT {
                let advice = "see to that, and run `capstan secret rotate` again";
                return Err(Error::Unavailable(format!("the rotation is unfinished: {trouble}; {advice}")));
            }
            sleep(POLL).await;
        }
    }
}

/// Puts a secret in a cluster file. The file keeps its addresses and its owner, who may be a service.
async fn write(path: &Path, secret: &Secret) -> Result<()> {
    let (path, secret) = (path.to_owned(), secret.clone());
    blocking(move || {
        let (file, owner) = (ClusterFile::load(&path).map_err(file_error)?, fs::metadata(&path).map_err(file_error)?);
        ClusterFile { secret, ..file }.save(&path).map_err(file_error)?;
        for path in [&path, &state_file::spare_of(&path)] {
            if fs::metadata(path).is_ok_and(|written| written.uid() != owner.uid()) {
                chown(path, Some(owner.uid()), Some(owner.gid()))
                    .map_err(|error| file_error(format!("cannot give {path:?} back to its owner: {error}")))?;
            }
        }
        Ok(())
    })
    .await
}
