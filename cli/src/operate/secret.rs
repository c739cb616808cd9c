//! `capstan secret`.

use std::{
    fs,
    os::unix::fs::{MetadataExt, chown},
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use capstan_files::state_file;
use capstan_proto::{
    failure::Failure,
    v1::{
        JoinRotationRequest, Reason, RotateSecretRequest, RotateSecretResponse, RotationStage,
        secrets_client::SecretsClient,
    },
    version,
};
use capstan_rpc::{
    cluster_file::{self, ClusterFile},
    trust::AuthorityKey,
};
use clap::Subcommand;
use serde_json::json;
use tokio::time::sleep;

use crate::{
    cluster::{Locator, Operator, unless_too_old},
    exit::Stop,
    output::Format,
};

const POLL: Duration = Duration::from_millis(100);
/// For the running members to reach a stage, through an election if need be.
const STAGE_TIMEOUT: Duration = Duration::from_secs(60);
/// Between the switch and the end of the old secret: for programs to read their cluster file again and renew their
/// permits, and for the calls on connections under the old secret to end.
const SWITCHING_TIME: Duration = Duration::from_secs(4);

const ABOUT: &str = "\
Viewers and uploads go on, and members that are away follow when they return. Issued credentials and S3 keys go on
working. Links, invitations and other copies of the administrator's cluster file stop.

Every member gets new credentials, so first remove any that you do not trust: see `capstan member ls`,
`capstan disk ls` and `capstan credentials ls`. If the command is interrupted, run it again.";

/// Change the cluster's secret
#[derive(Subcommand)]
pub(crate) enum Secret {
    /// Replace the secret, and write the new one to the cluster file
    #[command(after_help = ABOUT)]
    Rotate {
        #[command(flatten)]
        format: Format,
    },
}

impl Secret {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let Self::Rotate { format } = self;
        let old = cluster.admin("rotating the secret")?;
        let path = cluster.path().expect("the file was loaded").canonicalize()?;
        let operator = Operator::new(&old)?;
        check_releases(&operator).await?;
        let ask = |mut rpc: SecretsClient<_>| async move {
            unless_too_old(rpc.join_rotation(JoinRotationRequest::default()).await)
        };
        let latest = operator.call_patiently(SecretsClient::new, ask).await?.rotation.unwrap_or_default();
        // An interrupted command has written the new secret only if every running member had accepted it.
        let is_resumed = latest.is_under_way() && AuthorityKey::after(&latest) == Some(old.secret.authority());
        let secret = if is_resumed { old.secret.frozen() } else { old.secret.successor().expect("it is the secret") };
        let new = ClusterFile { secret, ..old.clone() };

        // A file that cannot be written must show now, and not once it is the only way in.
        write(&path, &ClusterFile::load(&path)?.secret)?;
        reach(&operator, &new, RotationStage::Announced).await?;
        write(&path, &new.secret)?;
        let operator = Operator::new(&new)?;
        reach(&operator, &new, RotationStage::Switched).await?;
        sleep(SWITCHING_TIME).await;
        let outcome = reach(&operator, &new, RotationStage::Finished).await?;
        // A server that keeps this file may have rewritten it before it had switched.
        write(&path, &new.secret)?;
        report(format, &path, outcome)
    }
}

/// A leader of release 0.1.0 cannot refuse by name, since it lacks the call.
async fn check_releases(operator: &Operator) -> Result<()> {
    let status = operator.status(None).await?;
    let is_old =
        |member: &&capstan_proto::v1::Member| member.version.as_ref().is_some_and(|it| it.protocol < version::PROTOCOL);
    if let Some(leader) = status.members.iter().filter(is_old).find(|member| member.leader) {
        let advice = format!("first upgrade the coordinator at {}, and any other that runs 0.1.0", leader.address);
        bail!("rotating the secret takes Capstan 0.1.1 on every member; {advice}");
    }
    Ok(())
}

/// Takes the rotation to a stage, and waits until the running members are there.
async fn reach(operator: &Operator, new: &ClusterFile, stage: RotationStage) -> Result<RotateSecretResponse> {
    let secret = new.secret.root().expect("it is the secret").to_owned();
    let (request, began) = (&RotateSecretRequest { secret, stage: stage.into() }, Instant::now());
    let rotate = |mut rpc: SecretsClient<_>| async move { rpc.rotate_secret(request.clone()).await };
    let is_passing = |failure: &Failure| failure.reason == Reason::Unavailable;
    loop {
        let trouble = match operator.call_patiently(SecretsClient::new, rotate).await {
            Ok(reply) if reply.waiting_for.is_empty() => return Ok(reply),
            Ok(reply) => format!("still waiting for {}", reply.waiting_for.join(", ")),
            Err(error) if error.downcast_ref().is_some_and(is_passing) => error.to_string(),
            Err(error) => return Err(error),
        };
        if began.elapsed() > STAGE_TIMEOUT {
            let advice = "see to that, and run `capstan secret rotate` again";
            return Err(Stop::Unavailable(format!("the rotation is unfinished: {trouble}; {advice}")).into());
        }
        sleep(POLL).await;
    }
}

/// Keeps the file's addresses, and its owner, who may be a service.
fn write(path: &Path, secret: &cluster_file::Secret) -> Result<()> {
    let (file, owner) = (ClusterFile::load(path)?, fs::metadata(path)?);
    ClusterFile { secret: secret.clone(), ..file }.save(path)?;
    for path in [path, &state_file::spare_of(path)] {
        if fs::metadata(path).is_ok_and(|written| written.uid() != owner.uid()) {
            let complaint = || format!("cannot give {path:?} back to its owner");
            chown(path, Some(owner.uid()), Some(owner.gid())).with_context(complaint)?;
        }
    }
    Ok(())
}

fn report(format: Format, path: &Path, outcome: RotateSecretResponse) -> Result<()> {
    let RotateSecretResponse { mut recipients, away, stranded_credentials, stranded_nodes, .. } = outcome;
    recipients.sort();
    let effects = [
        (
            "links",
            "Old links and console sessions no longer work; make new ones with `capstan url` and `capstan console`.",
        ),
        ("invitations", "Old invitations no longer work; make a new one with `capstan invite`."),
        (
            "cluster_files",
            "Saved copies of the administrator's cluster file no longer work; replace them with this one.",
        ),
        ("credentials", "Issued credentials and S3 keys go on working. PEM files must be made anew."),
        (
            "backups",
            "Older backups restore with this file. The old secret still opens the S3 keys in those that you saved, so \
             replace them with a new `capstan backup`. The nodes replace theirs.",
        ),
    ];
    let mut lines = vec![format!("The secret is rotated, and the new one is in {path:?}. These servers have it too:")];
    lines.extend(recipients.iter().map(|name| format!("  {name}")));
    lines.extend(effects.iter().map(|(_, text)| (*text).to_owned()));
    if !away.is_empty() {
        lines.push("These are away, and will follow by themselves when they return:".to_owned());
        lines.extend(away.iter().map(|name| format!("  {name}")));
    }
    lines.extend(stranded_credentials.iter().map(|name| {
        format!(
            "The credentials {name} have not been used since the upgrade to 0.1.1, and no longer work. Replace them \
             with `capstan credentials create`, or start their machine with an invitation from `capstan invite`."
        )
    }));
    lines.extend(stranded_nodes.iter().map(|address| {
        format!("The node at {address} has been away since the upgrade to 0.1.1. Start it with a copy of the new file.")
    }));
    let effects: serde_json::Map<_, _> =
        effects.into_iter().map(|(name, text)| (name.to_owned(), text.into())).collect();
    let json = json!({
        "rotated": true,
        "cluster_file": path.to_string_lossy(),
        "given_to": recipients,
        "away": away,
        "stranded_credentials": stranded_credentials,
        "stranded_nodes": stranded_nodes,
        "effects": effects,
    });
    format.print(json, lines)
}
