//! Gets credentials from the leader: by invitation, by an administrator's request, or by renewal. A private key never
//! leaves the process that made it.

mod invitation;
mod renewal;

use std::{collections::VecDeque, error::Error as _, time::Duration};

use bytes::Bytes;
use capstan_proto::{
    failure::Failure,
    v1::{
        CreateInvitationRequest, IssueCredentialsRequest, JoinRequest, ListMembersRequest, Reason,
        cluster_client::ClusterClient, enrolment_client::EnrolmentClient,
    },
};
pub use invitation::{Invitation, fingerprint, id_of};
pub use renewal::{keep_fresh, renew_if_due};
use tokio::time::{Instant, sleep, timeout};

use crate::{
    cluster_file::ClusterFile,
    discovery::Hints,
    leader::Coordinators,
    transport::Credentials,
    trust::{Holder, Identity, Secret, public_key},
};

/// The time limit for a call to the leader, which allows for an election.
const TIMEOUT: Duration = Duration::from_secs(10);
const ATTEMPT_TIME: Duration = Duration::from_secs(4);
const SEARCH_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Makes an invitation, for any number of machines.
pub async fn invite(admin: &ClusterFile, life: Duration, may_coordinate: bool) -> Result<Invitation, Failure> {
    let token = Bytes::copy_from_slice(&rand::random::<[u8; 16]>());
    let request = &CreateInvitationRequest { token_hash: fingerprint(&token), life_s: life.as_secs(), may_coordinate };
    let create = |channel| async { EnrolmentClient::new(channel).create_invitation(request.clone()).await };
    let reply = Coordinators::new(admin)?.call(TIMEOUT, create).await?;
    Ok(Invitation {
        cluster: admin.id,
        coordinators: reply.coordinator_addresses,
        expires_unix_s: reply.invitation.unwrap_or_default().expires_unix_s,
        authority: admin.secret.authority(),
        token,
    })
}

/// Makes credentials with these rights.
pub async fn issue(admin: &ClusterFile, name: &str, holder: Holder) -> Result<ClusterFile, Failure> {
    let key = Identity::new_key();
    let request =
        &IssueCredentialsRequest { name: name.into(), rights: Some(holder.into()), public_key: public_key(&key) };
    let issue = |channel| async { EnrolmentClient::new(channel).issue_credentials(request.clone()).await };
    let certificate = Coordinators::new(admin)?.call(TIMEOUT, issue).await?;
    let secret = Secret::issued(admin.secret.authority(), Identity::issued(&certificate.der, &key)?);
    with_key_recorded(ClusterFile { secret, ..admin.clone() }).await
}

/// New credentials may lie unused until after a rotation, so their key is recorded at once. If the cluster cannot do
/// that yet, it is done when they are next used.
async fn with_key_recorded(file: ClusterFile) -> Result<ClusterFile, Failure> {
    renew_if_due(&file.secret, &Coordinators::new(&file)?).await;
    Ok(file)
}

/// Gives credentials a new life with the cluster's secret, which needs no leader and works after they have expired.
pub fn prolong(own: &ClusterFile, admin: &ClusterFile) -> Result<ClusterFile, Failure> {
    let old = own.secret.identity();
    let holder = Holder { expires_unix_s: crate::trust::unix_s() + old.holder.life_s, ..own.secret.holder() };
    let certificate = admin.secret.certify(&holder, &public_key(&old.key))?;
    Ok(ClusterFile {
        secret: Secret::issued(admin.secret.authority(), Identity::issued(&certificate, &old.key)?),
        ..own.clone()
    })
}

/// Trades an invitation for a machine's credentials.
pub async fn join(invitation: &Invitation, name: &str) -> Result<ClusterFile, Failure> {
    let (key, credentials) = (Identity::new_key(), Credentials::anonymous(invitation.cluster, invitation.authority));
    let request = JoinRequest { token: invitation.token.clone(), name: name.into(), public_key: public_key(&key) };
    // A caller without credentials may not list the members, so this tries in turn each address that it has heard of.
    let mut addresses = VecDeque::from(invitation.coordinators.clone());
    let (mut deadline, mut foreign, mut has_searched) = (Instant::now() + TIMEOUT, 0, false);
    loop {
        let address = addresses.front().ok_or_else(|| Failure::invalid("the invitation names no coordinator"))?.clone();
        let mut client = EnrolmentClient::new(credentials.coordinator_channel(&address)?);
        let failure = match timeout(ATTEMPT_TIME, client.join(request.clone())).await {
            Ok(Ok(reply)) => {
                let secret = Secret::issued(invitation.authority, Identity::issued(&reply.get_ref().der, &key)?);
                let file = ClusterFile { id: invitation.cluster, coordinators: addresses.into(), secret };
                return with_key_recorded(file).await;
            }
            Ok(Err(status)) => Failure::from(status),
            Err(_) => Failure::unavailable("it did not answer in time"),
        };
        addresses.rotate_left(1);
        match failure.reason {
            Reason::NotLeader | Reason::Unavailable => {}
            // Another cluster may have taken over one of the addresses.
            Reason::Unauthenticated => foreign += 1,
            _ => return Err(failure),
        }
        if failure.reason != Reason::NotLeader
            && !std::mem::replace(&mut has_searched, true)
            && let Some(announced) = search(invitation, &credentials).await
        {
            addresses.retain(|known| *known != announced);
            addresses.push_front(announced);
            deadline = Instant::now() + TIMEOUT;
        }
        if Instant::now() > deadline || foreign >= addresses.len() {
            return Err(Failure::new(failure.reason, format!("cannot join through {address}: {failure}")));
        }
        if let Some(leader) = failure.leader_address.filter(|leader| !addresses.contains(leader)) {
            addresses.push_front(leader);
        }
        sleep(RETRY_PAUSE).await;
    }
}

/// Looks on the local network for a coordinator, in case the cluster has moved since the invitation was made.
async fn search(invitation: &Invitation, credentials: &Credentials) -> Option<String> {
    let prove = |address: String| async move {
        let mut client = ClusterClient::new(credentials.coordinator_channel(&address).ok()?);
        // A stranger is refused, but only after TLS has proved the server. A failure to connect has a source instead.
        let answer = client.list_members(ListMembersRequest {}).await;
        answer.err().is_none_or(|refusal| refusal.source().is_none()).then_some(address)
    };
    timeout(SEARCH_TIMEOUT, Hints::browse(invitation.cluster, &invitation.coordinators)?.find(prove)).await.ok()
}
