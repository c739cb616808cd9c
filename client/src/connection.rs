//! The state that all clones of a client share: its connections to the coordinators and nodes, and its session.
//!
//! Reads and uploads hold a [`Connection`], and know nothing of the public `Client` that wraps it.

use std::{sync::Arc, time::Duration};

use capstan_proto::{
    limits::MIB,
    v1::{self, catalogue_client::CatalogueClient, cluster_client::ClusterClient},
};
use capstan_rpc::{
    cluster_file::ClusterFile,
    enrolment,
    leader::{Coordinators, Survey},
    local::LocalNode,
    rotation,
    transport::{Channel, Credentials},
};
use futures::{future::BoxFuture, future::join};
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Error, Result, leader::TIMEOUT, map::MapCache, meters, nodes::Nodes, permits::Permits, read::ReadCache,
    reporter::Reporter, router::Router, session::Session,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// The memory that all of a client's readers together may borrow, to read further ahead than their own allowance.
const SPARE_BUFFER_BYTES: u32 = 256 * MIB;
/// How many blocks are decoded at once for each class of reader with no lease. Each holds its group meanwhile.
const UNLEASED_DECODINGS: usize = 8;

/// What a gateway adds to a connection. Other programs use the default.
#[derive(Default)]
pub struct Settings {
    /// The gateway's URL and capacity, which the leader needs to admit its viewers.
    pub outlet: Option<v1::Outlet>,
    /// A cache through which every read passes.
    pub cache: Option<Arc<dyn ReadCache>>,
    /// Nodes in this process, which are read by a function call.
    pub local_nodes: Vec<LocalNode>,
}

/// A connection to one cluster.
pub struct Connection {
    /// Finds the leader, and follows it through elections.
    pub coordinators: Coordinators,
    /// The leases and open versions that this process holds.
    pub session: Arc<Session>,
    pub(crate) file: Arc<ClusterFile>,
    pub(crate) nodes: Nodes,
    pub(crate) router: Router,
    pub(crate) reporter: Reporter,
    pub(crate) maps: MapCache,
    pub(crate) permits: Permits,
    pub(crate) cache: Option<Arc<dyn ReadCache>>,
    pub(crate) spare_buffer: Arc<Semaphore>,
    /// Turns to decode a block, for readers with no lease. Small reads must not wait behind downloads.
    pub(crate) bulk_decodings: Semaphore,
    pub(crate) prompt_decodings: Semaphore,
    _renewal: AbortOnDropHandle<()>,
    _rotation: AbortOnDropHandle<((), ())>,
}

impl Connection {
    /// Connects, and starts the background tasks. If the settings have an outlet, the leader knows it on return.
    pub(crate) fn open(file: &ClusterFile, settings: Settings) -> BoxFuture<'_, Result<Arc<Self>>> {
        Box::pin(Self::connect(file, settings))
    }

    async fn connect(file: &ClusterFile, settings: Settings) -> Result<Arc<Self>> {
        let Settings { outlet, cache, local_nodes } = settings;
        let coordinators = Coordinators::new(file).map_err(Error::from_failure)?;
        // If no coordinator answers, the secret may have been rotated or the coordinators may have moved. When neither
        // explains it, one more call finds the error to report.
        if coordinators.survey().await == Survey::NoAnswer
            && !coordinators.catch_up().await
            && !coordinators.are_announced().await
        {
            let ask = |channel| async { ClusterClient::new(channel).list_members(v1::ListMembersRequest {}).await };
            coordinators.call(CONNECT_TIMEOUT, ask).await.map_err(|failure| match Error::from_failure(failure) {
                Error::Unavailable(cause) => Error::Unavailable(format!("{cause}; is the cluster running?")),
                error => error,
            })?;
        }
        // A task below renews the certificate too, but a short command may be over before that task has run.
        enrolment::renew_if_due(&file.secret, &coordinators).await;
        meters::describe();
        let has_outlet = outlet.is_some();
        let session = Session::start(coordinators.clone(), outlet);
        if has_outlet {
            session.renew(TIMEOUT).await.map_err(Error::from_failure)?;
        }
        let permits = Permits::default();
        let renewal = enrolment::keep_fresh(file.secret.clone(), coordinators.clone());
        let rotation = join(
            rotation::follow(file.secret.clone(), coordinators.clone()),
            permits.clone().keep_valid(file.secret.clone(), coordinators.clone()),
        );
        Ok(Arc::new(Self {
            file: Arc::new(file.clone()),
            permits,
            cache,
            reporter: Reporter::start(coordinators.clone(), session.id()),
            session,
            nodes: Nodes::new(Credentials::new(file), local_nodes),
            router: Router::start(coordinators.clone()),
            maps: MapCache::default(),
            spare_buffer: Arc::new(Semaphore::new(SPARE_BUFFER_BYTES as usize)),
            bulk_decodings: Semaphore::new(UNLEASED_DECODINGS),
            prompt_decodings: Semaphore::new(UNLEASED_DECODINGS),
            _renewal: AbortOnDropHandle::new(tokio::spawn(renewal)),
            _rotation: AbortOnDropHandle::new(tokio::spawn(rotation)),
            coordinators,
        }))
    }

    /// Calls the leader's catalogue service.
    pub async fn catalogue<T, F>(&self, time_limit: Duration, call: impl Fn(CatalogueClient<Channel>) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.leader(time_limit, move |channel| call(CatalogueClient::new(channel))).await
    }

    /// Makes any call at the leader. `call` may run more than once, for example after an election.
    pub async fn leader<T, F>(&self, time_limit: Duration, call: impl Fn(Channel) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.coordinators.call(time_limit, call).await.map_err(Error::from_failure)
    }
}
