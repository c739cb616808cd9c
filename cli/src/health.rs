//! `capstan health`, for containers that have no other HTTP client.

use std::time::Duration;

use anyhow::{Result, bail};
use capstan_client::admin;
use capstan_proto::units::parse_duration;
use clap::Args;
use tokio::time::{Instant, sleep};

use crate::{exit::Stop, output, values};

const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Ask a server whether it is ready; exits with 0 if so, else with 1 and the reason
#[derive(Args)]
#[command(after_help = "Example:\n  capstan health 127.0.0.1:7430 --wait 1m")]
pub(crate) struct Health {
    /// What the server was given as --metrics [default: $CAPSTAN_METRICS]
    #[arg(value_name = "ADDR")]
    address: Option<String>,
    /// Ask only whether it is alive
    #[arg(long)]
    live: bool,
    /// Keep asking for this long
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    wait: Option<Duration>,
}

impl Health {
    pub(crate) async fn run(self) -> Result<()> {
        let given = self.address.or_else(|| std::env::var("CAPSTAN_METRICS").ok().filter(|text| !text.is_empty()));
        let given = given.ok_or_else(|| Stop::usage("give the server's --metrics address, or set CAPSTAN_METRICS"))?;
        let address = given.trim().trim_start_matches("http://").split('/').next().unwrap_or_default();
        let address = values::address(address).map_err(|error| Stop::usage(error.to_string()))?;
        let address = match address.rsplit_once(':') {
            Some(("0.0.0.0", port)) => format!("127.0.0.1:{port}"),
            Some(("[::]", port)) => format!("[::1]:{port}"),
            _ => address,
        };
        let began = Instant::now();
        loop {
            let answer =
                if self.live { admin::check_alive(&address).await } else { admin::check_ready(&address).await };
            match answer {
                Ok(()) => return output::line(if self.live { "alive" } else { "ready" }),
                // Container runtimes reserve every exit code but 0 and 1, so the error must not keep its kind.
                Err(error) if began.elapsed() >= self.wait.unwrap_or_default() => bail!("{error}"),
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }
}
