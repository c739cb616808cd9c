//! Examines every member of a cluster for the usual troubles. `gather` collects facts from the servers, and `checks`
//! turns them into findings. `docs/reference/doctor.md` lists the findings.

mod checks;
mod facts;
mod gather;

use std::path::Path;

use capstan_rpc::cluster_file::ClusterFile;

pub use self::checks::{Finding, Severity};
use self::facts::Server;
use super::{connection::file_error, reports::Version};
use crate::{Result, tasks::blocking};

/// What [`doctor`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Diagnosis {
    /// The most severe come first.
    pub findings: Vec<Finding>,
    /// Coordinators, then nodes, then gateways.
    pub members: Vec<ExaminedMember>,
}

/// A server that [`doctor`] asked about itself.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ExaminedMember {
    /// `coordinator`, `node` or `gateway`.
    pub role: &'static str,
    /// A gateway has none, nor has a coordinator that is known only from the cluster file.
    pub id: Option<u64>,
    /// The name of its machine.
    pub name: Option<String>,
    /// `HOST:PORT`, or for a gateway its URL.
    pub address: String,
    /// Whether it answered.
    pub answered: bool,
    /// The host name that it gave.
    pub host: Option<String>,
    /// Its release.
    pub version: Option<Version>,
    /// How far its clock is ahead of this machine's.
    pub clock_ahead_ms: Option<i64>,
    /// The most files that it may open, if there is a limit and it is known.
    pub open_files_limit: Option<u64>,
}

/// Examines the cluster that a cluster file names, and the file itself. It needs no leader, and takes a few seconds at
/// most. Only a file that cannot be read is an error; all else is a finding.
pub async fn doctor(cluster_file: impl AsRef<Path>) -> Result<Diagnosis> {
    let (path, to_load) = (cluster_file.as_ref().to_owned(), cluster_file.as_ref().to_owned());
    let file = blocking(move || ClusterFile::load(&to_load)).await.map_err(file_error)?;
    let facts = gather::facts(&file, path).await;
    Ok(Diagnosis { findings: checks::findings(&facts), members: facts.servers.iter().map(examined).collect() })
}

fn examined(server: &Server) -> ExaminedMember {
    ExaminedMember {
        role: server.kind.name(),
        id: Some(server.id).filter(|&id| id != 0),
        name: server.label().name().map(str::to_owned),
        address: server.address.clone(),
        answered: server.answer.is_ok(),
        host: server.examination().map(|it| it.host_name.clone()).filter(|name| !name.is_empty()),
        version: server.version.clone(),
        clock_ahead_ms: server.clock().map(|clock| clock.ahead_ms),
        open_files_limit: Some(server.open_files_limit).filter(|&limit| limit > 0),
    }
}
