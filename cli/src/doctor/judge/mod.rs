//! From facts to findings, with no network, files or clock. A remedy that has a command in it comes from [`Remedy`].

mod cluster;
mod drives;
mod machines;
mod network;
#[cfg(test)]
mod tests;

use std::fmt::Display;

use capstan_proto::remedy::Remedy;

use super::facts::Facts;

const MAX_NAMED: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Severity {
    /// Something does not work, or data is in danger now.
    Problem,
    /// All works, but a likely fault would cost more than it should.
    Warning,
    /// Something could not be checked.
    Note,
}

impl Severity {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Problem => "problem",
            Self::Warning => "warning",
            Self::Note => "note",
        }
    }
}

#[derive(Debug)]
pub(super) struct Finding {
    pub(super) severity: Severity,
    /// A name for scripts, which `docs/reference/doctor.md` lists.
    pub(super) check: &'static str,
    pub(super) message: String,
    pub(super) remedy: String,
}

#[derive(Default)]
struct Report(Vec<Finding>);

impl Report {
    fn add(&mut self, severity: Severity, check: &'static str, message: impl Into<String>, remedy: impl Display) {
        self.0.push(Finding { severity, check, message: message.into(), remedy: remedy.to_string() });
    }
}

/// The gravest first.
pub(super) fn findings(facts: &Facts) -> Vec<Finding> {
    let mut report = Report::default();
    cluster::judge(facts, &mut report);
    network::judge(facts, &mut report);
    machines::judge(facts, &mut report);
    drives::judge(facts, &mut report);
    report.0.sort_by_key(|finding| finding.severity);
    report.0
}

pub(super) fn no_cluster_file(error: &str) -> Finding {
    let cause = error.split("; start one").next().unwrap_or(error);
    Finding {
        severity: Severity::Problem,
        check: "cluster-file",
        message: format!("There is no usable cluster file: {cause}."),
        remedy: format!(
            "{} If there is one already, name its file with --cluster or CAPSTAN_CLUSTER; each machine and \
             coordinator keeps one in its folder.",
            Remedy::StartCluster
        ),
    }
}

/// A few by name, and a count of the rest.
fn some_of(items: impl IntoIterator<Item: Display>) -> String {
    let mut names: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    if names.len() > MAX_NAMED {
        let rest = names.split_off(MAX_NAMED - 1).len();
        names.push(format!("{rest} more"));
    }
    let last = names.pop().unwrap_or_default();
    if names.is_empty() { last } else { format!("{} and {last}", names.join(", ")) }
}
