//! The two ways into a cluster without its secret: credentials with limited rights, and invitations for machines.

use std::{fmt, path::Path, time::Duration};

use capstan_files::durable;
use capstan_proto::v1::{self, enrolment_client::EnrolmentClient};
use capstan_rpc::{
    cluster_file::{ClusterFile, Secret},
    enrolment,
    trust::Holder,
};

use super::{
    connection::{Admin, call, file_error},
    reports::{CredentialsInfo, InvitationInfo, Rights, Role},
};
use crate::{Result, leader::to_error, tasks::blocking};

/// The rights of new credentials. By default they are for a client that may use every bucket, and make buckets.
#[derive(Clone, Debug)]
#[must_use]
pub struct CredentialsOptions(Holder);

impl Default for CredentialsOptions {
    fn default() -> Self {
        Self(Holder::new(Role::Client))
    }
}

impl CredentialsOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// What they are for: [`Role::Client`], [`Role::Node`] or [`Role::Gateway`].
    pub fn role(self, role: Role) -> Self {
        Self(Holder { role, ..self.0 })
    }

    /// Limits a client to these buckets. An empty list means all buckets.
    pub fn buckets(self, buckets: impl IntoIterator<Item: Into<String>>) -> Self {
        Self(Holder { buckets: buckets.into_iter().map(Into::into).collect(), ..self.0 })
    }

    /// Lets a client read and list, and change nothing.
    pub fn read_only(self, read_only: bool) -> Self {
        Self(Holder { read_only, ..self.0 })
    }

    /// How long the certificate lasts, up to the default of 365 days. It is renewed when used after a third of that.
    pub fn lifetime(self, lifetime: Duration) -> Self {
        Self(Holder { life_s: lifetime.as_secs(), ..self.0 })
    }
}

/// New credentials. The cluster does not keep their private key, so they are lost unless they are saved.
#[derive(Debug)]
pub struct Credentials {
    file: ClusterFile,
    issuer: Secret,
}

impl Credentials {
    /// Their id and rights.
    pub fn rights(&self) -> Rights {
        self.file.secret.holder().into()
    }

    /// Writes them as a cluster file with mode 0600, in place of any file at `path`.
    pub async fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let (file, path) = (self.file.clone(), path.as_ref().to_owned());
        blocking(move || file.save(&path)).await.map_err(file_error)
    }

    /// Writes `ca.pem`, `cert.pem` and `key.pem`, which other gRPC libraries take, into a folder that exists.
    pub async fn save_pem(&self, folder: impl AsRef<Path>) -> Result<()> {
        let (pem, folder) = (self.issuer.export(&self.file.secret).map_err(to_error)?, folder.as_ref().to_owned());
        let files = [("ca.pem", pem.authority), ("cert.pem", pem.certificate), ("key.pem", pem.key)];
        let write = move |(name, text): (&str, String)| durable::write_durably(&folder.join(name), text.as_bytes());
        blocking(move || files.into_iter().try_for_each(write)).await.map_err(file_error)
    }
}

/// The terms of an invitation. By default it lasts an hour, and its machines may become coordinators.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct InvitationOptions {
    lifetime: Duration,
    may_coordinate: bool,
}

impl Default for InvitationOptions {
    fn default() -> Self {
        Self { lifetime: Duration::from_secs(3600), may_coordinate: true }
    }
}

impl InvitationOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// How long machines can join with it, up to 30 days.
    pub fn lifetime(self, lifetime: Duration) -> Self {
        Self { lifetime, ..self }
    }

    /// Whether its machines may become coordinators, and so be given the cluster's secret.
    pub fn may_coordinate(self, may_coordinate: bool) -> Self {
        Self { may_coordinate, ..self }
    }
}

/// A new invitation. `Debug` does not show its text.
#[derive(Clone)]
#[non_exhaustive]
pub struct Invitation {
    /// Its id and terms.
    pub info: InvitationInfo,
    /// What `capstan up --join` takes. Whoever has it can join, so keep it private.
    pub text: String,
}

impl fmt::Debug for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Invitation").field("info", &self.info).finish_non_exhaustive()
    }
}

impl Admin {
    /// Issues credentials for one client, node or gateway.
    pub async fn create_credentials(&self, name: &str, options: CredentialsOptions) -> Result<Credentials> {
        // The options may be a clone of some that were used before, and every holder needs an id of its own.
        let holder = Holder { id: capstan_proto::ids::random_id(), ..options.0 };
        let file = enrolment::issue(&self.file, name, holder).await.map_err(to_error)?;
        Ok(Credentials { file, issuer: self.file.secret.clone() })
    }

    /// All credentials that have been issued, oldest first, including those of machines that joined by invitation.
    pub async fn credentials(&self) -> Result<Vec<CredentialsInfo>> {
        let mut all = Vec::<CredentialsInfo>::new();
        loop {
            let after_id = all.last().and_then(|last| last.rights.as_ref()).map_or(0, |rights| rights.id);
            let page = call!(self, EnrolmentClient.list_credentials(v1::ListCredentialsRequest { after_id })).await?;
            if page.credentials.is_empty() {
                all.sort_by_key(|info| info.created_unix_ms);
                return Ok(all);
            }
            all.extend(page.credentials);
        }
    }

    /// Stops credentials from working, for good. The id need not be listed: a restored catalogue may have missed it.
    pub async fn revoke_credentials(&self, id: u64) -> Result<()> {
        call!(self, EnrolmentClient.revoke_credentials(v1::RevokeCredentialsRequest { id })).await.map(drop)
    }

    /// Makes an invitation, with which any number of machines can join.
    pub async fn create_invitation(&self, options: InvitationOptions) -> Result<Invitation> {
        let InvitationOptions { lifetime, may_coordinate } = options;
        let made = enrolment::invite(&self.file, lifetime, may_coordinate).await.map_err(to_error)?;
        let info = InvitationInfo { id: made.id(), expires_unix_s: made.expires_unix_s, may_coordinate };
        Ok(Invitation { info, text: made.expose() })
    }

    /// The invitations that have neither expired nor been revoked.
    pub async fn invitations(&self) -> Result<Vec<InvitationInfo>> {
        Ok(call!(self, EnrolmentClient.list_invitations(v1::ListInvitationsRequest {})).await?.invitations)
    }

    /// Lets nobody else join with these invitations. Machines that have joined stay, and unknown ids are ignored.
    pub async fn revoke_invitations(&self, ids: &[u64]) -> Result<()> {
        let request = v1::RevokeInvitationsRequest { ids: ids.to_vec() };
        call!(self, EnrolmentClient.revoke_invitations(request)).await.map(drop)
    }
}
