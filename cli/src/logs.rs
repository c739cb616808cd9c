//! Sets up the logs, which go to stderr.

use std::io::{self, IsTerminal};

use anyhow::Result;
use clap::ValueEnum;
use tracing_subscriber::EnvFilter;

use crate::{exit::Stop, output};

/// These libraries log their ordinary work. They stay quiet unless `RUST_LOG` names them.
const NOISY_CRATES: &str =
    "raft=off,retina=off,raft_engine=error,s3s=off,fuser=error,sled=error,h2=warn,hyper_util=warn,tower=warn";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

/// Starts logging. `format` is `None` for every command that is not a server.
pub(crate) fn init(format: Option<LogFormat>) -> Result<()> {
    let is_json = format == Some(LogFormat::Json);
    output::write_notes_as_json(is_json);
    // Commands other than servers say all that matters in their output and their one line of error.
    let level = if format.is_some() { "info" } else { "off" };
    let wanted = std::env::var("RUST_LOG").ok().filter(|text| !text.is_empty());
    let filter = EnvFilter::try_new(format!("{NOISY_CRATES},{}", wanted.as_deref().unwrap_or(level)))
        .map_err(|error| Stop::usage(format!("RUST_LOG is not valid ({error}); try RUST_LOG=debug")))?;
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        // The logger would otherwise panic while reporting, on stderr, that stderr is closed.
        .log_internal_errors(false);
    if is_json {
        logs.json().flatten_event(true).init();
        std::panic::set_hook(Box::new(|panic| output::note(format_args!("error: {panic}"))));
    } else {
        logs.init();
    }
    Ok(())
}
