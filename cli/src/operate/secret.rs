//! `capstan secret`.

use std::path::Path;

use anyhow::Result;
use capstan_client::admin::reports::Rotation;
use clap::Subcommand;
use serde_json::json;

use crate::{cluster::Locator, output::Format};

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
        let admin = cluster.admin().await?;
        let path = cluster.path().expect("the file was loaded").canonicalize()?;
        report(format, &path, admin.rotate_secret().await?)
    }
}

fn report(format: Format, path: &Path, outcome: Rotation) -> Result<()> {
    let Rotation { mut recipients, away, stranded_credentials, stranded_nodes, .. } = outcome;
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
