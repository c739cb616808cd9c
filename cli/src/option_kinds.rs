//! Rules for every option of one kind, whichever command has it: `~` is expanded in paths, and doubtful units get a
//! warning.
//!
//! Environment variables and settings files become flags before they get here, so they are covered too.

use std::{any::TypeId, path::PathBuf};

use capstan_files::paths::expand_home;
use capstan_proto::{names::excerpt, units};
use clap::{
    Arg, ArgMatches, Command,
    builder::{PathBufValueParser, TypedValueParser},
};

/// Makes every argument that is a path understand `~`.
pub(crate) fn expand_paths(command: Command) -> Command {
    let expand = |arg: Arg| match arg.get_value_parser().type_id() == TypeId::of::<PathBuf>() {
        true => arg.value_parser(PathBufValueParser::new().map(expand_home)),
        false => arg,
    };
    command.mut_args(expand).mut_subcommands(expand_paths)
}

/// Returns a warning for each quantity that is valid, but may well have been meant otherwise.
pub(crate) fn warnings(command: &Command, matches: &ArgMatches) -> Vec<String> {
    let mut found = Vec::new();
    for arg in command.get_arguments() {
        let kind = arg.get_value_names().and_then(<[_]>::first).map_or("", |name| name.trim_end_matches(",..."));
        let values = matches.try_get_raw(arg.get_id().as_str()).ok().flatten().into_iter().flatten();
        for value in values.filter_map(|value| value.to_str()) {
            let name = arg.get_long().map(|name| format!("--{name} ")).unwrap_or_default();
            found.extend(doubt(kind, &name, value).map(|doubt| format!("{name}{} {doubt}", excerpt(value))));
        }
    }
    let inner = matches.subcommand().and_then(|(name, matches)| Some((command.find_subcommand(name)?, matches)));
    found.extend(inner.into_iter().flat_map(|(command, matches)| warnings(command, matches)));
    found
}

fn doubt(kind: &str, name: &str, value: &str) -> Option<String> {
    match kind {
        // A position in a film is always written as a player shows it.
        "TIME" if name == "--from " && value.contains(':') => None,
        "TIME" => units::doubt_about_time(value),
        "SPEED" => units::doubt_about_speed(value),
        "RATE" => units::doubt_about_rate(value),
        "SIZE" => units::doubt_about_size(value),
        "PATH[:SIZE]" | "PLACE" => units::doubt_about_size(value.rsplit_once(':')?.1),
        _ => None,
    }
}
