//! Renews a certificate once a third of its life has passed. The key stays, so copies of a file do not part ways.

use std::{fs, os::unix::fs::MetadataExt, path::Path, time::Duration};

use tokio::{task::spawn_blocking, time::sleep};

use super::{identity, public};
use crate::{
    cluster_file::ClusterFile,
    failure::Failure,
    files::FileError,
    leader::Coordinators,
    trust::{Secret, unix_s},
    v1::{RenewCredentialsRequest, enrolment_client::EnrolmentClient},
};

const PATIENCE: Duration = Duration::from_secs(2);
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
        "When the certificate ends unless renewed"
    );
    loop {
        renew_if_due(&secret, &coordinators).await;
        metrics::gauge!("capstan_credentials_expiry_timestamp_seconds").set(secret.holder().expires_unix_s as f64);
        sleep(Duration::from_millis(secret.holder().life_s * 1000 / LOOKS).min(LONGEST_PAUSE)).await;
    }
}

/// A failure is only logged, as there is time to try again.
pub async fn renew_if_due(secret: &Secret, coordinators: &Coordinators) {
    if secret.root().is_none()
        && unix_s() >= secret.holder().after_thirds_unix_s(1)
        && let Err(failure) = renew(secret, coordinators).await
    {
        tracing::warn!("cannot renew the credentials yet: {failure}");
    }
}

async fn renew(secret: &Secret, coordinators: &Coordinators) -> Result<(), Failure> {
    let old = secret.identity();
    let request = &RenewCredentialsRequest { public_key: public(&old.key) };
    let renew = |channel| async { EnrolmentClient::new(channel).renew_credentials(request.clone()).await };
    secret.renew(identity(&coordinators.call(PATIENCE, renew).await?, &old.key)?);
    let secret = secret.clone();
    if let Ok(Some(Err(error))) = spawn_blocking(move || secret.origin().map(|path| store(&secret, path))).await {
        tracing::warn!("{error}; the renewed credentials last only while this process runs");
    }
    Ok(())
}

fn store(secret: &Secret, path: &Path) -> Result<(), FileError> {
    let stored = ClusterFile::load(path)?;
    // Replacing another user's file would lock that user out.
    let is_own = fs::metadata(path).is_ok_and(|file| file.uid() == rustix::process::geteuid().as_raw());
    if is_own && stored.secret.holder().id == secret.holder().id {
        ClusterFile { secret: secret.clone(), ..stored }.save(path)?;
    }
    Ok(())
}
