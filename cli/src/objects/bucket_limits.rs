//! The options of `capstan bucket set` that limit a bucket, and the question that comes before anything is deleted.

use std::{
    io::{self, IsTerminal},
    time::{Duration, UNIX_EPOCH},
};

use anyhow::{Result, ensure};
use capstan_client::{
    BucketInfo, Client, Trash,
    admin::{Admin, LimitOptions, reports::LimitsPreview},
};
use capstan_proto::units::{format_bytes, parse_bytes, parse_duration};
use clap::Args;
use serde_json::json;

use crate::output::{self, Format, counted};

/// A limit, or `off`.
#[derive(Clone, Copy)]
pub(super) struct Limit<T>(pub(super) Option<T>);

#[derive(Args)]
pub(super) struct LimitArgs {
    /// Delete the oldest objects for good, to keep the bucket within this size; or off
    #[arg(long, group = "settings", value_name = "SIZE", value_parser = parse_size)]
    keep: Option<Limit<u64>>,
    /// Delete objects when they reach this age; or off
    #[arg(long, group = "settings", value_name = "TIME", value_parser = parse_age)]
    keep_for: Option<Limit<Duration>>,
    /// Refuse any write that would take the bucket past this size; or off
    #[arg(long, group = "settings", value_name = "SIZE", value_parser = parse_size)]
    quota: Option<Limit<u64>>,
    /// Do not ask before objects are deleted
    #[arg(short, long)]
    yes: bool,
    /// Show what --keep, --keep-for and --trash would delete now, and change nothing
    #[arg(long)]
    pub(super) dry_run: bool,
}

impl LimitArgs {
    fn options(&self) -> LimitOptions {
        let options = self.keep.iter().fold(LimitOptions::new(), |options, limit| options.keep(limit.0));
        let options = self.keep_for.iter().fold(options, |options, limit| options.keep_for(limit.0));
        self.quota.iter().fold(options, |options, limit| options.quota(limit.0))
    }

    pub(super) async fn print_preview(
        &self,
        admin: &Admin,
        bucket: &str,
        trash: Option<Trash>,
        format: Format,
    ) -> Result<()> {
        let preview = admin.preview_limits(bucket, self.options(), trash).await?;
        let json = json!({
            "objects": preview.objects,
            "bytes": preview.bytes,
            "newest": (preview.objects > 0).then(|| newest(&preview)),
            "oldest_keys": preview.oldest_keys,
            "total_objects": preview.total_objects,
            "total_bytes": preview.total_bytes,
        });
        format.print(json, describe(bucket, &preview))
    }

    /// Shows what the limits and a new time for the trash would delete, and fails unless the user agrees.
    pub(super) async fn confirm(&self, client: &Client, bucket: &str, trash: Option<Trash>) -> Result<()> {
        let may_delete = matches!((self.keep, self.keep_for), (Some(Limit(Some(_))), _) | (_, Some(Limit(Some(_)))))
            || (matches!(trash, Some(Trash::For(_))) && client.bucket(bucket).await?.old_versions > 0);
        if !may_delete {
            return Ok(());
        }
        let preview = client.admin().preview_limits(bucket, self.options(), trash).await?;
        if preview.objects > 0 {
            describe(bucket, &preview).into_iter().for_each(output::note);
            // A script has nobody to answer, and if stderr is redirected nobody would see the question.
            let must_ask = !self.yes && io::stdin().is_terminal() && io::stderr().is_terminal();
            ensure!(!must_ask || output::confirm("delete them?").await?, "nothing was changed");
        }
        Ok(())
    }

    /// Sets the limits that were given.
    pub(super) async fn apply(&self, admin: &Admin, bucket: &str) -> Result<()> {
        if self.keep.is_some() || self.keep_for.is_some() || self.quota.is_some() {
            admin.set_limits(bucket, self.options()).await?;
        }
        Ok(())
    }
}

fn newest(preview: &LimitsPreview) -> String {
    output::date(UNIX_EPOCH + Duration::from_millis(preview.newest_unix_ms))
}

fn describe(bucket: &str, preview: &LimitsPreview) -> Vec<String> {
    let whole =
        format!("{} ({}) in {bucket}", counted(preview.total_objects, "object"), format_bytes(preview.total_bytes));
    if preview.objects == 0 {
        return vec![format!("this deletes none of the {whole} now")];
    }
    let (count, size, newest) = (preview.objects, format_bytes(preview.bytes), newest(preview));
    let mut lines = vec![format!("this deletes {count} ({size}) of the {whole} now, stored up to {newest}:")];
    lines.extend(preview.oldest_keys.iter().map(|key| format!("  {key}")));
    let more = count - preview.oldest_keys.len() as u64;
    lines.extend((more > 0).then(|| format!("  and {more} more")));
    lines
}

/// Says in a few words each what limits a bucket has.
pub(super) fn facts(bucket: &BucketInfo) -> Vec<String> {
    let facts = [
        bucket.keep.map(|bytes| format!("keeps {}", format_bytes(bytes))),
        bucket.keep_for.map(|age| format!("keeps for {}", humantime::format_duration(age))),
        bucket.parity_after.map(|(layout, age)| format!("{layout} after {}", humantime::format_duration(age))),
        bucket.quota.map(|bytes| format!("quota of {}", format_bytes(bytes))),
        bucket.used.map(|bytes| format!("holds {}", format_bytes(bytes))),
    ];
    facts.into_iter().flatten().collect()
}

fn parse_size(text: &str) -> Result<Limit<u64>> {
    let size = (text != "off").then(|| parse_bytes(text)).transpose()?;
    ensure!(size != Some(0), "give a size such as 500GB, or off");
    Ok(Limit(size))
}

pub(super) fn parse_age(text: &str) -> Result<Limit<Duration>> {
    let age = (text != "off").then(|| parse_duration(text)).transpose()?;
    ensure!(age.is_none_or(|age| age >= Duration::from_secs(1)), "give a time of at least 1s, or off");
    Ok(Limit(age))
}
