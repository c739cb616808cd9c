//! `capstan console`, which prints a signed link to the web console.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use capstan_gateway::console_link;
use capstan_proto::units::parse_duration;
use clap::Args;
use serde_json::json;

use crate::{
    cluster::Locator,
    exit::Stop,
    output::{self, Format},
};

const MAX_LIFE: Duration = Duration::from_secs(24 * 3600);

/// Print a link that signs you in to the web console
#[derive(Args)]
#[command(after_help = "\
Example:
  capstan console --url 10.0.0.9:7401

`capstan dev` and `capstan gateway --console ADDR` serve the console.
Whoever has the link can sign in until it expires.")]
pub(crate) struct Console {
    /// The console's URL or HOST:PORT
    #[arg(long, default_value = "127.0.0.1:7401")]
    url: String,
    /// How long the link works, up to 24h
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = parse_duration)]
    expires: Duration,
    #[command(flatten)]
    format: Format,
}

impl Console {
    /// Signs the link with the cluster's secret and calls no coordinator, because an operator needs the console most
    /// when there is no leader.
    pub(crate) fn run(self, cluster: &Locator) -> Result<()> {
        if !(Duration::from_secs(1)..=MAX_LIFE).contains(&self.expires) {
            return Err(Stop::usage("--expires must be from 1s to 24h"));
        }
        let (secret, expires) =
            (cluster.load_with_secret("signing in to the console")?.secret, SystemTime::now() + self.expires);
        let link = console_link(&self.url, &secret, expires).map_err(|error| Stop::usage(error.to_string()))?;
        self.format.print(json!({ "url": link, "expires": output::date(expires) }), [link])
    }
}
