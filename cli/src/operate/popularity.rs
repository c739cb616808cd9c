//! `capstan popularity`.

use std::time::Duration;

use anyhow::Result;
use capstan_client::admin::{PopularityOptions, reports};
use capstan_proto::units::{format_bytes, parse_bytes, parse_duration};
use clap::Args;
use serde_json::json;

use crate::{
    cluster::Locator,
    output::{Format, counted},
};

/// Give the most played titles a further copy, within a budget of space; or show that policy
#[derive(Args)]
#[command(after_help = "Examples:\n  capstan popularity --budget 500GB\n  capstan popularity --off")]
pub(crate) struct Popularity {
    /// The space that the further copies may take
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    budget: Option<u64>,
    /// The time after which a play counts half [at first: 6h]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    half_life: Option<Duration>,
    /// Take the further copies back, and make no more
    #[arg(long, conflicts_with = "budget")]
    off: bool,
    #[command(flatten)]
    format: Format,
}

impl Popularity {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let mut changes = PopularityOptions::new();
        changes = self.budget.or(self.off.then_some(0)).into_iter().fold(changes, PopularityOptions::budget_bytes);
        changes = self.half_life.into_iter().fold(changes, PopularityOptions::half_life);
        let reports::Popularity { budget_bytes, half_life_ms, titles, used_bytes, .. } =
            cluster.admin().await?.popularity(changes).await?;
        let half_life = Duration::from_millis(half_life_ms);
        let line = match budget_bytes {
            0 => "popular titles get no further copies; turn that on with --budget SIZE".to_owned(),
            _ => format!(
                "further copies of {} take {} of {}; a play counts half after {}",
                counted(titles.into(), "title"),
                format_bytes(used_bytes),
                format_bytes(budget_bytes),
                humantime::format_duration(half_life)
            ),
        };
        let json = json!({
            "budget_bytes": budget_bytes,
            "half_life_seconds": half_life.as_secs_f64(),
            "titles": titles,
            "used_bytes": used_bytes,
        });
        self.format.print(json, [line])
    }
}
