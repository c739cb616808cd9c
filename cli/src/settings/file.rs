//! Reads a server's settings from a TOML file. Every error names the line that it is about.

use std::{
    ffi::OsString,
    fmt::Display,
    ops::Range,
    path::{Path, PathBuf},
};

use anyhow::Result;
use capstan_files::durable;
use capstan_proto::names::excerpt;
use clap::Command;
use toml::{
    Spanned,
    de::{DeString, DeTable, DeValue},
};

use super::key::{CONFIG, Key, ONE_SHOT_ADVICE, Setting, is_server};
use crate::exit::Stop;

const VERSION: &str = "1";

type Entry<'t> = (&'t Spanned<DeString<'t>>, &'t Spanned<DeValue<'t>>);

struct File<'a> {
    path: &'a Path,
    text: &'a str,
    /// The folder from which relative paths start.
    folder: PathBuf,
    root: &'a Command,
}

/// Reads the keys at the top of the file, overridden by those in the table named after `command`. The tables of other
/// servers are checked for mistakes, but not used.
pub(super) fn read<'a>(path: &Path, root: &'a Command, command: &'a Command) -> Result<Vec<Setting<'a>>> {
    let text = durable::read_text(path).map_err(|error| Stop::usage(error.to_string()))?;
    let text = text.ok_or_else(|| Stop::usage(format!("there is no settings file {path:?}")))?;
    let folder = std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default();
    let file = File { path, text: &text, folder, root };
    let table = DeTable::parse(&text).map_err(|error| file.malformed(&error))?.into_inner();
    if table.iter().any(|(name, _)| name.get_ref() == "cluster_id") {
        return Err(Stop::usage(format!("{path:?} is a cluster file, not a settings file; give it with --cluster")));
    }

    let (mut general, mut particular) = (Vec::new(), Vec::new());
    for (name, value) in in_order(&table) {
        match (name.get_ref().as_ref(), value.get_ref()) {
            ("version", DeValue::Integer(version)) if version.as_str() == VERSION => {}
            ("version", _) => {
                let problem = format!("this release reads only version = {VERSION}; correct it, or upgrade Capstan");
                return Err(file.error(name.span(), problem));
            }
            (section, DeValue::Table(inner)) => {
                let server = root.find_subcommand(section).filter(|server| is_server(server));
                let server = server.ok_or_else(|| file.error(name.span(), file.unknown_table(section)))?;
                let settings = file.settings(server, in_order(inner))?;
                if server.get_name() == command.get_name() {
                    particular = settings;
                }
            }
            _ => general.push((name, value)),
        }
    }
    let mut settings = file.settings(command, general)?;
    let is_overridden = |key: &Key| particular.iter().any(|other| other.key == *key || other.key.excludes(key));
    settings.retain(|setting| !is_overridden(&setting.key));
    settings.extend(particular);
    Ok(settings)
}

fn in_order<'t>(table: &'t DeTable<'t>) -> Vec<Entry<'t>> {
    let mut entries: Vec<_> = table.iter().collect();
    entries.sort_by_key(|(name, _)| name.span().start);
    entries
}

impl File<'_> {
    fn settings<'c>(&self, command: &'c Command, entries: Vec<Entry>) -> Result<Vec<Setting<'c>>> {
        let mut settings: Vec<Setting> = Vec::new();
        for (name, value) in entries {
            let error = |problem: String| self.error(name.span(), problem);
            let key = Key::find(command, name.get_ref()).ok_or_else(|| error(self.unknown(command, name.get_ref())))?;
            let flags = match key.name() {
                CONFIG => Err("one settings file cannot name another".to_owned()),
                _ if key.is_one_shot() => Err(format!("it {ONE_SHOT_ADVICE}, --{}; remove the line", key.name())),
                _ if settings.iter().any(|earlier| earlier.key == key) => Err("it is set twice".to_owned()),
                _ => self.flags(key, value.get_ref()),
            };
            let flags = flags.map_err(|problem| error(format!("{}: {problem}", key.name())))?;
            settings.push(Setting { key, origin: self.place(name.span()), flags });
        }
        Ok(settings)
    }

    fn flags(&self, key: Key, value: &DeValue) -> Result<Vec<OsString>, String> {
        match value {
            DeValue::Boolean(is_on) if key.is_switch() => Ok(key.switch(*is_on)),
            _ if key.is_switch() => Err(format!("it takes true or false with no quotes, not {}", kind(value))),
            DeValue::Array(items) if key.is_list() => items.iter().map(|item| self.flag(key, item.get_ref())).collect(),
            _ => Ok(vec![self.flag(key, value)?]),
        }
    }

    fn flag(&self, key: Key, value: &DeValue) -> Result<OsString, String> {
        let text = match value {
            DeValue::String(text) => text.to_string(),
            DeValue::Integer(number) if !key.is_path() => i128::from_str_radix(number.as_str(), number.radix())
                .map_err(|_| "the number is too large".to_owned())?
                .to_string(),
            DeValue::Float(number) if !key.is_path() => number.as_str().to_owned(),
            _ if key.is_path() => return Err(format!("it takes a path in quotes, not {}", kind(value))),
            _ => return Err(format!("it takes text in quotes or a number, not {}", kind(value))),
        };
        match text.trim() {
            "" => Err("it is empty; give it a value, or remove the line".to_owned()),
            text if text.contains(char::REPLACEMENT_CHARACTER) => {
                Err("it has letters in an unknown encoding; save the file as UTF-8".to_owned())
            }
            text => key.flag(text, &self.folder),
        }
    }

    fn servers(&self) -> impl Iterator<Item = &Command> {
        self.root.get_subcommands().filter(|command| is_server(command))
    }

    fn unknown(&self, command: &Command, name: &str) -> String {
        let nearest = Key::nearest(command, name).map_or("", |(_, key)| key.name());
        let owner = self.servers().filter(|server| Key::find(server, name).is_some()).last();
        let elsewhere = owner.map(|owner| format!(" Or move it under [{}].", owner.get_name())).unwrap_or_default();
        format!("{} is not a setting of {}; did you mean {nearest:?}?{elsewhere}", excerpt(name), command.get_name())
    }

    fn unknown_table(&self, name: &str) -> String {
        let tables: Vec<_> = self.servers().map(|server| format!("[{}]", server.get_name())).collect();
        format!("there is no table {}; the tables are {}", excerpt(name), tables.join(", "))
    }

    /// Describes a syntax error without quoting the line, as the toml crate would, because the line may hold a secret.
    fn malformed(&self, error: &toml::de::Error) -> anyhow::Error {
        let span = error.span().unwrap_or_default();
        let line = self.text.split('\n').nth(self.line(&span) - 1).unwrap_or_default();
        let name = line.split_once('=').map(|(name, _)| name.trim());
        let name = name.filter(|name| self.servers().any(|server| Key::find(server, name).is_some()));
        let advice = match line {
            _ if line.contains(['“', '”', '‘', '’']) => "; use straight quotes",
            _ if line.contains('\u{a0}') => "; the line has a no-break space",
            _ => "",
        };
        let name = name.map(|name| format!("{name}: ")).unwrap_or_default();
        self.error(span, format!("{name}{}{advice}", error.message().replace('\n', "; ")))
    }

    fn line(&self, span: &Range<usize>) -> usize {
        self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count() + 1
    }

    fn place(&self, span: Range<usize>) -> String {
        format!("{:?} line {}", self.path, self.line(&span))
    }

    fn error(&self, span: Range<usize>, problem: impl Display) -> anyhow::Error {
        Stop::usage(format!("{}: {problem}", self.place(span)))
    }
}

fn kind(value: &DeValue) -> &'static str {
    match value {
        DeValue::String(_) => "text",
        DeValue::Integer(_) | DeValue::Float(_) => "a number",
        DeValue::Boolean(_) => "true or false",
        DeValue::Datetime(_) => "a date",
        DeValue::Array(_) => "a list",
        DeValue::Table(_) => "a table",
    }
}
