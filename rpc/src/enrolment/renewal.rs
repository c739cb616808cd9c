//! Renews a certificate once a third of its life has passed. The key does not change, so every copy of a cluster file
//! stays valid.

use std::time::Duration;

use capstan_proto::{
    failure::Failure,
    v1::{RenewCredentialsRequest, enrolment_client::EnrolmentClient},
};
use futures::future::BoxFuture;
use tokio::time::sleep;

use crate::{
    leader::Coordinators,
    rotation,
    trust::{Identity, Secret, public_key, unix_s},
    write_back,
};

const TIMEOUT: Duration = Duration::from_secs(2);
/// The wall clock is looked at this many times in a certificate's life, since a machine may sleep.
const CHECKS_PER_LIFE: u64 = 12;
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// Renews the credentials whenever they are due, until the future is dropped. The cluster's secret needs no renewal, so
/// for that it returns at once.
pub fn keep_fresh(secret: Secret, coordinators: Coordinators) -> BoxFuture<'static, ()> {
    Box::pin(renew_for_ever(secret, coordinators))
}

async fn renew_for_ever(secret: Secret, coordinators: Coordinators) {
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
        sleep(Duration::from_millis(secret.holder().life_s * 1000 / CHECKS_PER_LIFE).min(LONGEST_PAUSE)).await;
    }
}

/// Renews the credentials if they are due. A failure to renew or to save is only logged, as there is time to try again.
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
    if let Err(error) = write_back::save(secret).await {
        tracing::warn!("{error}; the renewed credentials last only while this process runs");
    }
}

async fn renew(secret: &Secret, coordinators: &Coordinators) -> Result<(), Failure> {
    let old = secret.current();
    let request = &RenewCredentialsRequest { public_key: public_key(&old.identity.key) };
    let renew = |channel| async { EnrolmentClient::new(channel).renew_credentials(request.clone()).await };
    secret.renew(old.authority, Identity::issued(&coordinators.call(TIMEOUT, renew).await?.der, &old.identity.key)?)
}
