//! `capstan doctor`. `survey` gathers the facts, and `judge` makes findings of them. `docs/reference/doctor.md` lists those.

mod facts;
mod judge;
mod survey;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::{Value, json};

use self::{
    facts::{Facts, Patient},
    judge::{Finding, Severity},
};
use crate::{
    cluster::Locator,
    exit::Stop,
    output::{self, Format, counted},
    servers::raise_open_files_limit,
};

/// Examine every member for the usual troubles, and say how to mend each
#[derive(Args)]
#[command(after_help = "Exits with 0 if all is well, 1 if it finds a problem, and 8 if it has only warnings.")]
pub(crate) struct Doctor {
    #[command(flatten)]
    format: Format,
}

impl Doctor {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        raise_open_files_limit();
        let (patients, findings) = match cluster.load() {
            Ok(file) => {
                let facts: Facts = survey::gather(&file, cluster.path()).await;
                let findings = judge::findings(&facts);
                (facts.patients, findings)
            }
            Err(error) => (Vec::new(), vec![judge::no_cluster_file(&error.to_string())]),
        };
        let count = |severity| findings.iter().filter(|finding| finding.severity == severity).count() as u64;
        let (problems, warnings) = (count(Severity::Problem), count(Severity::Warning));
        let json = json!({
            "problems": problems,
            "warnings": warnings,
            "findings": findings.iter().map(finding_json).collect::<Value>(),
            "members": patients.iter().map(patient_json).collect::<Value>(),
        });
        let mut text = to_text(&findings);
        text.push(format!(
            "{} of {} answered: {}, {}.",
            patients.iter().filter(|patient| patient.visit.is_ok()).count(),
            counted(patients.len() as u64, "member"),
            counted(problems, "problem"),
            counted(warnings, "warning")
        ));
        // The verdict stands even if nobody reads to the end.
        let printed = self.format.print(json, text);
        match (problems, warnings) {
            (0, 0) => printed,
            (0, _) => Err(Stop::Warned.into()),
            _ => bail!("found {}", counted(problems, "problem")),
        }
    }
}

/// Findings with one remedy stand together above it.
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

fn patient_json(patient: &Patient) -> Value {
    let (examination, version) = (patient.examination(), patient.version.as_ref());
    json!({
        "role": patient.kind.name(),
        "id": (patient.id != 0).then(|| output::hex(patient.id)),
        "name": patient.label().name(),
        "address": patient.address,
        "answered": patient.visit.is_ok(),
        "host": examination.map(|it| &it.host_name).filter(|name| !name.is_empty()),
        "release": version.map(|version| &version.release),
        "protocol": version.map(|version| version.protocol),
        "clock_ahead_seconds": patient.clock().map(|clock| clock.ahead_ms as f64 / 1000.0),
        "open_files_limit": (patient.open_files_limit > 0).then_some(patient.open_files_limit),
    })
}
