//! `capstan doctor`. `gather` collects facts from every server, and `checks` turns them into findings.
//! `docs/reference/doctor.md` lists the findings.

mod checks;
mod facts;
mod gather;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::{Value, json};

use self::{
    checks::{Finding, Severity},
    facts::{Facts, Server},
};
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
        let (servers, findings) = match cluster.load() {
            Ok(file) => {
                let facts: Facts = gather::facts(&file, cluster.path()).await;
                let findings = checks::findings(&facts);
                (facts.servers, findings)
            }
            Err(error) => (Vec::new(), vec![checks::no_cluster_file(&error.to_string())]),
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
            servers.iter().filter(|server| server.answer.is_ok()).count(),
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

fn server_json(server: &Server) -> Value {
    let (examination, version) = (server.examination(), server.version.as_ref());
    json!({
        "role": server.kind.name(),
        "id": (server.id != 0).then(|| output::hex(server.id)),
        "name": server.label().name(),
        "address": server.address,
        "answered": server.answer.is_ok(),
        "host": examination.map(|it| &it.host_name).filter(|name| !name.is_empty()),
        "release": version.map(|version| &version.release),
        "protocol": version.map(|version| version.protocol),
        "clock_ahead_seconds": server.clock().map(|clock| clock.ahead_ms as f64 / 1000.0),
        "open_files_limit": (server.open_files_limit > 0).then_some(server.open_files_limit),
    })
}
