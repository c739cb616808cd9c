//! `capstan url`.

use anyhow::{Context, Result, ensure};
use capstan_client::Access;
use capstan_gateway::object_url;
use capstan_proto::names::{check_address, excerpt};
use clap::Args;
use serde_json::json;

use crate::{
    cluster::Locator,
    output::{self, Format},
    values::Place,
};

/// Print the URL at which a gateway serves an object
#[derive(Args)]
#[command(after_help = "Example:\n  ffplay \"$(capstan url media/film.mp4)\"")]
pub(crate) struct Url {
    /// The object
    #[arg(value_name = "BUCKET/KEY", value_parser = Place::object)]
    object: Place,
    /// The gateway's URL or HOST:PORT [default: one that is running]
    #[arg(long, value_name = "URL", value_parser = base_url)]
    gateway: Option<String>,
    #[command(flatten)]
    format: Format,
}

impl Url {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let Place { bucket, key } = &self.object;
        let client = cluster.client().await?;
        client.stat(bucket, key).await?;
        let buckets = client.buckets().await?;
        let is_public = buckets.iter().any(|known| known.name == *bucket && known.access == Access::Public);
        let base = match self.gateway {
            Some(base) => base,
            None => {
                let gateways = cluster.operator()?.status(None).await?.gateways;
                let first = gateways.into_iter().map(|gateway| gateway.url).min();
                first.context("no gateway is running; start one with `capstan gateway`, or name one with --gateway")?
            }
        };
        if !is_public && !self.format.json {
            output::note(format_args!(
                "note: the bucket {bucket} is private, so a request needs the header \
                 `Authorization: Bearer SECRET`, with the secret from the cluster file"
            ));
        }
        let url = object_url(&base, bucket, key);
        self.format.print(json!({ "url": url, "public": is_public }), [url])
    }
}

fn base_url(text: &str) -> Result<String> {
    let url = if check_address(text).is_ok() { format!("http://{text}") } else { text.to_owned() };
    let is_web = |uri: hyper::Uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.query().is_none();
    ensure!(url.parse().is_ok_and(is_web), "{} is not HOST:PORT or a URL such as http://host:7400", excerpt(text));
    Ok(url)
}
