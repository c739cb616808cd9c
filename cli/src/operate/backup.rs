//! `capstan backup`.

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::Result;
use capstan_client::admin::reports::BackupStatus;
use clap::Args;
use serde_json::{Value, json};

use crate::{
    cluster::Locator,
    exit::Stop,
    objects::Sink,
    output::{self, counted},
    signals::interruptible,
};

const EXAMPLES: &str = "\
Examples:
  capstan backup catalogue.backup
  (umask 077; capstan backup - | gzip > catalogue.backup.gz)

It holds names and the map, so keep it private; a FILE gets mode 0600. The S3 keys' secrets in it are encrypted.
It holds no media and not the cluster's secret, so keep the cluster file too.
`capstan coordinator --restore` restores it.";

/// Save a copy of the catalogue, from which lost coordinators can be replaced
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Backup {
    /// A file, which appears only once it is whole, or - for stdout
    #[arg(value_name = "FILE")]
    destination: PathBuf,
}

impl Backup {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let (path, admin) = (self.destination, cluster.admin().await?);
        let is_stdout = path.as_os_str() == "-";
        if is_stdout && io::stdout().is_terminal() {
            return Err(Stop::usage("a backup is not text; name a file, or redirect the output"));
        }
        if path.is_dir() {
            return Err(Stop::usage(format!("{path:?} is a folder; name a file")));
        }
        interruptible(async {
            let sink = if is_stdout { Sink::stdout()? } else { Sink::create_private(path).await? };
            let mut backup = admin.backup().await?;
            while let Some(data) = backup.chunk().await? {
                sink.write(data).await?;
            }
            sink.finish().await
        })
        .await
    }
}

/// Describes the automatic backup, for `capstan status`.
pub(super) fn to_text(backup: Option<&BackupStatus>) -> String {
    let Some(backup) = backup else { return "none yet".to_owned() };
    let age = humantime::format_duration(Duration::from_secs(backup.age_ms / 1000));
    let since = if backup.current { "nothing has changed since" } else { "later changes are not in it" };
    format!("{age} old, on {}; {since}", counted(backup.node_addresses.len() as u64, "node"))
}

pub(super) fn to_json(backup: &BackupStatus) -> Value {
    json!({
        "taken": output::date(SystemTime::UNIX_EPOCH + Duration::from_millis(backup.unix_ms)),
        "age_seconds": backup.age_ms as f64 / 1000.0,
        "current": backup.current,
        "nodes": backup.node_addresses,
    })
}
