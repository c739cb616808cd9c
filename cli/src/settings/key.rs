//! Treats a command-line flag as a setting. Its name, kind and conflicts are all read from its clap definition.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
};

use clap::{Arg, ArgAction, ArgGroup, Command, ValueHint};

use crate::{output::INVITATION_PREFIX, values::complaint_about_value};

/// These flags replace the cluster's catalogue or its coordinators, so they must not apply again at the next start.
const ONE_SHOT: [&str; 3] = ["recover", "restore", "restore-from"];
pub(super) const ONE_SHOT_ADVICE: &str = "is for one run only, so it is taken only as a flag";

pub(super) const CONFIG: &str = "config";

/// The value of one variable, or of one key in the file.
pub(super) struct Setting<'a> {
    pub(super) key: Key<'a>,
    /// Where the setting was written, for error messages.
    pub(super) origin: String,
    /// The equivalent flags. There are none for `false` or an empty list, which still overrides a lower layer.
    pub(super) flags: Vec<OsString>,
}

/// Whether a command runs a server. The servers are the commands with `ProcessOptions`.
pub(super) fn is_server(command: &Command) -> bool {
    command.get_arguments().any(|arg| arg.get_long() == Some("metrics"))
}

/// A long flag of a server's command.
#[derive(Clone, Copy)]
pub(super) struct Key<'a> {
    command: &'a Command,
    arg: &'a Arg,
}

impl PartialEq for Key<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl<'a> Key<'a> {
    /// Lists the command's flags. `command` must have been built, so that it includes the global ones.
    pub(super) fn all(command: &'a Command) -> impl Iterator<Item = Self> {
        let flags = command.get_arguments().filter(|arg| arg.get_long().is_some_and(|name| name != "help"));
        flags.map(move |arg| Self { command, arg })
    }

    /// Finds a key by name, accepting `disk_speed` and `Disk-Speed` for `disk-speed`.
    pub(super) fn find(command: &'a Command, spelling: &str) -> Option<Self> {
        let name = normal(spelling);
        Self::all(command).find(|key| key.name() == name)
    }

    /// Returns the key that is closest to a misspelling, with its edit distance.
    pub(super) fn nearest(command: &'a Command, spelling: &str) -> Option<(usize, Self)> {
        let name = normal(&spelling[..spelling.floor_char_boundary(64)]);
        let distances = Self::all(command).map(|key| (strsim::osa_distance(&name, key.name()), key));
        distances.min_by_key(|(distance, _)| *distance)
    }

    pub(super) fn id(&self) -> &'a str {
        self.arg.get_id().as_str()
    }

    pub(super) fn name(&self) -> &'a str {
        self.arg.get_long().expect("only flags are keys")
    }

    pub(super) fn variable(&self) -> String {
        format!("CAPSTAN_{}", self.name().to_uppercase().replace('-', "_"))
    }

    pub(super) fn is_switch(&self) -> bool {
        !self.arg.get_action().takes_values()
    }

    pub(super) fn is_list(&self) -> bool {
        matches!(self.arg.get_action(), ArgAction::Append)
    }

    pub(super) fn is_one_shot(&self) -> bool {
        ONE_SHOT.contains(&self.name())
    }

    fn is_secret(&self) -> bool {
        self.name() == "join"
    }

    /// Whether one value may have commas in it, as `0-3,4-7` has.
    pub(super) fn has_commas(&self) -> bool {
        self.value_name() == "ARRANGEMENT"
    }

    pub(super) fn is_path(&self) -> bool {
        matches!(self.arg.get_value_hint(), ValueHint::AnyPath | ValueHint::FilePath | ValueHint::DirPath)
            || self.value_name().split(['|', '[']).any(|form| ["PATH", "FILE", "DIR"].contains(&form))
            || self.is_secret()
    }

    fn value_name(&self) -> &str {
        self.arg.get_value_names().and_then(<[_]>::first).map_or("", |name| name.as_str())
    }

    /// Whether the two flags cannot be given together.
    pub(super) fn excludes(&self, other: &Self) -> bool {
        let forbids = |one: &Self, two: &Self| {
            !one.arg.is_global_set() && self.command.get_arg_conflicts_with(one.arg).contains(&two.arg)
        };
        let holds = |group: &ArgGroup, key: &Self| group.get_args().any(|id| id == key.arg.get_id());
        let is_choice = |group: &ArgGroup| holds(group, self) && holds(group, other) && !group.clone().is_multiple();
        forbids(self, other) || forbids(other, self) || self.command.get_groups().any(is_choice)
    }

    pub(super) fn switch(&self, is_on: bool) -> Vec<OsString> {
        is_on.then(|| format!("--{}", self.name()).into()).into_iter().collect()
    }

    /// Checks `value` with the flag's own parser and returns `--name=value`, with relative paths taken from `base`.
    pub(super) fn flag(&self, value: &str, base: &Path) -> Result<OsString, String> {
        let alone = Arg::new("value").long("value").value_parser(self.arg.get_value_parser().clone());
        let alone = alone.value_delimiter(self.arg.get_value_delimiter()).ignore_case(self.arg.is_ignore_case_set());
        match Command::new("setting").arg(alone).try_get_matches_from(["setting", &format!("--value={value}")]) {
            Ok(_) => {}
            Err(_) if self.is_secret() => return Err("it is neither an invitation nor a file with one".to_owned()),
            Err(error) => return Err(complaint_about_value(&error)),
        }
        let mut flag = OsString::from(format!("--{}=", self.name()));
        flag.push(self.anchored(value, base));
        Ok(flag)
    }

    /// Resolves any paths in `value` against `base`.
    fn anchored(&self, value: &str, base: &Path) -> OsString {
        if self.is_secret() && (value == "-" || value.contains(INVITATION_PREFIX)) {
            return value.into();
        } else if self.is_path() {
            return resolve(value, base).into();
        } else if !self.arg.get_help_heading().is_some_and(|heading| heading.contains("PATH=VALUE")) {
            return value.into();
        }
        // In `PATH=VALUE`, the path must resolve exactly as the disk's own path does, or the two would not match.
        let mut anchored = OsString::new();
        let choice = value.rsplit_once('=').map_or(value, |(disk, choice)| {
            anchored.extend([resolve(disk, base).as_os_str(), "=".as_ref()]);
            choice
        });
        match choice.strip_prefix("disk:") {
            Some(path) => anchored.extend(["disk:".as_ref(), resolve(path, base).as_os_str()]),
            None => anchored.push(choice),
        }
        anchored
    }
}

fn normal(spelling: &str) -> String {
    spelling.trim_start_matches('-').to_lowercase().replace('_', "-")
}

/// Resolves a path against `base`. No shell has seen the path, so a leading `~` is expanded here.
pub(super) fn resolve(path: &str, base: &Path) -> PathBuf {
    match (Path::new(path).strip_prefix("~"), std::env::home_dir()) {
        (Ok(_), Some(home)) => home.join(path[1..].trim_start_matches('/')),
        _ => base.join(path),
    }
}
