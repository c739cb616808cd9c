//! `capstan bucket set`.

use std::time::Duration;

use anyhow::{Result, ensure};
use capstan_client::{
    Access, BucketInfo, Client, Layout, Trash,
    admin::{LayoutOptions, LimitOptions},
};
use capstan_proto::units::parse_duration;
use clap::{ArgGroup, Args};

use super::bucket_limits::{Limit, LimitArgs, parse_age};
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
    /// Keep new objects in copies, and give --parity to all that have been neither stored nor played for this long; or off
    #[arg(long, group = "settings", value_name = "TIME", value_parser = parse_age)]
    parity_after: Option<Limit<Duration>>,
    #[command(flatten)]
    pub(super) limits: LimitArgs,
}

impl SetArgs {
    /// Makes the changes, and describes the bucket afterwards.
    pub(super) async fn apply(self, client: &Client) -> Result<BucketInfo> {
        // This may ask, so it comes before any other change.
        self.limits.confirm(client, &self.name, self.trash).await?;
        layout::warn_if_crowded(&client.admin(), self.parity).await;
        if let Some(Limit(age)) = self.parity_after {
            cool(client, &self.name, self.parity, age).await?;
        }
        if let Some(parity) = self.parity.filter(|_| !matches!(self.parity_after, Some(Limit(Some(_))))) {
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

/// Sets or removes the rule for cold objects. With no `parity`, it is the one that the bucket has already, or 4+2.
async fn cool(client: &Client, name: &str, parity: Option<Layout>, age: Option<Duration>) -> Result<()> {
    let (bucket, admin) = (client.bucket(name).await?, client.admin());
    let for_uploads = Some(bucket.layout).filter(|layout| matches!(layout, Layout::Parity { .. }));
    let parity = parity.or(bucket.parity_after.map(|(layout, _)| layout)).or(for_uploads);
    let rule = age.map(|age| (parity.unwrap_or(Layout::Parity { data: 0, parity: 0 }), age));
    admin.set_limits(name, LimitOptions::new().parity_after(rule)).await?;
    // New objects would otherwise still get parity at once. They keep the copies that protect as well as the rule's.
    if let (Some(_), Some((Layout::Parity { parity, .. }, _))) = (for_uploads, rule) {
        admin.set_bucket_layout(name, LayoutOptions::new().layout(Layout::Random).copies(parity + 1)).await?;
    }
    Ok(())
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
