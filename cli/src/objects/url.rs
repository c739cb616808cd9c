//! `capstan url`.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use capstan_client::{
    Access, Client, Error,
    admin::{Admin, LinkOptions, public_url},
};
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

/// How long a link to something private lasts if no time is given. It is long enough for a film, with pauses.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(12 * 3600);

/// Print the URL of an object or a folder; for a private one, a link that expires
#[derive(Args)]
#[command(after_help = "Examples:\n  ffplay \"$(capstan url media/film.mp4)\"\n  \
                        ffplay \"$(capstan url vault/show/index.m3u8 --folder --expires 1h)\"\n  \
                        capstan url --revoke http://10.0.0.1:7400/_link/...")]
pub(crate) struct Url {
    /// The object or folder
    #[arg(value_name = "BUCKET/KEY", value_parser = place, required_unless_present_any = ["revoke", "revoke_all"])]
    place: Option<Place>,
    /// Make a link that anyone can use for this long, such as 1h [default: 12h, if it is private]
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    expires: Option<Duration>,
    /// Let the link open the rest of the object's folder too, as a playlist needs
    #[arg(long)]
    folder: bool,
    /// The gateway's name, URL or HOST:PORT [default: one that is running]
    #[arg(long, value_name = "NAME|URL", value_parser = name_or_url)]
    gateway: Option<String>,
    /// Revoke a link instead, at every gateway
    #[arg(long, value_name = "LINK", conflicts_with_all = ["place", "expires", "folder", "gateway", "revoke_all"])]
    revoke: Option<String>,
    /// Revoke every link made so far
    #[arg(long, conflicts_with_all = ["place", "expires", "folder", "gateway"])]
    revoke_all: bool,
    #[command(flatten)]
    format: Format,
}

impl Url {
    pub(crate) async fn run(mut self, cluster: &Locator) -> Result<()> {
        let Some(mut place) = self.place.take() else { return self.revoke(cluster).await };
        let client = cluster.client().await?;
        let is_public = self.look_up(&client, &mut place).await?;
        let (Place { bucket, key }, admin) = (&place, client.admin());
        let gateway = self.gateway_url(&admin).await?;
        let expiry = self.expires.or((!is_public).then_some(DEFAULT_LIFETIME)).map(|time| SystemTime::now() + time);
        let url = match expiry.map(|time| LinkOptions::until(time).whole_folder(self.opens_folder(&place))) {
            Some(options) => admin.create_link(&gateway, bucket, key, options).await?,
            None => public_url(&gateway, bucket, key),
        };
        if !is_public && !self.format.json {
            self.explain(&place);
        }
        let expires = expiry.map(output::date);
        self.format.print(json!({ "url": url, "public": is_public, "expires": expires }), [url])
    }

    async fn gateway_url(&self, admin: &Admin) -> Result<String> {
        match &self.gateway {
            Some(name) if member::check_name(name).is_ok() => {
                Ok(members::choose(&admin.status().await?.gateways, "gateway", name)?.url.clone())
            }
            Some(url) => Ok(url.clone()),
            None => {
                let first = admin.status().await?.gateways.into_iter().map(|gateway| gateway.url).min();
                first.context("no gateway is running; start one with `capstan gateway`, or name one with --gateway")
            }
        }
    }

    async fn revoke(&self, cluster: &Locator) -> Result<()> {
        let admin = cluster.admin().await?;
        let said = match &self.revoke {
            Some(link) => admin.revoke_link(link).await.map(|()| "revoked the link")?,
            None => admin.revoke_all_links().await.map(|()| "revoked every link made so far")?,
        };
        self.format.print(json!({ "revoked": if self.revoke_all { "all" } else { "link" } }), [said.to_owned()])
    }

    fn opens_folder(&self, place: &Place) -> bool {
        self.folder || place.is_folder()
    }

    /// Changes `place` to its stored spelling, and returns whether anyone may read it. A folder that is named with its
    /// slash may be empty, as it is before a recording begins.
    async fn look_up(&self, client: &Client, place: &mut Place) -> Result<bool> {
        *place = place.find(client).await?;
        let mut is_marked = false;
        if !place.is_folder() {
            let (Place { bucket, key }, folder) = (&*place, place.folder());
            match client.stat(bucket, key).await {
                Err(Error::NoSuchObject(_)) if matches!(client.list(bucket, &folder).next().await, Some(Ok(_))) => {
                    place.key = folder;
                }
                found => is_marked = found?.public && !self.folder,
            }
        }
        Ok(is_marked || client.bucket(&place.bucket).await?.access == Access::Public)
    }

    fn explain(&self, place: &Place) {
        if self.expires.is_none() {
            let (bucket, time) = (&place.bucket, humantime::format_duration(DEFAULT_LIFETIME));
            output::note(format_args!(
                "note: the bucket {bucket} is private, so this link expires in {time}; see --expires"
            ));
        }
        if !self.opens_folder(place) && [".m3u8", ".mpd"].iter().any(|ending| place.key.ends_with(ending)) {
            output::note("note: this link opens only the playlist; add --folder for its segments");
        }
    }
}

/// A whole bucket must be typed with a slash, so that nobody shares one by leaving out the key.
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
