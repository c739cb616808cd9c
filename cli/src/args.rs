//! Defines the list of commands and parses the command line. The parser's errors are reworded to fit on one line.

use std::{error::Error as _, path::PathBuf};

use anyhow::Result;
use clap::{
    CommandFactory, FromArgMatches, Parser, Subcommand,
    error::{ContextKind, ErrorKind},
};

use crate::{
    completions, doctor, exit::Stop, health, logs::LogFormat, objects, operate, option_kinds, plan, servers, settings,
    simulate,
};

const AFTER_HELP: &str = "\
Start here:
  capstan dev film.mp4      # a whole cluster on this machine; prints a URL that plays
  capstan up --disk PATH    # this machine's part of a real cluster; prints how others join

Exit codes:
  0 done, 1 failed, 2 bad usage, 3 no such bucket or object, 4 cluster unavailable,
  5 no room for another stream, 6 disks full, 7 data damaged, 8 doctor has warnings,
  10 some files were skipped, 130 or 143 interrupted";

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
    Up(Box<servers::Up>),
    Mount(servers::Mount),
    Coordinator(servers::Coordinator),
    Node(servers::Node),
    Gateway(servers::Gateway),
    #[command(subcommand)]
    Bucket(objects::Bucket),
    Put(objects::Put),
    Record(objects::Record),
    Get(objects::Get),
    Sync(objects::SyncFolder),
    Play(objects::Play),
    Ls(objects::Ls),
    Du(objects::Du),
    Stat(objects::Stat),
    Mv(objects::Mv),
    Cp(objects::Cp),
    Rm(objects::Rm),
    Undelete(objects::Undelete),
    Url(objects::Url),
    Watch(objects::Watch),
    #[command(subcommand)]
    Webhook(operate::Webhook),
    #[command(subcommand)]
    Key(operate::Key),
    #[command(subcommand)]
    Credentials(operate::Credentials),
    Invite(operate::Invite),
    #[command(subcommand)]
    Secret(operate::Secret),
    Status(operate::Status),
    Viewers(operate::Viewers),
    Doctor(doctor::Doctor),
    Health(health::Health),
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
    Completions(completions::Completions),
}

/// What to run, and how it logs.
pub(crate) struct Invocation {
    pub(crate) arguments: Arguments,
    /// This is `None` unless the command is a server.
    pub(crate) log_format: Option<LogFormat>,
    pub(crate) warnings: Vec<String>,
}

/// The whole command line's definition.
pub(crate) fn command() -> clap::Command {
    option_kinds::expand_paths(Arguments::command().mut_subcommands(settings::augment))
}

/// Reads the command line and a server's settings. Help and the version are printed here, and end the process.
pub(crate) fn parse() -> Result<Invocation> {
    let words: Vec<_> = std::env::args_os().collect();
    let additions = settings::gather(command(), &words, &std::env::vars_os().collect())?;
    let explain = |error: clap::Error| {
        if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
            error.exit();
        }
        let complaint = without_camera_url(complaint(&error));
        Stop::usage(format!("{complaint}{}; see `{} --help`", additions.explain(&complaint), named_command()))
    };
    let mut command = command();
    let matches = command.try_get_matches_from_mut(additions.apply(words)).map_err(explain)?;
    let arguments = Arguments::from_arg_matches(&matches).map_err(explain)?;
    let warnings = [additions.warnings, option_kinds::warnings(&command, &matches)].concat();
    Ok(Invocation { arguments, log_format: settings::log_format(&matches), warnings })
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

/// Ends a complaint where it begins to quote a camera's URL, which may hold a password with any characters in it.
fn without_camera_url(complaint: String) -> String {
    let lower = complaint.to_ascii_lowercase();
    match ["rtsp:", "rtsps:"].into_iter().filter_map(|scheme| lower.find(scheme)).min() {
        Some(at) => format!("{}rtsp://… is in the wrong place", complaint[..at].trim_end_matches(['"', '\''])),
        None => complaint,
    }
}

/// The command as far as it was typed, such as `capstan bucket create`, so that an error can point to its help.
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
