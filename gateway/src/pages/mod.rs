//! The web pages that play a title and list a folder, at `/_page[/_link/TOKEN]/BUCKET/KEY`.
//!
//! The gateway sends a small `document` with the facts in it, and the scripts among its `assets` do the rest. They call
//! the page's own URL again, to list the folder and to look after their viewing. `access` checks every such request.
//! `docs/reference/pages.md` describes what a viewer sees.

mod access;
mod assets;
mod document;

use std::{net::IpAddr, time::Duration};

use capstan_client::{Client, ObjectInfo};
use capstan_media::playlist::Format;
use capstan_proto::limits::MAX_LIST_OBJECTS;
use http::{HeaderValue, Method, Response, header, request::Parts};
use percent_encoding::utf8_percent_encode;
use serde_json::{Value, json};

use self::access::Visit;
use crate::{
    body::Body,
    cors::Policy,
    objects::{Objects, Opened},
    playable_type::playable_type,
    problem::Problem,
    query::Query,
    store::{self, Listing},
    target::Target,
    url::ESCAPED_BUT_SLASHES,
    viewings::{PageCaller, Read, Standing, Viewer},
};

pub(crate) struct Pages {
    client: Client,
}

impl Pages {
    pub(crate) fn new(client: &Client) -> Self {
        Self { client: client.clone() }
    }

    pub(crate) async fn answer(
        &self,
        objects: &Objects,
        request: &Parts,
        target: &Target<'_>,
        peer: IpAddr,
    ) -> Response<Body> {
        let is_read = matches!(request.method, Method::GET | Method::HEAD);
        let call = argument(request, "do");
        let mut response = match assets::find(&target.path).filter(|_| is_read) {
            Some(asset) => asset,
            None => match self.serve(objects, request, target, peer, call.as_deref()).await {
                Ok(response) => response,
                Err(problem) if is_read && call.is_none() => document::refusal(request, problem),
                Err(problem) => problem.into_response(),
            },
        };
        let headers = response.headers_mut();
        // A page's URL holds its link's token.
        headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
        headers.insert("x-robots-tag", HeaderValue::from_static("noindex"));
        // A page calls other gateways once its own has died. A download is left to the bucket's own CORS rules.
        if !headers.contains_key(header::VARY) {
            headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
        }
        response
    }

    async fn serve(
        &self,
        objects: &Objects,
        request: &Parts,
        target: &Target<'_>,
        peer: IpAddr,
        call: Option<&str>,
    ) -> Result<Response<Body>, Problem> {
        let query = Query::parse(request.uri.query())?;
        let visit = Visit::new(&self.client, &objects.secret, target, &query)?;
        match (request.method.as_str(), call) {
            ("GET" | "HEAD", None) if query.is_bulk => download(objects, request, target, peer, &visit).await,
            ("GET" | "HEAD", None) => self.page(objects, request, &visit).await,
            ("GET" | "HEAD", Some("list")) => Ok(json_response(&self.list(&visit, argument(request, "after")).await?)),
            ("POST", Some(call @ ("join" | "keep" | "leave"))) if query.viewing.is_some() => {
                let viewer = Viewer::of(&request.headers, peer, &query);
                Ok(json_response(&json!(about_viewing(objects, request, &visit, viewer, call).await?)))
            }
            ("POST", _) | ("GET" | "HEAD", _) => Err(Problem::BadRequest(
                "a page takes GET with do=list, and POST with viewing=TOKEN and do=join, keep or leave".to_owned(),
            )),
            _ => Err(Problem::MethodNotAllowed),
        }
    }

    async fn page(&self, objects: &Objects, request: &Parts, visit: &Visit<'_>) -> Result<Response<Body>, Problem> {
        let title = if visit.is_folder() {
            visit.check_listable().await?;
            None
        } else {
            Some(describe(&visit.key, visit.open().await?.object.info()))
        };
        let facts = json!({
            "bucket": visit.bucket,
            "key": visit.key,
            "token": visit.token,
            "top": visit.top_folder(),
            "title": title,
        });
        Ok(document::page(request, visit.name(), facts, &objects.viewings.other_gateways()))
    }

    /// One page of a folder, in the catalogue's order. The browser sorts it for people.
    async fn list(&self, visit: &Visit<'_>, after: Option<String>) -> Result<Value, Problem> {
        visit.check_listable().await?;
        let (prefix, after) = (visit.key.clone(), after.unwrap_or_default());
        if !after.is_empty() && !after.starts_with(&prefix) {
            return Err(Problem::BadRequest("after must be a key in the folder".to_owned()));
        }
        let listing =
            Listing { prefix, delimiter: "/".to_owned(), after, limit: MAX_LIST_OBJECTS, ..Listing::default() };
        let page = store::list_page(&self.client, &visit.bucket, &listing).await?;
        // S3 tools mark a folder with an empty object of the folder's own name.
        let objects: Value =
            page.items.iter().filter(|it| it.key != visit.key).map(|it| describe(&it.key, it)).collect();
        Ok(json!({ "folders": page.prefixes, "objects": objects, "next": page.next }))
    }
}

async fn about_viewing(
    objects: &Objects,
    request: &Parts,
    visit: &Visit<'_>,
    viewer: Viewer,
    call: &str,
) -> Result<Standing, Problem> {
    let (viewings, credential) = (&objects.viewings, visit.credential());
    let caller = PageCaller { bucket: &visit.bucket, viewer: &viewer, credential: &credential };
    match call {
        "join" => {
            let Opened { bucket, object, .. } = &visit.open().await?;
            let (range, wait) = (0..object.info().size, Duration::ZERO);
            let read = Read { bucket, object, range, viewer, credential, wait, is_copy: false, can_redirect: false };
            viewings.join(read, argument(request, "after").as_deref()).await
        }
        "keep" => match tokio::time::timeout(viewings.patience(), visit.check_not_revoked()).await {
            Ok(Err(Problem::RevokedLink)) => {
                viewings.leave(&caller, &visit.key);
                Err(Problem::RevokedLink)
            }
            // A viewer keeps its place while there is no leader to ask.
            _ => Ok(viewings.keep(&caller, &visit.key)),
        },
        _ => {
            viewings.leave(&caller, &visit.key);
            Ok(Standing::Unknown)
        }
    }
}

/// The object as a file to save. A link's `download` attribute would not do, since browsers ignore it at other gateways.
async fn download(
    objects: &Objects,
    request: &Parts,
    target: &Target<'_>,
    peer: IpAddr,
    visit: &Visit<'_>,
) -> Result<Response<Body>, Problem> {
    let mut policy = Policy::Open;
    let mut response = objects.get(request, target, peer, &mut policy).await?;
    let disposition =
        format!("attachment; filename*=UTF-8''{}", utf8_percent_encode(visit.name(), ESCAPED_BUT_SLASHES));
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_DISPOSITION, disposition.try_into().expect("the name has been escaped"));
    policy.apply(request, headers);
    Ok(response)
}

/// What a page knows of an object. `key` is spelt as the page's link has it.
fn describe(key: &str, object: &ObjectInfo) -> Value {
    let content_type = playable_type(object).to_ascii_lowercase();
    let kind = match Format::of(&object.key, &object.content_type) {
        Some(Format::Hls) => "playlist",
        Some(_) => "file",
        None if content_type.starts_with("audio/") => "audio",
        None if content_type.starts_with("video/") || object.bit_rate.is_some() => "video",
        None => "file",
    };
    let duration_ms = object.duration.map(|duration| duration.as_millis() as u64);
    json!({ "key": key, "kind": kind, "size": object.size, "duration_ms": duration_ms })
}

fn argument(request: &Parts, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(request.uri.query()?.as_bytes());
    pairs.find(|(found, _)| found == name).map(|(_, value)| value.into_owned())
}

fn json_response(value: &Value) -> Response<Body> {
    assets::response("application/json", "no-store", value.to_string().into())
}
