//! Logs, which go to stderr.

use std::{
    io::{self, IsTerminal},
    sync::atomic::{AtomicBool, Ordering},
    time::SystemTime,
};

use anyhow::Result;
use clap::ValueEnum;
use serde_json::json;
use tracing_subscriber::EnvFilter;

use crate::{exit::Stop, output};

/// Libraries that narrate their ordinary work. `RUST_LOG` must name one to hear it.
const CHATTER: &str = "raft=off,raft_engine=error,s3s=off,sled=error,h2=warn,hyper_util=warn,tower=warn";

static IS_JSON: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

/// Only servers have a `format`.
pub(crate) fn init(format: Option<LogFormat>) -> Result<()> {
    let is_json = format == Some(LogFormat::Json);
    IS_JSON.store(is_json, Ordering::Relaxed);
    // Other commands say all that matters in their output and their one line of error.
    let level = if format.is_some() { "info" } else { "off" };
    let wanted = std::env::var("RUST_LOG").ok().filter(|text| !text.is_empty());
    let filter = EnvFilter::try_new(format!("{CHATTER},{}", wanted.as_deref().unwrap_or(level)))
        .map_err(|error| Stop::usage(format!("RUST_LOG is not valid ({error}); try RUST_LOG=debug")))?;
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        // It would panic in reporting that stderr is closed.
        .log_internal_errors(false);
    if is_json {
        logs.json().flatten_event(true).init();
        std::panic::set_hook(Box::new(|panic| output::note(format_args!("error: {panic}"))));
    } else {
        logs.init();
    }
    Ok(())
}

/// A line for stderr, as a log record if those are JSON. No filter applies, since it may be the process's last word.
pub(crate) fn dressed(line: String) -> String {
    if !IS_JSON.load(Ordering::Relaxed) {
        return line;
    }
    let (level, message) = match line.split_once(": ") {
        Some(("error", message)) => ("ERROR", message),
        Some(("warning", message)) => ("WARN", message),
        Some(("note", message)) => ("INFO", message),
        _ => ("INFO", line.as_str()),
    };
    let timestamp = humantime::format_rfc3339_micros(SystemTime::now()).to_string();
    json!({ "timestamp": timestamp, "level": level, "message": message, "target": "capstan" }).to_string()
}
