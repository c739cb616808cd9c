//! Runs a machine's node, gateway and console, each of which waits for the cluster if it cannot be reached yet.

use std::time::Duration;

use anyhow::Result;
use capstan_client::{Client, Error};
use capstan_gateway::{Console, ConsoleConfig, Gateway, GatewayError};
use capstan_node::{Node, NodeError};
use capstan_proto::v1::Reason;
use capstan_rpc::{cluster_file::ClusterFile, discovery, local::LocalNode};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{
    host::{CONSOLE, Endpoints, GATEWAY, NODE},
    invitation,
    machine::Machine,
};
use crate::servers::{readiness::notify, role_group::RoleGroup, startup::create_public_bucket};

const RETRY_PAUSE: Duration = Duration::from_millis(250);
const COORDINATOR_TIMEOUT: Duration = Duration::from_secs(3);
const CONSOLE_RETRY_PAUSE: Duration = Duration::from_secs(5);

impl Machine<'_> {
    /// Serves until `end` is cancelled, which also happens if a role fails. The gateway then stops before the node.
    pub(super) async fn serve(&self, endpoints: &Endpoints, end: &CancellationToken) -> Result<()> {
        let (mut node, mut gateway) = (RoleGroup::new(end.clone()), RoleGroup::new(end.clone()));
        let served = async {
            let local = self.start_node(endpoints, &mut node, end).await?;
            end.run_until_cancelled(self.serve_viewers(endpoints, local, &mut gateway)).await.unwrap_or(Ok(()))
        };
        let served = served.await;
        end.cancel();
        self.is_serving.set(false);
        self.consoles.close();
        let (gateway, ()) = tokio::join!(gateway.stop(), self.consoles.wait());
        let node = node.stop().await;
        self.role_clients.take();
        served.and(node).and(gateway)
    }

    /// Starts the node, if the machine has disks. Only a signal interrupts an attempt, because an abandoned attempt may
    /// keep the node's folders locked for a while.
    async fn start_node(
        &self,
        endpoints: &Endpoints,
        group: &mut RoleGroup,
        end: &CancellationToken,
    ) -> Result<Option<LocalNode>> {
        if self.up.disks.is_empty() {
            tracing::info!("this machine has no --disk, so it stores no media");
            return Ok(None);
        }
        let mut has_waited = false;
        while !end.is_cancelled() {
            let mut config = self.up.node.config(self.cluster(), self.folder.node_dir(), &self.up.disks)?;
            (config.link, config.advertise) = (self.up.link, Some(endpoints.address(NODE)));
            match self.process.start(Node::start(config, endpoints.listen(NODE).await?, group.stop.clone())).await {
                Ok(Some(node)) => {
                    self.role_clients.borrow_mut().push(node.coordinators());
                    let local = node.local();
                    group.watch(node.stopped());
                    return Ok(Some(local));
                }
                Ok(None) => break,
                Err(NodeError::Join(failure)) if failure.reason == Reason::Unavailable => {
                    wait(&failure.message, &mut has_waited).await;
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(None)
    }

    /// Starts the gateway and announces readiness. It then runs the console whenever a coordinator runs here, and
    /// returns only on an error.
    async fn serve_viewers(
        &self,
        endpoints: &Endpoints,
        local: Option<LocalNode>,
        group: &mut RoleGroup,
    ) -> Result<()> {
        let mut has_waited = false;
        let gateway = loop {
            let mut config = self.up.gateway.config(self.cluster(), self.https.clone());
            config.local_nodes.extend(local.clone());
            config.domain = self.up.bucket_domain.clone().unwrap_or(config.domain);
            (config.link, config.advertise) = (self.up.link, self.url(&self.up.gateway_url, endpoints, GATEWAY));
            match Gateway::start(config, endpoints.listen(GATEWAY).await?, group.stop.clone()).await {
                Err(GatewayError::Cluster(Error::Unavailable(cause))) => wait(&cause, &mut has_waited).await,
                Err(GatewayError::Cluster(Error::Unauthenticated(cause))) if discovery::is_other_cluster(&cause) => {
                    let cause =
                        format!("{cause}; if it was rotated, give this machine a new invitation from `capstan invite`");
                    // Another cluster may have taken a coordinator's old address, and mDNS may yet find the right
                    // cluster.
                    anyhow::ensure!(discovery::is_enabled(), "{cause}");
                    wait(&cause, &mut has_waited).await;
                }
                outcome => break outcome?,
            }
        };
        let url = gateway.url().to_owned();
        self.role_clients.borrow_mut().push(gateway.coordinators());
        group.watch(gateway.stopped());
        if self.folder.coordinator_dir().exists() {
            // Whoever waits for `ready` may use the published cluster file next, and that file is brought up to date
            // when the coordinator starts.
            let _ = timeout(COORDINATOR_TIMEOUT, self.admin.subscribe().wait_for(Option::is_some)).await;
        }
        self.finish_founding().await?;
        self.is_serving.set(true);
        self.process.ready(&url);

        let mut admin_changes = self.admin.subscribe();
        loop {
            let admin = admin_changes.borrow_and_update().clone();
            tokio::select! {
                _ = admin_changes.changed() => {}
                error = self.serve_console(endpoints, &url, admin) => {
                    tracing::error!("{error:#}; trying again");
                    sleep(CONSOLE_RETRY_PAUSE).await;
                }
            }
        }
    }

    /// Runs the console until this future is dropped. The console needs the cluster's secret, so it runs only beside a
    /// coordinator.
    async fn serve_console(
        &self,
        endpoints: &Endpoints,
        gateway_url: &str,
        admin: Option<ClusterFile>,
    ) -> anyhow::Error {
        let Some(admin) = admin else { return std::future::pending().await };
        let mut config = ConsoleConfig::new(admin, gateway_url);
        (config.https, config.advertise) = (self.https.clone(), self.url(&self.up.console_url, endpoints, CONSOLE));
        let stop = CancellationToken::new();
        let _stop_on_drop = stop.clone().drop_guard();
        let serve = async {
            let console = Console::start(config, endpoints.listen(CONSOLE).await?, stop).await?;
            tracing::info!("the console is at {0}; `capstan console --url {0}` signs you in", console.url());
            anyhow::Ok(self.consoles.spawn(console.stopped()).await??)
        };
        serve.await.err().unwrap_or_else(|| anyhow::anyhow!("the console has stopped"))
    }

    /// Creates the bucket and the first invitation of a new cluster. This comes last, so that nobody is invited to a
    /// cluster whose first machine fails to start.
    async fn finish_founding(&self) -> Result<()> {
        if !self.folder.state().founding {
            return Ok(());
        }
        let admin = self.admin.subscribe().wait_for(Option::is_some).await?.clone().expect("it was awaited");
        let client = Client::connect_as(&admin, None).await?;
        create_public_bucket(&client).await?;
        client.close().await;
        invitation::print(&admin, self.up.no_invite).await?;
        self.folder.save(|state| state.founding = false)
    }

    /// The address that a role advertises. With a certificate and no host given it is `None`, and the role uses the
    /// name in the certificate.
    fn url(&self, given: &Option<String>, endpoints: &Endpoints, role: u16) -> Option<String> {
        given.clone().or_else(|| (endpoints.is_given || self.https.is_none()).then(|| endpoints.address(role)))
    }
}

/// Pauses before another attempt to reach the cluster, and explains the wait the first time.
async fn wait(cause: &str, has_waited: &mut bool) {
    if !std::mem::replace(has_waited, true) {
        tracing::warn!("waiting for the cluster, which --peer can point to if it has moved: {cause}");
        // Otherwise systemd would time out the first machine to boot, which the second needs for a quorum.
        notify("READY=1");
    }
    sleep(RETRY_PAUSE).await;
}
