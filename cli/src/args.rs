//! The list of commands, and the parser's complaints on one line.

use std::{error::Error as _, path::PathBuf};

use anyhow::Result;
use clap::{
    CommandFactory, Parser, Subcommand,
    error::{ContextKind, ErrorKind},
};

use crate::{exit::Stop, objects, operate, plan, servers, simulate};

const AFTER_HELP: &str = "\
Start here:
  capstan dev film.mp4      # a whole cluster on this machine; prints a URL that plays

Exit codes:
  0 done, 1 failed, 2 bad usage, 3 no such bucket or object, 4 cluster unavailable,
  5 no room for another stream, 6 disks full, 7 data damaged, 130 or 143 interrupted";

/// A storage cluster for video and audio in which a viewer who is let in does not stall
#[derive(Parser)]
#[command(name = "capstan", version, after_help = AFTER_HELP, max_term_width = 110)]
pub(crate) struct Arguments {
    /// The cluster file [default: $CAPSTAN_CLUSTER, else ~/.config/capstan/cluster.toml, else that of `capstan dev`]
    #[arg(long, global = true, value_name = "FILE", display_order = 100)]
    pub(crate) cluster: Option<PathBuf>,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    Dev(servers::Dev),
    Coordinator(servers::Coordinator),
    Node(servers::Node),
    Gateway(servers::Gateway),
    #[command(subcommand)]
    Bucket(objects::Bucket),
    Put(objects::Put),
    Get(objects::Get),
    Play(objects::Play),
    Ls(objects::Ls),
    Stat(objects::Stat),
    Rm(objects::Rm),
    Url(objects::Url),
    #[command(subcommand)]
    Key(operate::Key),
    Status(operate::Status),
    Console(servers::Console),
    Wait(operate::Wait),
    Rebalance(operate::Rebalance),
    Copies(operate::Copies),
    Relayout(operate::Relayout),
    Popularity(operate::Popularity),
    Verify(operate::Verify),
    Backup(operate::Backup),
    #[command(subcommand)]
    Disk(operate::Disk),
    #[command(subcommand)]
    Member(operate::Member),
    Plan(plan::PlanArgs),
    Simulate(simulate::SimulateArgs),
}

impl Command {
    pub(crate) fn is_server(&self) -> bool {
        matches!(self, Self::Dev(_) | Self::Coordinator(_) | Self::Node(_) | Self::Gateway(_))
    }
}

/// Reads the command line. Help and the version are printed here, and end the process.
pub(crate) fn parse() -> Result<Arguments> {
    Arguments::try_parse().map_err(|error| {
        if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
            error.exit();
        }
        Stop::usage(format!("{}; see `{} --help`", complaint(&error), named_command()))
    })
}

fn complaint(error: &clap::Error) -> String {
    if let (Some(argument), Some(cause)) = (error.get(ContextKind::InvalidArg), error.source()) {
        return format!("{argument}: {cause}");
    }
    let text = error.to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    let said = paragraphs.take_while(|text| !text.starts_with("Usage:") && !text.starts_with("For more information"));
    let flatten = |text: &str| text.split_whitespace().filter(|&word| word != "tip:").collect::<Vec<_>>().join(" ");
    said.map(flatten).collect::<Vec<_>>().join("; ")
}

/// As much of `capstan bucket create` as was typed.
fn named_command() -> String {
    let root = Arguments::command();
    let (mut command, mut words) = (&root, vec![root.get_name()]);
    for argument in std::env::args_os().skip(1) {
        if let Some(inner) = command.find_subcommand(argument) {
            words.push(inner.get_name());
            command = inner;
        }
    }
    words.join(" ")
}
