//! `capstan mount`, which shows a bucket as a local folder until it is told to stop.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use capstan_mount::{MountConfig, MountError};
use capstan_proto::{names::excerpt, units::parse_bytes};
use clap::{Args, ValueHint};

use super::{
    gateway::parse_hold,
    process::{Process, ProcessOptions},
};
use crate::{cluster::Locator, exit::Stop, place::Place};

const MIN_STAGING_BYTES: u64 = 16 << 20;

/// Show a bucket, or a folder in one, as a local folder
#[derive(Args)]
#[command(after_help = "Examples:\n  capstan mount media ~/media\n  \
    capstan mount media/films /srv/films --read-only --allow-other    # for a media server")]
pub(crate) struct Mount {
    /// What to show
    #[arg(value_name = "BUCKET[/PREFIX]")]
    place: Place,
    /// The folder to mount on, which must exist
    #[arg(value_hint = ValueHint::DirPath)]
    folder: PathBuf,
    /// Refuse every change
    #[arg(long)]
    read_only: bool,
    /// Let other users in, as far as the permission bits allow; needs root, or user_allow_other in /etc/fuse.conf
    #[arg(long)]
    allow_other: bool,
    /// The user who owns every file [default: you]
    #[arg(long, value_name = "NUMBER")]
    uid: Option<u32>,
    /// The group that owns every file [default: yours]
    #[arg(long, value_name = "NUMBER")]
    gid: Option<u32>,
    /// The permission bits to leave out for objects that were stored with none [default: 022]
    #[arg(long, value_name = "OCTAL", value_parser = umask)]
    umask: Option<u32>,
    /// The local folder in which changes wait until their file is closed [default: $TMPDIR, else /var/tmp]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    staging: Option<PathBuf>,
    /// The most that may wait there; a larger file must be written in order [default: half of the free space]
    #[arg(long, value_name = "SIZE", value_parser = staging_limit)]
    staging_limit: Option<u64>,
    /// The total for viewings' buffers, two blocks each; readers past it stay best effort [default: 2GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    memory: Option<u64>,
    /// How long a viewer who has paused keeps its place [default: 2m]
    #[arg(long, value_name = "TIME", value_parser = parse_hold)]
    hold: Option<Duration>,
    #[command(flatten)]
    process: ProcessOptions,
}

fn umask(text: &str) -> Result<u32> {
    let bits = u32::from_str_radix(text.trim(), 8).ok().filter(|&bits| bits <= 0o777);
    bits.with_context(|| format!("{} is not a umask such as 022", excerpt(text)))
}

fn staging_limit(text: &str) -> Result<u64> {
    let bytes = parse_bytes(text)?;
    ensure!(bytes >= MIN_STAGING_BYTES, "it must be at least {}MiB", MIN_STAGING_BYTES >> 20);
    Ok(bytes)
}

impl Mount {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let outside = || Stop::usage(format!("{} leads out of its bucket", self.place.quoted()));
        let Place { bucket, key } = self.place.tidied().ok_or_else(outside)?;
        let mut config = MountConfig::new(cluster.load()?, bucket, key, self.folder);
        (config.is_read_only, config.allows_others) = (self.read_only, self.allow_other);
        (config.uid, config.gid) = (self.uid.unwrap_or(config.uid), self.gid.unwrap_or(config.gid));
        config.umask = self.umask.unwrap_or(config.umask);
        config.staging_folder = self.staging.unwrap_or(config.staging_folder);
        config.staging_bytes = self.staging_limit;
        config.memory_bytes = self.memory.unwrap_or(config.memory_bytes);
        config.hold = self.hold.unwrap_or(config.hold);

        let process = Process::prepare(&self.process).await?;
        // A signal does not cut the start short, since that could leave a mount behind. The start takes seconds at most.
        let mount = capstan_mount::Mount::start(config).await.map_err(with_exit_code)?;
        process.readiness.follow(mount.coordinators());
        process.ready(&mount.folder().to_string_lossy().escape_debug().to_string());
        Ok(mount.serve(process.stop.clone()).await?)
    }
}

/// The library's errors have exit codes of their own.
fn with_exit_code(error: MountError) -> anyhow::Error {
    if let MountError::Cluster(error) = error { error.into() } else { error.into() }
}
