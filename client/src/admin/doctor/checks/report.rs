//! A finding, and the list to which the checks add theirs.

use std::fmt::Display;

const MAX_NAMED: usize = 4;

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Severity {
    /// Something does not work, or data is in danger now.
    Problem,
    /// All works, but a likely fault would cost more than it should.
    Warning,
    /// Something could not be checked.
    Note,
}

impl Severity {
    /// The word that `capstan doctor` prints.
    pub fn name(self) -> &'static str {
        match self {
            Self::Problem => "problem",
            Self::Warning => "warning",
            Self::Note => "note",
        }
    }
}

/// One trouble, and what to do about it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// How much it matters.
    pub severity: Severity,
    /// A name for scripts, which `docs/reference/doctor.md` lists.
    pub check: &'static str,
    /// What is wrong, in whole sentences.
    pub message: String,
    /// How to mend it.
    pub remedy: String,
}

#[derive(Default)]
pub(super) struct Report(pub(super) Vec<Finding>);

impl Report {
    pub(super) fn add(
        &mut self,
        severity: Severity,
        check: &'static str,
        message: impl Into<String>,
        remedy: impl Display,
    ) {
        self.0.push(Finding { severity, check, message: message.into(), remedy: remedy.to_string() });
    }
}

/// Lists a few items by name, and counts the rest.
pub(super) fn some_of(items: impl IntoIterator<Item: Display>) -> String {
    let mut names: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    if names.len() > MAX_NAMED {
        let rest = names.split_off(MAX_NAMED - 1).len();
        names.push(format!("{rest} more"));
    }
    let last = names.pop().unwrap_or_default();
    if names.is_empty() { last } else { format!("{} and {last}", names.join(", ")) }
}
