//! `capstan url`.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use capstan_client::{Access, Client, Error};
use capstan_gateway::{folder_link, object_link, object_url};
use capstan_proto::{
    member,
    names::{check_address, excerpt},
    units::parse_duration,
};
use clap::Args;
use futures::StreamExt;
use serde_json::json;

use crate::{
    cluster::Locator,
    members,
    output::{self, Format},
    values::Place,
};

/// For what is private, when no time is given. Long enough for a film, with pauses.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(12 * 3600);

/// Print the URL of an object or a folder; for a private one, a link that expires
#[derive(Args)]
#[command(after_help = "Examples:\n  ffplay \"$(capstan url media/film.mp4)\"\n  \
                        ffplay \"$(capstan url vault/show/index.m3u8 --folder --expires 1h)\"")]
pub(crate) struct Url {
    /// The object or folder
    #[arg(value_name = "BUCKET/KEY", value_parser = place)]
    place: Place,
    /// Make a link that anyone can use for this long, such as 1h [default: 12h, if it is private]
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    expires: Option<Duration>,
    /// Let the link open the rest of the object's folder too, as a playlist needs
    #[arg(long)]
    folder: bool,
    /// The gateway's name, URL or HOST:PORT [default: one that is running]
    #[arg(long, value_name = "NAME|URL", value_parser = name_or_url)]
    gateway: Option<String>,
    #[command(flatten)]
    format: Format,
}

impl Url {
    pub(crate) async fn run(mut self, cluster: &Locator) -> Result<()> {
        let is_public = self.look_up(&cluster.client().await?).await?;
        let Place { bucket, key } = &self.place;
        let base = match &self.gateway {
            Some(name) if member::check_name(name).is_ok() => {
                members::choose(&cluster.operator()?.status(None).await?.gateways, "gateway", name)?.url.clone()
            }
            Some(base) => base.clone(),
            None => {
                let gateways = cluster.operator()?.status(None).await?.gateways;
                let first = gateways.into_iter().map(|gateway| gateway.url).min();
                first.context("no gateway is running; start one with `capstan gateway`, or name one with --gateway")?
            }
        };
        let expiry = self.expires.or((!is_public).then_some(DEFAULT_LIFETIME)).map(|time| SystemTime::now() + time);
        let secret = if expiry.is_some() { cluster.admin("signing a link")? } else { cluster.load()? }.secret;
        let (folder, name) = key.split_at(key.rfind('/').map_or(0, |slash| slash + 1));
        let url = match expiry {
            Some(expiry) if self.opens_folder() => folder_link(&base, &secret, bucket, folder, name, expiry),
            Some(expiry) => object_link(&base, &secret, bucket, key, expiry),
            None if name.is_empty() => {
                object_url(&base, bucket, key.strip_suffix('/').unwrap_or(key)).trim_end_matches('/').to_owned() + "/"
            }
            None => object_url(&base, bucket, key),
        };
        if !is_public && !self.format.json {
            self.explain();
        }
        let expires = expiry.map(|time| humantime::format_rfc3339_seconds(time).to_string());
        self.format.print(json!({ "url": url, "public": is_public, "expires": expires }), [url])
    }

    fn opens_folder(&self) -> bool {
        self.folder || self.place.is_folder()
    }

    /// Whether anyone may read it. A folder named with its slash may be empty, as before a recording begins.
    async fn look_up(&mut self, client: &Client) -> Result<bool> {
        self.place = self.place.find(client).await?;
        let mut is_marked = false;
        if !self.place.is_folder() {
            let (Place { bucket, key }, folder) = (&self.place, self.place.folder());
            match client.stat(bucket, key).await {
                Err(Error::NoSuchObject(_)) if matches!(client.list(bucket, &folder).next().await, Some(Ok(_))) => {
                    self.place.key = folder;
                }
                found => is_marked = found?.public && !self.folder,
            }
        }
        Ok(is_marked || client.bucket(&self.place.bucket).await?.access == Access::Public)
    }

    fn explain(&self) {
        if self.expires.is_none() {
            let (bucket, time) = (&self.place.bucket, humantime::format_duration(DEFAULT_LIFETIME));
            output::note(format_args!(
                "note: the bucket {bucket} is private, so this link expires in {time}; see --expires"
            ));
        }
        if !self.opens_folder() && [".m3u8", ".mpd"].iter().any(|ending| self.place.key.ends_with(ending)) {
            output::note("note: this link opens only the playlist; add --folder for its segments");
        }
    }
}

/// A whole bucket takes a slash, so that nobody gives one away by leaving out the key.
fn place(text: &str) -> Result<Place> {
    if text.ends_with('/') { text.parse() } else { Place::object(text) }
}

fn lifetime(text: &str) -> Result<Duration> {
    let time = parse_duration(text)?;
    ensure!(time >= Duration::from_secs(1), "a link must last for at least 1s");
    Ok(time)
}

fn name_or_url(text: &str) -> Result<String> {
    if member::check_name(text).is_ok() {
        return Ok(text.to_owned());
    }
    // Gateways that share a name are offered as NAME@URL.
    let text = text.rsplit_once('@').filter(|(_, url)| url.contains("://")).map_or(text, |(_, url)| url);
    let url = if check_address(text).is_ok() { format!("http://{text}") } else { text.to_owned() };
    let is_web = |uri: hyper::Uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.query().is_none();
    ensure!(url.parse().is_ok_and(is_web), "{} is not HOST:PORT or a URL such as http://host:7400", excerpt(text));
    Ok(url)
}
