//! `capstan gateway`, which runs a gateway and optionally the console, and the gateway options that `capstan up` and
//! `capstan dev` also take.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::Result;
use capstan_gateway::{Console, ConsoleConfig, GatewayConfig, Https, Network};
use capstan_proto::units::{BitRate, UnitError, parse_bytes, parse_duration};
use capstan_rpc::cluster_file::ClusterFile;
use clap::Args;

use super::{
    https::HttpsOptions,
    listen::listen,
    process::{Process, ProcessOptions},
};
use crate::{cluster::Locator, output, values};

/// Run a gateway, which serves http://ADDR/BUCKET/KEY
#[derive(Args)]
#[command(after_help = "Example:\n  capstan gateway --cluster cluster.toml --listen 0.0.0.0:7400 --memory 8GiB")]
pub(crate) struct Gateway {
    /// HOST:PORT to listen on; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7400", value_parser = values::address)]
    listen: String,
    /// HOST:PORT or URL at which viewers reach it, for `capstan url` [default: the address it listens on]
    #[arg(long, value_name = "ADDR")]
    advertise: Option<String>,
    /// The speed of the link to the viewers, such as 10Gbps [default: what the hardware states, or else 1Gbps]
    #[arg(long, value_name = "RATE")]
    link: Option<BitRate>,
    /// Also serve each bucket at BUCKET.NAME, as S3's virtual-host style asks [default: localhost]
    #[arg(long, value_name = "NAME")]
    domain: Option<String>,
    /// Serve the web console at this HOST:PORT; `capstan console` prints a link that signs you in
    #[arg(long, value_name = "ADDR", value_parser = values::address)]
    console: Option<String>,
    /// URL or HOST:PORT at which operators reach the console, if by a name that is not in --console
    #[arg(long, value_name = "URL", requires = "console")]
    console_url: Option<String>,
    #[command(flatten)]
    options: GatewayOptions,
    #[command(flatten)]
    process: ProcessOptions,
}

/// The options that `capstan gateway` and `capstan up` share.
#[derive(Args)]
pub(super) struct GatewayOptions {
    /// The total for streams' buffers, two blocks each; streams past it are refused [default: 2GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    memory: Option<u64>,
    #[command(flatten)]
    cache: CacheOption,
    /// How long streams and downloads go on after SIGTERM, before their players are sent elsewhere [default: 5s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    stop_grace: Option<Duration>,
    /// How long a viewer who has paused or gone away keeps its place [default: 2m]
    #[arg(long, value_name = "TIME", value_parser = parse_hold)]
    hold: Option<Duration>,
    /// Believe X-Forwarded-For from these addresses, such as 10.0.0.5 or 10.0.0.0/8
    #[arg(long = "trust-proxy", value_name = "CIDR", num_args = 1.., value_delimiter = ',')]
    trusted_proxies: Vec<Network>,
    /// Append a line of JSON to this file for each response
    #[arg(long, value_name = "FILE")]
    access_log: Option<PathBuf>,
    /// The name that all gateways share: NAME.local, or a name or URL in DNS [default: capstan-XXXXXX.local]
    #[arg(long, value_name = "NAME|URL")]
    cluster_url: Option<capstan_gateway::ClusterUrl>,
    #[command(flatten)]
    pub(super) https: HttpsOptions,
}

/// The one gateway option that `capstan dev` takes too.
#[derive(Args)]
pub(super) struct CacheOption {
    /// Further memory, for recent reads and viewers who follow one another; 0 for none [default: 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_cache)]
    cache: Option<u64>,
}

impl CacheOption {
    pub(super) fn apply(&self, config: &mut GatewayConfig) {
        config.cache_bytes = self.cache.unwrap_or(config.cache_bytes);
    }
}

fn parse_cache(text: &str) -> Result<u64, UnitError> {
    if text.trim() == "0" { Ok(0) } else { parse_bytes(text) }
}

pub(super) fn parse_hold(text: &str) -> Result<Duration, UnitError> {
    if text.trim() == "0" { Ok(Duration::ZERO) } else { parse_duration(text) }
}

impl GatewayOptions {
    pub(super) fn config(&self, cluster: ClusterFile, https: Option<Https>) -> GatewayConfig {
        let mut config = GatewayConfig::new(cluster);
        config.memory_bytes = self.memory.unwrap_or(config.memory_bytes);
        self.cache.apply(&mut config);
        config.stop_grace = self.stop_grace.unwrap_or(config.stop_grace);
        config.hold = self.hold.unwrap_or(config.hold);
        (config.trusted_proxies, config.access_log) = (self.trusted_proxies.clone(), self.access_log.clone());
        config.https = https;
        config.cluster_url = self.cluster_url.clone();
        config
    }
}

impl Gateway {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let cluster = cluster.load()?;
        let https = self.options.https.load()?;
        let mut config = self.options.config(cluster.clone(), https.clone());
        config.domain = self.domain.unwrap_or(config.domain);
        (config.link, config.advertise) = (self.link, self.advertise);
        let listener = listen(&self.listen).await?;
        let console_listener = match &self.console {
            Some(address) => Some((address, listen(address).await?)),
            None => None,
        };
        let process = Process::prepare(&self.process).await?;
        let start = capstan_gateway::Gateway::start(config, listener, process.stop.clone());
        let Some(gateway) = process.start(start).await? else { return Ok(()) };
        process.readiness.follow(gateway.coordinators());
        let Some((address, listener)) = console_listener else {
            process.ready(gateway.url());
            return Ok(gateway.stopped().await?);
        };

        let mut config = ConsoleConfig::new(cluster, gateway.url());
        config.https = https;
        config.advertise = self.console_url.or(named(address, listener.local_addr()?));
        let Some(console) = process.start(Console::start(config, listener, process.stop.clone())).await? else {
            return Ok(gateway.stopped().await?);
        };
        // The URL is printed without a sign-in token, because a server's output often ends up in a log.
        let _ = output::line(format_args!("console {}", console.url()));
        process.ready(gateway.url());
        tokio::try_join!(async { anyhow::Ok(gateway.stopped().await?) }, async { Ok(console.stopped().await?) })?;
        Ok(())
    }
}

/// If `given` has a host name rather than an IP address, returns that name with the port that was actually bound.
fn named(given: &str, bound: SocketAddr) -> Option<String> {
    let (name, _) = given.rsplit_once(':').filter(|_| given.parse::<SocketAddr>().is_err())?;
    Some(format!("{name}:{}", bound.port()))
}
