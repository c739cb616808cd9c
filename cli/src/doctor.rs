//! `capstan doctor` prints what the library's examination finds.

use anyhow::{Result, bail};
use capstan_client::admin::{self, ExaminedMember, Severity};
use capstan_proto::remedy::Remedy;
use clap::Args;
use serde_json::{Value, json};

use crate::{
    cluster::Locator,
    exit::Stop,
    output::{self, Format, counted},
    servers::raise_open_files_limit,
};

/// Examine every member for the usual troubles, and say how to fix each
#[derive(Args)]
#[command(after_help = "Exits with 0 if all is well, 1 if it finds a problem, and 8 if it has only warnings.")]
pub(crate) struct Doctor {
    #[command(flatten)]
    format: Format,
}

impl Doctor {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        raise_open_files_limit();
        let examined = async { anyhow::Ok(admin::doctor(cluster.existing_path()?).await?) };
        let (servers, findings) = match examined.await {
            Ok(diagnosis) => (diagnosis.members, diagnosis.findings.into_iter().map(Finding::from).collect()),
            Err(error) => (Vec::new(), vec![no_cluster_file(&error.to_string())]),
        };
        let count = |severity| findings.iter().filter(|finding| finding.severity == severity).count() as u64;
        let (problems, warnings) = (count(Severity::Problem), count(Severity::Warning));
        let json = json!({
            "problems": problems,
            "warnings": warnings,
            "findings": findings.iter().map(finding_json).collect::<Value>(),
            "members": servers.iter().map(server_json).collect::<Value>(),
        });
        let mut text = to_text(&findings);
        text.push(format!(
            "{} of {} answered: {}, {}.",
            servers.iter().filter(|server| server.answered).count(),
            counted(servers.len() as u64, "member"),
            counted(problems, "problem"),
            counted(warnings, "warning")
        ));
        // The exit code reports the findings even if the output was closed early.
        let printed = self.format.print(json, text);
        match (problems, warnings) {
            (0, 0) => printed,
            (0, _) => Err(Stop::Warned.into()),
            _ => bail!("found {}", counted(problems, "problem")),
        }
    }
}

/// A finding of the library's, or the command's own that there is nothing to examine.
struct Finding {
    severity: Severity,
    check: &'static str,
    message: String,
    remedy: String,
}

impl From<admin::Finding> for Finding {
    fn from(admin::Finding { severity, check, message, remedy, .. }: admin::Finding) -> Self {
        Self { severity, check, message, remedy }
    }
}

fn no_cluster_file(error: &str) -> Finding {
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

/// Prints neighbouring findings that share a remedy together, with the remedy once below them.
fn to_text(findings: &[Finding]) -> Vec<String> {
    let mut lines = Vec::new();
    for group in findings.chunk_by(|one, next| one.remedy == next.remedy) {
        lines.extend(group.iter().map(|finding| format!("{}: {}", finding.severity.name(), finding.message)));
        lines.extend([format!("  mend: {}", group[0].remedy), String::new()]);
    }
    lines
}

fn finding_json(Finding { severity, check, message, remedy }: &Finding) -> Value {
    json!({ "severity": severity.name(), "check": check, "message": message, "remedy": remedy })
}

fn server_json(server: &ExaminedMember) -> Value {
    let version = server.version.as_ref();
    json!({
        "role": server.role,
        "id": server.id.map(output::hex),
        "name": server.name,
        "address": server.address,
        "answered": server.answered,
        "host": server.host,
        "release": version.map(|version| &version.release),
        "protocol": version.map(|version| version.protocol),
        "clock_ahead_seconds": server.clock_ahead_ms.map(|ms| ms as f64 / 1000.0),
        "open_files_limit": server.open_files_limit,
    })
}
