//! Finds the cluster, and calls it.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Result, anyhow, ensure};
use capstan_client::{BitRate, Client};
use capstan_proto::{
    failure::Failure,
    v1::{
        GetStatusRequest, GetStatusResponse, Reason, cluster_client::ClusterClient,
        maintenance_client::MaintenanceClient,
    },
};
use capstan_rpc::{
    cluster_file::{self, ClusterFile, Secret},
    enrolment,
    leader::Coordinators,
    transport::Channel,
};
use tokio::sync::OnceCell;

use crate::exit::Stop;

/// Long enough for an election.
const TIMEOUT: Duration = Duration::from_secs(4);
/// For calls that themselves wait for a moment.
const LONG_TIMEOUT: Duration = Duration::from_secs(8);
const HOW_TO_FIND: &str =
    "start one with `capstan up` or `capstan dev`, or name its cluster file with --cluster or CAPSTAN_CLUSTER";

/// The `--cluster` option and its fallbacks.
pub(crate) struct Locator {
    given: Option<PathBuf>,
}

impl Locator {
    pub(crate) fn new(given: Option<PathBuf>) -> Self {
        Self { given }
    }

    pub(crate) fn given(&self) -> Option<&Path> {
        self.given.as_deref()
    }

    pub(crate) fn path(&self) -> Option<PathBuf> {
        self.given.clone().or_else(cluster_file::default_path)
    }

    pub(crate) fn load(&self) -> Result<ClusterFile> {
        let path = self.path().ok_or_else(|| Stop::Unavailable(format!("found no cluster; {HOW_TO_FIND}")))?;
        if path.try_exists().is_ok_and(|exists| !exists) {
            return Err(Stop::Unavailable(format!("found no cluster, as there is no {path:?}; {HOW_TO_FIND}")).into());
        }
        if path.is_dir() {
            return Err(Stop::usage(format!("{path:?} is a folder; name the {} in it", cluster_file::FILE_NAME)));
        }
        Ok(ClusterFile::load(&path)?)
    }

    /// For what is done with the cluster's secret itself.
    pub(crate) fn admin(&self, deed: &str) -> Result<ClusterFile> {
        let file = self.load()?;
        let role = file.secret.holder().role.name();
        ensure!(file.secret.root().is_some(), "{deed} takes the administrator's cluster file, and this is a {role}'s");
        Ok(file)
    }

    pub(crate) async fn client(&self) -> Result<Client> {
        Ok(Client::connect_as(&self.load()?, None).await?)
    }

    pub(crate) fn operator(&self) -> Result<Operator> {
        Operator::new(&self.load()?)
    }
}

/// Calls the leader.
pub(crate) struct Operator {
    coordinators: Coordinators,
    secret: Secret,
    renewal: OnceCell<()>,
}

impl Operator {
    pub(crate) fn new(file: &ClusterFile) -> Result<Self> {
        Ok(Self { coordinators: Coordinators::new(file)?, secret: file.secret.clone(), renewal: OnceCell::new() })
    }

    /// Before the first call, renews credentials that are due.
    async fn coordinators(&self) -> &Coordinators {
        self.renewal.get_or_init(|| enrolment::renew_if_due(&self.secret, &self.coordinators)).await;
        &self.coordinators
    }

    pub(crate) async fn call<T, F>(&self, rpc: impl Fn(ClusterClient<Channel>) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.coordinators().await.call(TIMEOUT, |channel| rpc(ClusterClient::new(channel))).await.map_err(explain)
    }

    pub(crate) async fn maintain<T, F>(&self, rpc: impl Fn(MaintenanceClient<Channel>) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.call_patiently(MaintenanceClient::new, rpc).await
    }

    pub(crate) async fn call_patiently<C, T, F>(&self, client: fn(Channel) -> C, rpc: impl Fn(C) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.coordinators().await.call(LONG_TIMEOUT, |channel| rpc(client(channel))).await.map_err(explain)
    }

    /// Makes the leader, if there is one, the first to be asked.
    pub(crate) async fn find_leader(&self) {
        self.coordinators.survey().await;
    }

    pub(crate) async fn status(&self, rate: Option<BitRate>) -> Result<GetStatusResponse> {
        let request = GetStatusRequest { bits_per_second: rate.map_or(0, BitRate::bits_per_second) };
        self.call(|mut rpc| async move { rpc.get_status(request).await }).await
    }
}

/// For a call that release 0.1.0 lacks, and that there is no use in repeating.
pub(crate) fn unless_too_old<T>(outcome: Result<T, tonic::Status>) -> Result<T, tonic::Status> {
    let complaint =
        "this takes Capstan 0.1.1 on every member, and a coordinator runs 0.1.0; `capstan status` says which";
    outcome.map_err(|status| match status.code() {
        tonic::Code::Unimplemented => Failure::new(Reason::Incompatible, complaint).into(),
        _ => status,
    })
}

fn explain(failure: Failure) -> anyhow::Error {
    match failure.reason {
        Reason::NoSuchBucket | Reason::NoSuchObject => Stop::NotFound(failure.message).into(),
        Reason::Unauthenticated => anyhow!(capstan_client::Error::Unauthenticated(failure.message)),
        _ => failure.into(),
    }
}
