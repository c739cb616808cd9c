//! `capstan gateway`.

use anyhow::Result;
use capstan_gateway::GatewayConfig;
use capstan_proto::units::{BitRate, parse_bytes};
use clap::Args;

use super::{
    listen::listen,
    process::{Process, ProcessOptions},
};
use crate::{cluster::Locator, values};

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
    /// The total for streams' buffers, two blocks each; streams past it are refused [default: 2GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    memory: Option<u64>,
    /// The speed of the link to the viewers, such as 10Gbps [default: what the interface states]
    #[arg(long, value_name = "RATE")]
    link: Option<BitRate>,
    #[command(flatten)]
    process: ProcessOptions,
}

impl Gateway {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let mut config = GatewayConfig::new(cluster.load()?);
        config.memory_bytes = self.memory.unwrap_or(config.memory_bytes);
        (config.link, config.advertise) = (self.link, self.advertise);
        let listener = listen(&self.listen).await?;
        let process = Process::prepare(&self.process).await?;
        let start = capstan_gateway::Gateway::start(config, listener, process.stop.clone());
        let Some(gateway) = process.start(start).await? else { return Ok(()) };
        process.ready(gateway.url());
        Ok(gateway.stopped().await?)
    }
}
