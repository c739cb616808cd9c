//! Logs, which go to stderr.

use std::io::{self, IsTerminal};

use anyhow::Result;
use tracing_subscriber::EnvFilter;

use crate::exit::Stop;

/// Libraries that narrate their ordinary work. `RUST_LOG` must name one to hear it.
const CHATTER: &str = "raft=off,raft_engine=error,s3s=off,sled=error,h2=warn,hyper_util=warn,tower=warn";

pub(crate) fn init(is_server: bool) -> Result<()> {
    // Other commands say all that matters in their output and their one line of error.
    let level = if is_server { "info" } else { "off" };
    let wanted = std::env::var("RUST_LOG").ok().filter(|text| !text.is_empty());
    let filter = EnvFilter::try_new(format!("{CHATTER},{}", wanted.as_deref().unwrap_or(level)))
        .map_err(|error| Stop::usage(format!("RUST_LOG is not valid ({error}); try RUST_LOG=debug")))?;
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        // It would panic in reporting that stderr is closed.
        .log_internal_errors(false)
        .init();
    Ok(())
}
