//! `capstan bucket set`.

use std::time::Duration;

use anyhow::{Result, ensure};
use capstan_client::{Access, BucketInfo, Client, Layout, Trash, admin::LayoutOptions};
use capstan_proto::units::parse_duration;
use clap::{ArgGroup, Args};

use super::bucket_limits::LimitArgs;
use crate::{layout, values};

#[derive(Args)]
#[command(group(ArgGroup::new("settings").required(true).multiple(true)))]
pub(crate) struct SetArgs {
    /// The bucket
    #[arg(value_parser = values::bucket)]
    pub(super) name: String,
    /// Let anyone who can reach a gateway read it
    #[arg(long, group = "settings", conflicts_with = "private")]
    public: bool,
    /// Let only callers with a key or a link read it
    #[arg(long, group = "settings")]
    private: bool,
    /// Keep what is deleted or overwritten for this long, so that `capstan undelete` can bring it back; or forever, or off
    #[arg(long, group = "settings", value_name = "TIME", value_parser = parse_trash)]
    pub(super) trash: Option<Trash>,
    /// Give new objects groups of K blocks with M parity blocks; `capstan relayout` changes those that are stored
    #[arg(long, group = "settings", value_name = "K+M", value_parser = layout::parity)]
    parity: Option<Layout>,
    #[command(flatten)]
    pub(super) limits: LimitArgs,
}

impl SetArgs {
    /// Makes the changes, and describes the bucket afterwards.
    pub(super) async fn apply(self, client: &Client) -> Result<BucketInfo> {
        // This may ask, so it comes before any other change.
        self.limits.confirm(client, &self.name, self.trash).await?;
        if let Some(parity) = self.parity {
            client.admin().set_bucket_layout(&self.name, LayoutOptions::new().layout(parity)).await?;
        }
        if let Some(trash) = self.trash {
            client.set_trash(&self.name, trash).await?;
        }
        // Expiry begins at once, so the trash must be there first.
        self.limits.apply(&client.admin(), &self.name).await?;
        if self.public || self.private {
            client.set_access(&self.name, if self.public { Access::Public } else { Access::Private }).await?;
        }
        Ok(client.bucket(&self.name).await?)
    }
}

fn parse_trash(text: &str) -> Result<Trash> {
    Ok(match text {
        "off" => Trash::Off,
        "forever" => Trash::Forever,
        time => {
            let time = parse_duration(time)?;
            ensure!(time >= Duration::from_secs(1), "give a time of at least 1s, or forever, or off");
            Trash::For(time)
        }
    })
}
