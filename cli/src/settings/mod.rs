//! Turns a server's settings from the environment and a file into the flags that they stand for.
//!
//! Everything is derived from the flags' definitions, so a new flag is also a new setting. Flags override variables,
//! which override the file. `docs/reference/settings.md` is the reference.

mod environment;
mod file;
mod key;
#[cfg(test)]
mod tests;

use std::{ffi::OsString, path::PathBuf};

use anyhow::Result;
use clap::{Arg, ArgMatches, Command, ValueHint, parser::ValueSource, value_parser};

pub(crate) use self::environment::Variables;
use self::key::{CONFIG, Key, Setting, is_server};
use crate::logs::LogFormat;

const LOG_FORMAT: &str = "log-format";

/// What the environment and the file add to a command line.
#[derive(Debug, Default)]
pub(crate) struct Additions {
    flags: Vec<OsString>,
    /// Each added flag's name, and where it came from.
    origins: Vec<(String, String)>,
    /// Warnings for the caller to log once logging has been set up.
    pub(crate) warnings: Vec<String>,
}

impl Additions {
    /// Inserts the added flags into a command line, before any `--`.
    pub(crate) fn apply(&self, mut words: Vec<OsString>) -> Vec<OsString> {
        let end = words.iter().position(|word| word == "--").unwrap_or(words.len());
        words.splice(end..end, self.flags.iter().cloned());
        words
    }

    /// Returns a suffix for a parse error that says where the flags it names came from, since nobody typed them.
    pub(crate) fn explain(&self, complaint: &str) -> String {
        let words = || complaint.split(|c: char| !c.is_ascii_alphanumeric() && c != '-');
        let named = self.origins.iter().filter(|(name, _)| words().any(|word| word.strip_prefix("--") == Some(name)));
        named.map(|(name, origin)| format!("; --{name} is set by {origin}")).collect()
    }
}

/// Adds `--config` and `--log-format` to a server's command. Both are needed before the command itself runs.
pub(crate) fn augment(command: Command) -> Command {
    if !is_server(&command) {
        return command;
    }
    let option = |name: &'static str| Arg::new(name).long(name).help_heading(None).display_order(91);
    let config = option(CONFIG).value_name("FILE").value_parser(value_parser!(PathBuf)).value_hint(ValueHint::FilePath);
    let log_format = option(LOG_FORMAT).value_name("FORMAT").value_parser(value_parser!(LogFormat));
    command
        .arg(config.help(
            "A TOML file whose keys are these options; each is also a variable, such as CAPSTAN_LOG_FORMAT. \
             Flags win, then variables, then the file",
        ))
        .arg(log_format.ignore_case(true).default_value("text").help("How logs are written to stderr"))
}

/// Returns the chosen log format, or `None` if the command is not a server.
pub(crate) fn log_format(matches: &ArgMatches) -> Option<LogFormat> {
    matches.subcommand()?.1.try_get_one(LOG_FORMAT).ok()?.copied()
}

/// Finds the settings for the flags that `words` do not give. Mistakes in `words` are left for the real parse to
/// report.
pub(crate) fn gather(mut root: Command, words: &[OsString], variables: &Variables) -> Result<Additions> {
    let wants_help = words.iter().any(|word| word == "--help" || word == "-h");
    let matches = root.clone().ignore_errors(true).try_get_matches_from(words).ok().filter(|_| !wants_help);
    let subcommand = matches.as_ref().and_then(ArgMatches::subcommand);
    let Some((name, typed)) = subcommand.filter(|(name, _)| root.find_subcommand(name).is_some_and(is_server)) else {
        return Ok(Additions::default());
    };
    root.build();
    let command = root.find_subcommand(name).expect("it was found above");
    let is_typed = |key: &Key| typed.value_source(key.id()) == Some(ValueSource::CommandLine);
    let mut decided: Vec<Key> = Key::all(command).filter(is_typed).collect();
    let mut in_force = decided.clone();

    let mut additions = Additions { warnings: environment::misspellings(command, variables), ..Additions::default() };
    let from_environment = environment::read(command, variables, &decided)?;
    let from_file = match typed.get_one::<PathBuf>(CONFIG).cloned().or_else(|| environment::config(variables)) {
        Some(path) => file::read(&path, &root, command)?,
        None => Vec::new(),
    };
    for mut layer in [from_environment, from_file] {
        // A setting also overrides the flags that it conflicts with in a lower layer, as --disk overrides `nodes` for
        // dev.
        layer.retain(|Setting { key, .. }| !decided.contains(key) && !in_force.iter().any(|it| it.excludes(key)));
        for Setting { key, origin, flags } in layer {
            decided.push(key);
            if !flags.is_empty() {
                in_force.push(key);
                additions.origins.push((key.name().to_owned(), origin));
                additions.flags.extend(flags);
            }
        }
    }
    Ok(additions)
}
