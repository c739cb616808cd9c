//! Renews a certificate once a third of its life has passed. The key stays, so copies of a file do not part ways.

use std::{fs, io, os::unix::fs::MetadataExt, path::Path, time::Duration};

use capstan_files::durable::FileError;
use capstan_proto::{
    failure::Failure,
    v1::{RenewCredentialsRequest, enrolment_client::EnrolmentClient},
};
use tokio::{task::spawn_blocking, time::sleep};

use super::{identity, public};
use crate::{
    cluster_file::ClusterFile,
    leader::Coordinators,
    rotation,
    trust::{Secret, unix_s},
};

const TIMEOUT: Duration = Duration::from_secs(2);
/// The wall clock is looked at this many times in a certificate's life, since a machine may sleep.
const LOOKS: u64 = 12;
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// Runs until it is dropped, unless this is the cluster's secret, which needs no renewal.
pub async fn keep_fresh(secret: Secret, coordinators: Coordinators) {
    if secret.root().is_some() {
        return;
    }
    metrics::describe_gauge!(
        "capstan_credentials_expiry_timestamp_seconds",
        "When the certificate in the cluster file ends unless renewed"
    );
    loop {
        renew_if_due(&secret, &coordinators).await;
        metrics::gauge!("capstan_credentials_expiry_timestamp_seconds").set(secret.stored_expiry_unix_s() as f64);
        sleep(Duration::from_millis(secret.holder().life_s * 1000 / LOOKS).min(LONGEST_PAUSE)).await;
    }
}

/// A failure to renew, or to save the renewal, is only logged, as there is time to try again.
pub async fn renew_if_due(secret: &Secret, coordinators: &Coordinators) {
    if secret.root().is_none()
        && unix_s() >= secret.holder().after_thirds_unix_s(1)
        && let Err(failure) = renew(secret, coordinators).await
    {
        tracing::warn!("cannot renew the credentials yet: {failure}");
    }
    if let Err(failure) = rotation::record_key(secret, coordinators).await {
        tracing::debug!("cannot have the credentials' key recorded yet: {failure}");
    }
    if let Err(error) = save(secret).await {
        tracing::warn!("{error}; the renewed credentials last only while this process runs");
    }
}

async fn renew(secret: &Secret, coordinators: &Coordinators) -> Result<(), Failure> {
    let old = secret.current();
    let request = &RenewCredentialsRequest { public_key: public(&old.identity.key) };
    let renew = |channel| async { EnrolmentClient::new(channel).renew_credentials(request.clone()).await };
    secret.renew(old.authority, identity(&coordinators.call(TIMEOUT, renew).await?.der, &old.identity.key)?)
}

/// Writes a renewal or a rotation back to the file that the credentials came from, if it lacks one.
pub(crate) async fn save(secret: &Secret) -> Result<(), FileError> {
    let Some(path) = secret.origin().filter(|_| secret.is_unsaved()).map(Path::to_owned) else { return Ok(()) };
    let secret = secret.clone();
    spawn_blocking(move || store(&secret, &path)).await.unwrap_or(Ok(()))
}

fn store(secret: &Secret, path: &Path) -> Result<(), FileError> {
    let stored = ClusterFile::load(path)?;
    secret.note_stored(&stored.secret.current());
    // Another process may have renewed it since, or the operator may have put other credentials there.
    if !secret.supersedes(&stored.secret.current()) {
        return Ok(());
    }
    // Replacing another user's file would lock that user out.
    if fs::metadata(path).map_err(FileError::io("read", path))?.uid() != rustix::process::geteuid().as_raw() {
        return Err(FileError::io("write", path)(io::Error::other("it belongs to another user")));
    }
    let renewed = ClusterFile { secret: secret.frozen(), ..stored };
    renewed.save(path)?;
    secret.note_stored(&renewed.secret.current());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trust::{Holder, Identity};
    use capstan_proto::v1::Role;

    #[test]
    fn a_certificate_never_gives_way_to_one_that_ends_sooner() {
        let (admin, holder, key) =
            (ClusterFile::generate(vec!["127.0.0.1:1".into()]), Holder::new(Role::Node), Identity::new_key());
        let ending = |expires_unix_s| {
            let certificate = admin.secret.certify(&Holder { expires_unix_s, ..holder.clone() }, &public(&key));
            Identity::new(&certificate.unwrap(), key.serialized_der()).unwrap()
        };
        let file = tempfile::NamedTempFile::new().unwrap();
        let save = |end| {
            let secret = Secret::issued(admin.secret.authority(), ending(end));
            ClusterFile { secret, ..admin.clone() }.save(file.path()).unwrap();
        };
        let load = || ClusterFile::load(file.path()).unwrap().secret;
        save(2000);
        let secret = load();
        assert!(secret.renew(secret.authority(), ending(1999)).unwrap_err().message.contains("clock"));
        assert_eq!((secret.holder().expires_unix_s, secret.is_unsaved()), (2000, false));

        secret.renew(secret.authority(), ending(3000)).unwrap();
        assert_eq!((secret.holder().expires_unix_s, secret.stored_expiry_unix_s()), (3000, 2000));
        save(4000);
        store(&secret, file.path()).unwrap();
        assert_eq!((load().holder().expires_unix_s, secret.stored_expiry_unix_s()), (4000, 3000));
    }
}
