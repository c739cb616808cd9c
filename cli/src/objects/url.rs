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
    units::{parse_bytes, parse_duration},
};
use capstan_rpc::signed_url::{DAV_LINK_PREFIX, DAV_PREFIX, PACKAGED_PREFIX, PAGE_PREFIX};
use clap::Args;
use futures::StreamExt;
use serde_json::json;

use crate::{
    cluster::Locator,
    cluster_url,
    exit::Stop,
    members,
    output::{self, Format},
    values::Place,
};

/// How long a link to something private lasts if no time is given. It is long enough for a film, with pauses.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(12 * 3600);

/// Print the URL of an object or a folder; for a private one, a link that expires
#[derive(Args)]
#[command(after_help = "Examples:\n  capstan url media/film.mkv --page\n  \
                        capstan url media/films/ --dav --expires 30d\n  \
                        capstan url media/inbox/ --write --expires 1d --max-size 20GB\n  \
                        ffplay \"$(capstan url media/film.mp4)\"\n  \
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
    /// Print the URL of a web page that plays the title, or that lists the folder
    #[arg(long, conflicts_with_all = ["hls", "revoke", "revoke_all"])]
    page: bool,
    /// Print the URL of an HLS playlist, which the gateway makes from the title
    #[arg(long, conflicts_with_all = ["revoke", "revoke_all"])]
    hls: bool,
    /// Print the folder's WebDAV URL, for Finder, Windows, Kodi or Infuse
    #[arg(long, conflicts_with_all = ["page", "hls", "folder", "revoke", "revoke_all"])]
    dav: bool,
    /// Print a link under which anyone may PUT files in the folder, and read nothing
    #[arg(long, conflicts_with_all = ["page", "hls", "dav", "folder", "revoke", "revoke_all"])]
    write: bool,
    /// The largest file that the write link takes, such as 20GB
    #[arg(long, value_name = "SIZE", value_parser = size, requires = "write")]
    max_size: Option<u64>,
    /// Let the write link replace and delete anything in the folder, and not only what it has stored
    #[arg(long, requires = "write")]
    replace: bool,
    /// The gateway's name, URL or HOST:PORT [default: one that is running]
    #[arg(long, value_name = "NAME|URL", value_parser = name_or_url)]
    gateway: Option<String>,
    /// Use the cluster's name, so that the URL outlives any one machine
    #[arg(long, conflicts_with_all = ["gateway", "revoke", "revoke_all"])]
    any_gateway: bool,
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
        if self.write {
            return self.print_write_link(&client, &place).await;
        }
        // Clap lets these pass beside an option that conflicts with --write.
        if self.replace || self.max_size.is_some() {
            return Err(Stop::usage("--replace and --max-size need --write"));
        }
        let is_public = self.look_up(&client, &mut place).await?;
        let (Place { bucket, key }, admin) = (&place, client.admin());
        let (prefix, ending) = self.affixes(&place)?;
        let gateway = self.gateway_url(&admin).await?.trim_end_matches('/').to_owned();
        let base = format!("{gateway}{prefix}");
        // Strangers may not list even a public bucket, so whatever does needs a link.
        let needs_link = !is_public || self.dav || (self.page && (self.folder || place.is_folder()));
        let expiry = self.expires.or(needs_link.then_some(DEFAULT_LIFETIME)).map(|time| SystemTime::now() + time);
        let url = match expiry.map(|time| LinkOptions::until(time).whole_folder(self.opens_folder(&place))) {
            Some(options) => admin.create_link(&base, bucket, key, options).await?,
            None => public_url(&base, bucket, key),
        } + ending;
        if needs_link && !self.format.json {
            self.explain(&place, is_public);
        }
        let expires = expiry.map(output::date);
        let mut facts = json!({ "url": url, "public": is_public, "expires": expires });
        if self.dav {
            let folder = public_url(&(gateway + DAV_PREFIX), bucket, key.strip_suffix('/').unwrap_or(key));
            let key_url = format!("{}/", folder.trim_end_matches('/'));
            if !self.format.json {
                output::note(format_args!("note: with a key from `capstan key create`, use {key_url} instead"));
            }
            facts["key_url"] = key_url.into();
        }
        self.format.print(facts, [url])
    }

    async fn print_write_link(&self, client: &Client, place: &Place) -> Result<()> {
        if !place.is_folder() {
            return Err(Stop::usage(format!("--write needs a folder, so end {} with a slash", place.quoted())));
        }
        let (Place { bucket, key }, admin) = (&place.find(client).await?, client.admin());
        let is_public = client.bucket(bucket).await?.access == Access::Public;
        let expiry = SystemTime::now() + self.expires.unwrap_or(DEFAULT_LIFETIME);
        let options = LinkOptions::until(expiry).write(true).replace(self.replace);
        let options = self.max_size.map_or(options, |bytes| options.max_size(bytes));
        let url = admin.create_link(&self.gateway_url(&admin).await?, bucket, key, options).await?;
        if !self.format.json {
            if self.expires.is_none() {
                let time = humantime::format_duration(DEFAULT_LIFETIME);
                output::note(format_args!("note: this link expires in {time}; see --expires"));
            }
            if is_public {
                output::note(format_args!("note: the bucket {bucket} is public, so anyone can read what is sent"));
            }
            // ffmpeg reports no refusal, so this is the only warning that a restarted stream gets.
            if !self.replace && client.list(bucket, key).next().await.transpose()?.is_some() {
                output::note("note: this link cannot replace or delete what is in the folder now; see --replace");
            }
        }
        let facts = json!({
            "url": url,
            "public": is_public,
            "expires": output::date(expiry),
            "max_size": self.max_size,
            "replace": self.replace,
        });
        self.format.print(facts, [url])
    }

    /// What goes before and after the object's own path.
    fn affixes(&self, place: &Place) -> Result<(&'static str, &'static str)> {
        let refuse = |why: &str| Err(Stop::usage(format!("{} {why}", place.quoted())));
        match (self.page, self.hls) {
            _ if self.dav && place.is_folder() => Ok((DAV_LINK_PREFIX, "")),
            _ if self.dav => refuse("is an object, and --dav needs a folder"),
            (true, _) => Ok((PAGE_PREFIX, "")),
            (_, true) if place.is_folder() => refuse("is a folder, and --hls needs one title; try --page"),
            (_, true) if place.key.ends_with(".mpd") => refuse("is a DASH manifest, which cannot be served as HLS"),
            (_, true) if matches!(&*place.key, "." | "..") => refuse("cannot be part of a playlist's URL; rename it"),
            (_, true) if !is_playlist(place) => Ok((PACKAGED_PREFIX, "/index.m3u8")),
            _ => Ok(("", "")),
        }
    }

    async fn gateway_url(&self, admin: &Admin) -> Result<String> {
        match &self.gateway {
            Some(name) if member::check_name(name).is_ok() => {
                Ok(members::choose(&admin.status().await?.gateways, "gateway", name)?.url.clone())
            }
            Some(url) => Ok(url.clone()),
            None if self.any_gateway => cluster_url::choose(&admin.status().await?.gateways),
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

    /// A stored playlist cannot play without its segments. But a link should never open a whole bucket unasked.
    fn opens_folder(&self, place: &Place) -> bool {
        self.folder || place.is_folder() || ((self.page || self.hls) && is_playlist(place) && place.key.contains('/'))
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
        // A folder is public only if all that is in it is.
        let opened = if self.opens_folder(place) {
            &place.key[..place.key.rfind('/').map_or(0, |slash| slash + 1)]
        } else {
            &place.key
        };
        Ok(is_marked || client.bucket(&place.bucket).await?.access_to(opened) == Access::Public)
    }

    fn explain(&self, place: &Place, is_public: bool) {
        if self.expires.is_none() {
            let reason = match is_public {
                true => "only a link can list a folder".to_owned(),
                false => format!("the bucket {} is private", place.bucket),
            };
            let time = humantime::format_duration(DEFAULT_LIFETIME);
            output::note(format_args!("note: {reason}, so this link expires in {time}; see --expires"));
        }
        if is_playlist(place) && !self.folder {
            output::note(match self.opens_folder(place) {
                true => "note: this link opens the playlist's whole folder, where its segments are",
                false => "note: this link opens only the playlist; add --folder for its segments",
            });
        }
    }
}

fn is_playlist(place: &Place) -> bool {
    [".m3u8", ".mpd"].iter().any(|ending| place.key.ends_with(ending))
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

fn size(text: &str) -> Result<u64> {
    let bytes = parse_bytes(text)?;
    ensure!(bytes > 0, "a link that takes no bytes is of no use; leave the option out for no limit");
    Ok(bytes)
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
