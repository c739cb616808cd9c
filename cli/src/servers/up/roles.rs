//! A machine's node, gateway and console.

use std::time::Duration;

use anyhow::Result;
use capstan_client::{Access, Client, Error};
use capstan_gateway::{Console, ConsoleConfig, Gateway, GatewayError};
use capstan_node::{Node, NodeError};
use capstan_proto::v1::Reason;
use capstan_rpc::{cluster_file::ClusterFile, discovery, local::LocalNode};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{
    host::{CONSOLE, GATEWAY, NODE, Site},
    invitation,
    machine::Machine,
};
use crate::servers::{readiness::notify, tier::Tier};

const BUCKET: &str = "media";
const RETRY_PAUSE: Duration = Duration::from_millis(250);
const SEAT_TIMEOUT: Duration = Duration::from_secs(3);
const CONSOLE_RETRY_PAUSE: Duration = Duration::from_secs(5);

impl Machine<'_> {
    /// Serves until `end`, which it cancels if a role fails. Then the gateway stops, and after it the node.
    pub(super) async fn serve(&self, site: &Site, end: &CancellationToken) -> Result<()> {
        let (mut node, mut gateway) = (Tier::new(end.clone()), Tier::new(end.clone()));
        let served = async {
            let local = self.start_node(site, &mut node, end).await?;
            end.run_until_cancelled(self.serve_viewers(site, local, &mut gateway)).await.unwrap_or(Ok(()))
        };
        let served = served.await;
        end.cancel();
        self.is_serving.set(false);
        self.consoles.close();
        let (gateway, ()) = tokio::join!(gateway.stop(), self.consoles.wait());
        let node = node.stop().await;
        self.followers.take();
        served.and(node).and(gateway)
    }

    /// Only a signal cuts an attempt short, since one that is dropped may keep its folders locked for a while.
    async fn start_node(&self, site: &Site, tier: &mut Tier, end: &CancellationToken) -> Result<Option<LocalNode>> {
        if self.up.disks.is_empty() {
            tracing::info!("this machine has no --disk, so it stores no media");
            return Ok(None);
        }
        let mut has_waited = false;
        while !end.is_cancelled() {
            let mut config = self.up.node.config(self.cluster(), self.home.node_dir(), &self.up.disks)?;
            (config.link, config.advertise) = (self.up.link, Some(site.address(NODE)));
            match self.process.start(Node::start(config, site.listen(NODE).await?, tier.stop.clone())).await {
                Ok(Some(node)) => {
                    self.followers.borrow_mut().push(node.coordinators());
                    let local = node.local();
                    tier.watch(node.stopped());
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

    async fn serve_viewers(&self, site: &Site, local: Option<LocalNode>, tier: &mut Tier) -> Result<()> {
        let mut has_waited = false;
        let gateway = loop {
            let mut config = self.up.gateway.config(self.cluster(), self.https.clone());
            config.local_nodes.extend(local.clone());
            config.domain = self.up.bucket_domain.clone().unwrap_or(config.domain);
            (config.link, config.advertise) = (self.up.link, self.url(&self.up.gateway_url, site, GATEWAY));
            match Gateway::start(config, site.listen(GATEWAY).await?, tier.stop.clone()).await {
                Err(GatewayError::Cluster(Error::Unavailable(cause))) => wait(&cause, &mut has_waited).await,
                Err(GatewayError::Cluster(Error::Unauthenticated(cause))) if discovery::is_other_cluster(&cause) => {
                    let cause =
                        format!("{cause}; if it was rotated, give this machine a new invitation from `capstan invite`");
                    // Another cluster may have been given a coordinator's old address, and this one may yet be announced.
                    anyhow::ensure!(discovery::is_enabled(), "{cause}");
                    wait(&cause, &mut has_waited).await;
                }
                outcome => break outcome?,
            }
        };
        let url = gateway.url().to_owned();
        self.followers.borrow_mut().push(gateway.coordinators());
        tier.watch(gateway.stopped());
        if self.home.coordinator_dir().exists() {
            // Whoever waits for `ready` may use the command line's file next, and the coordinator puts that right.
            let _ = timeout(SEAT_TIMEOUT, self.admin.subscribe().wait_for(Option::is_some)).await;
        }
        self.finish_founding().await?;
        self.is_serving.set(true);
        self.process.ready(&url);

        let mut seat = self.admin.subscribe();
        loop {
            let admin = seat.borrow_and_update().clone();
            tokio::select! {
                _ = seat.changed() => {}
                error = self.serve_console(site, &url, admin) => {
                    tracing::error!("{error:#}; trying again");
                    sleep(CONSOLE_RETRY_PAUSE).await;
                }
            }
        }
    }

    /// The console needs the cluster's secret, so it runs only beside a coordinator. It stops when this is dropped.
    async fn serve_console(&self, site: &Site, gateway_url: &str, admin: Option<ClusterFile>) -> anyhow::Error {
        let Some(admin) = admin else { return std::future::pending().await };
        let mut config = ConsoleConfig::new(admin, gateway_url);
        (config.https, config.advertise) = (self.https.clone(), self.url(&self.up.console_url, site, CONSOLE));
        let stop = CancellationToken::new();
        let _stop_on_drop = stop.clone().drop_guard();
        let serve = async {
            let console = Console::start(config, site.listen(CONSOLE).await?, stop).await?;
            tracing::info!("the console is at {0}; `capstan console --url {0}` signs you in", console.url());
            anyhow::Ok(self.consoles.spawn(console.stopped()).await??)
        };
        serve.await.err().unwrap_or_else(|| anyhow::anyhow!("the console has stopped"))
    }

    /// Comes last, so that nobody is invited to a cluster whose first machine does not start.
    async fn finish_founding(&self) -> Result<()> {
        if !self.home.memory().founding {
            return Ok(());
        }
        let seated = self.admin.subscribe().wait_for(Option::is_some).await?.clone();
        let admin = seated.expect("it was awaited");
        let client = Client::connect_as(&admin, None).await?;
        match client.create_bucket(BUCKET, Access::Public).await {
            Ok(_) | Err(Error::BucketExists(_)) => client.close().await,
            Err(error) => return Err(error.into()),
        }
        invitation::print(&admin, self.up.no_invite).await?;
        self.home.record(|memory| memory.founding = false)
    }

    /// With a certificate and no host given, the role goes by the name in the certificate.
    fn url(&self, given: &Option<String>, site: &Site, role: u16) -> Option<String> {
        given.clone().or_else(|| (site.is_given || self.https.is_none()).then(|| site.address(role)))
    }
}

async fn wait(cause: &str, has_waited: &mut bool) {
    if !std::mem::replace(has_waited, true) {
        tracing::warn!("waiting for the cluster, which --peer can point to if it has moved: {cause}");
        // Or systemd would give up on the first machine to boot, which the second needs.
        notify("READY=1");
    }
    sleep(RETRY_PAUSE).await;
}
