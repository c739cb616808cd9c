//! The [`Admin`] handle, and how its calls reach the leader. The other files of this module add its operations.

use std::{fmt, path::Path, sync::Arc, time::Duration};

use capstan_rpc::{
    cluster_file::{ClusterFile, Secret},
    enrolment,
    leader::Coordinators,
    transport::{Channel, Credentials},
};
use tokio::sync::OnceCell;
use tonic::{Response, Status};

use crate::{Client, Error, Result, leader::to_error, tasks::blocking};

/// Long enough for an election.
pub(super) const SHORT_TIMEOUT: Duration = Duration::from_secs(4);
/// For calls that the leader may itself hold for a few seconds.
pub(super) const TIMEOUT: Duration = Duration::from_secs(8);

/// Administers one cluster. Clones are cheap and share their connections.
///
/// Most operations need the administrator's cluster file, and fail with [`Error::Forbidden`] without it. A call follows
/// the leader through elections, and fails with [`Error::Unavailable`] if there is none for several seconds.
#[derive(Clone)]
pub struct Admin {
    pub(super) file: Arc<ClusterFile>,
    pub(super) coordinators: Coordinators,
    renewal: Arc<OnceCell<()>>,
    /// The client's background tasks renew the credentials and follow rotations of the secret.
    _client: Option<Client>,
}

impl Client {
    /// Administers the cluster with this client's credentials and connections.
    pub fn admin(&self) -> Admin {
        let (file, coordinators) = (self.connection.file.clone(), self.connection.coordinators.clone());
        Admin { file, coordinators, renewal: Arc::new(OnceCell::new_with(Some(()))), _client: Some(self.clone()) }
    }
}

impl Admin {
    /// Reads a cluster file, and contacts the cluster only when the first operation is called.
    ///
    /// This suits short programs. One that runs for days should use [`Client::admin`], which keeps its credentials
    /// renewed in the background.
    pub async fn open(cluster_file: impl AsRef<Path>) -> Result<Self> {
        let path = cluster_file.as_ref().to_owned();
        Self::new(blocking(move || ClusterFile::load(&path)).await.map_err(file_error)?)
    }

    pub(super) fn new(file: ClusterFile) -> Result<Self> {
        let coordinators = Coordinators::new(&file).map_err(to_error)?;
        Ok(Self { file: Arc::new(file), coordinators, renewal: Arc::default(), _client: None })
    }

    /// Makes a call at the leader. Before the first call it renews credentials that are due.
    pub(super) async fn at_leader<T, F>(&self, time_limit: Duration, rpc: impl FnMut(Channel) -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.renew_once().await;
        self.coordinators.call(time_limit, rpc).await.map_err(to_error)
    }

    async fn renew_once(&self) {
        self.renewal.get_or_init(|| enrolment::renew_if_due(&self.file.secret, &self.coordinators)).await;
    }

    /// A channel straight to one node or coordinator.
    pub(super) fn channel(&self, address: &str) -> Result<Channel> {
        Credentials::new(&self.file).channel(address).map_err(to_error)
    }

    /// The cluster's secret. `action` says what needs it, for the error if the file holds only issued credentials.
    pub(super) fn secret(&self, action: &str) -> Result<&Secret> {
        let (secret, role) = (&self.file.secret, self.file.secret.holder().role.name());
        let refusal = || format!("{action} takes the administrator's cluster file, and this is a {role}'s");
        secret.root().map(|_| secret).ok_or_else(|| Error::Forbidden(refusal()))
    }
}

impl fmt::Debug for Admin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admin").finish_non_exhaustive()
    }
}

/// `call!(admin, ServiceClient.method(request))` makes one call at the leader, with a copy of the request for each
/// attempt. A time limit may follow, and after that a function that adjusts the outcome of each attempt.
macro_rules! call {
    ($admin:expr, $client:ident.$method:ident($request:expr)) => {
        call!($admin, $client.$method($request), $crate::admin::connection::TIMEOUT)
    };
    ($admin:expr, $client:ident.$method:ident($request:expr), $time_limit:expr) => {
        call!($admin, $client.$method($request), $time_limit, std::convert::identity)
    };
    ($admin:expr, $client:ident.$method:ident($request:expr), $time_limit:expr, $adjust:expr) => {{
        let request = $request;
        $admin.at_leader($time_limit, move |channel| {
            let request = Clone::clone(&request);
            async move { $adjust($client::new(channel).$method(request).await) }
        })
    }};
}

pub(super) use call;

pub(super) fn file_error(error: impl fmt::Display) -> Error {
    Error::ClusterFile(error.to_string())
}
