//! Reads a server's settings from `CAPSTAN_*` environment variables.

use std::{
    collections::BTreeMap,
    ffi::{OsStr, OsString},
    path::{Path, PathBuf},
};

use anyhow::Result;
use capstan_proto::names::excerpt;
use clap::Command;

use super::key::{CONFIG, Key, ONE_SHOT_ADVICE, Setting, resolve};
use crate::exit::Stop;

/// The process's environment.
pub(crate) type Variables = BTreeMap<OsString, OsString>;

/// Reads the variable of every key except those that were `typed` on the command line.
pub(super) fn read<'a>(command: &'a Command, variables: &Variables, typed: &[Key<'a>]) -> Result<Vec<Setting<'a>>> {
    let mut settings = Vec::new();
    for key in Key::all(command).filter(|key| key.name() != CONFIG && !typed.contains(key)) {
        let origin = key.variable();
        let Some(value) = value_of(&origin, variables) else { continue };
        let flags = match value.to_str() {
            // Every command reads CAPSTAN_CLUSTER for itself. It must not become the flag, because `dev` and --init
            // ignore the variable but refuse the flag.
            _ if key.name() == "cluster" => Ok(Vec::new()),
            _ if key.is_one_shot() => Err(format!("it {ONE_SHOT_ADVICE}, --{}; unset it", key.name())),
            Some(text) => flags(key, text.trim()),
            None => Err("it is not valid UTF-8".to_owned()),
        };
        let flags = flags.map_err(|problem| Stop::usage(format!("{origin}: {problem}")))?;
        settings.push(Setting { key, origin, flags });
    }
    Ok(settings)
}

/// The settings file that the environment names.
pub(super) fn config(variables: &Variables) -> Option<PathBuf> {
    let value = value_of("CAPSTAN_CONFIG", variables)?;
    Some(value.to_str().map_or_else(|| value.into(), |text| resolve(text.trim(), Path::new(""))))
}

/// Returns a variable's value. An empty variable counts as unset, and so do the variables that Docker and Kubernetes
/// create for a service named `capstan`.
fn value_of<'a>(name: &str, variables: &'a Variables) -> Option<&'a OsStr> {
    let bytes = |name: &str| variables.get(OsStr::new(name)).map_or(&[][..], |value| value.as_encoded_bytes());
    let is_link = |name: &str| bytes(name).starts_with(b"tcp://") || bytes(name).starts_with(b"udp://");
    let is_link_name = name == "CAPSTAN_NAME" && bytes(name).starts_with(b"/") && is_link("CAPSTAN_PORT");
    let is_unset = bytes(name).trim_ascii().is_empty() || is_link(name) || is_link_name;
    variables.get(OsStr::new(name)).filter(|_| !is_unset).map(OsString::as_os_str)
}

fn flags(key: Key, text: &str) -> Result<Vec<OsString>, String> {
    if key.is_switch() {
        return match text.to_lowercase().as_str() {
            "1" | "true" | "yes" | "on" => Ok(key.switch(true)),
            "0" | "false" | "no" | "off" => Ok(key.switch(false)),
            _ => Err(format!("{} is neither true nor false", excerpt(text))),
        };
    }
    let values = if key.is_list() { split(key, text)? } else { vec![text.to_owned()] };
    values.iter().map(|value| key.flag(value, Path::new(""))).collect()
}

/// Splits a list. It is either a TOML array, or values separated by commas, by line ends, or by a space before an
/// absolute path.
fn split(key: Key, text: &str) -> Result<Vec<String>, String> {
    if let Ok(toml::Value::Array(items)) = text.parse() {
        let text_of = |item: &toml::Value| item.as_str().map_or_else(|| item.to_string(), str::to_owned);
        return Ok(items.iter().map(text_of).collect());
    } else if key.is_path() && (text.contains(":/") || text.starts_with('[')) {
        return Err(r#"write several paths as /a,/b or as ["/a", "/b"]"#.to_owned());
    }
    let text = text.replace(" /", "\n/").replace(",/", "\n/");
    let values = text.split(|c| c == '\n' || (c == ',' && !key.has_commas()));
    let values = values.map(|value| value.trim().trim_end_matches(','));
    Ok(values.filter(|value| !value.is_empty()).map(str::to_owned).collect())
}

/// Returns a warning for each variable that is close to a setting's name. Other programs may own a `CAPSTAN_*`
/// variable, so an unknown one is never an error.
pub(super) fn misspellings(command: &Command, variables: &Variables) -> Vec<String> {
    let warning = |variable: &OsString| {
        let variable = variable.to_str().filter(|variable| value_of(variable, variables).is_some())?;
        let (distance, key) = Key::nearest(command, variable.strip_prefix("CAPSTAN_")?)?;
        let (meant, most) = (key.variable(), if key.name().len() > 5 { 2 } else { 1 });
        (distance <= most && meant != variable)
            .then(|| format!("{} is not a setting, and is ignored; did you mean {meant}?", excerpt(variable)))
    };
    variables.keys().filter_map(warning).collect()
}
