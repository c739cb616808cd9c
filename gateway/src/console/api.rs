//! Routes the console's requests. A call must pass the checks on its host, its origin and its session, in that order.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use capstan_rpc::{cluster_file::Secret, leader::Coordinators};
use http::{HeaderMap, Method, Request, StatusCode, header, request::Parts};
use hyper::body::Incoming;
use serde_json::{Value, json};
use tokio::{sync::Semaphore, time::timeout};

use super::{
    assets, cluster,
    guard::Guard,
    library::Library,
    monitor::Monitor,
    organise::Organiser,
    recordings,
    reply::{Arguments, Refusal, Reply, json_reply},
    sessions::Sessions,
    sign_in, trash, upload, viewers,
};
use crate::upload_memory::UploadMemory;

/// The most calls in progress at once, apart from the status and those that may take long. Others wait.
const MAX_CALLS: usize = 8;
const CALL_TIMEOUT: Duration = Duration::from_secs(20);

pub(super) struct Api {
    guard: Guard,
    secret: Secret,
    sessions: Sessions,
    coordinators: Coordinators,
    pub(super) monitor: Monitor,
    library: Library,
    organiser: Organiser,
    upload_memory: Arc<UploadMemory>,
    calls: Semaphore,
}

impl Api {
    pub(super) fn new(guard: Guard, secret: Secret, coordinators: Coordinators, library: Library) -> Self {
        let (monitor, upload_memory) = (Monitor::new(coordinators.clone()), UploadMemory::new(upload::MEMORY_MIB));
        let (sessions, calls) = (Sessions::default(), Semaphore::new(MAX_CALLS));
        let organiser = Organiser::new(library.client.clone());
        Self { guard, secret, sessions, coordinators, monitor, library, organiser, upload_memory, calls }
    }

    pub(super) async fn answer(&self, request: Request<Incoming>) -> Reply {
        let (request, body) = request.into_parts();
        let mut reply = self.route(&request, body).await.unwrap_or_else(Refusal::into_reply);
        self.guard.protect(reply.headers_mut());
        let status = reply.status().as_u16();
        tracing::debug!(method = %request.method, path = ?request.uri.path(), status, "the console answered");
        reply
    }

    async fn route(&self, request: &Parts, body: Incoming) -> Result<Reply, Refusal> {
        self.guard.check_host(&request.headers)?;
        let Some(call) = request.uri.path().strip_prefix("/api/") else {
            let is_read = matches!(request.method, Method::GET | Method::HEAD);
            return assets::find(request.uri.path()).filter(|_| is_read).ok_or_else(not_found);
        };
        self.guard.check_origin(request)?;
        let (method, arguments) = (request.method.as_str(), Arguments::parse(request.uri.query()));
        if (method, call) == ("POST", "session") {
            return self.sign_in(&request.headers);
        }
        if !self.sessions.admit(&request.headers, &self.secret, Instant::now()) {
            return Err(Refusal::signed_out(
                "you are not signed in; `capstan console` prints a link that signs you in",
            ));
        }
        let answer = match (method, call) {
            ("DELETE", "session") => return Ok(self.sign_out(&request.headers)),
            ("GET", "status") => self.monitor.now().await,
            ("PUT", "object") => upload::store(&self.library.client, &self.upload_memory, &arguments, body).await?,
            ("POST", "copy") => self.organiser.copy(&arguments).await?,
            ("POST", "rename-folder") => self.organiser.rename_folder(&arguments).await?,
            ("POST", "undelete" | "undelete-all" | "empty-trash") => {
                let (_permit, client) = (self.organiser.long_calls.acquire().await, &self.library.client);
                match call {
                    "undelete" => trash::undelete(client, &arguments).await?,
                    "undelete-all" => trash::undelete_all(client, &arguments).await?,
                    _ => trash::empty(client, &arguments).await?,
                }
            }
            _ => {
                let late = |_| Refusal::unavailable("the cluster did not answer in time; try again");
                timeout(CALL_TIMEOUT, self.call(method, call, &arguments)).await.map_err(late)??
            }
        };
        Ok(json_reply(&answer))
    }

    async fn call(&self, method: &str, call: &str, arguments: &Arguments) -> Result<Value, Refusal> {
        let _permit = self.calls.acquire().await;
        let (bucket, key) = (arguments.text("bucket"), arguments.text("key"));
        let (prefix, after) = (arguments.text("prefix"), arguments.text("after"));
        match (method, call) {
            ("GET", "buckets") => return self.library.buckets().await,
            ("GET", "folder") => return self.library.folder(bucket, prefix, after).await,
            ("GET", "search") => return self.library.search(bucket, prefix, arguments.text("words"), after).await,
            ("GET", "object") => return self.library.describe(bucket, key).await,
            ("GET", "blocks") => return self.library.blocks(bucket, key).await,
            ("POST", "link") => return self.library.link(bucket, key, arguments.number("seconds")?).await,
            ("POST", "folder-link") => {
                return self.library.folder_link(bucket, prefix, arguments.number("seconds")?).await;
            }
            ("GET", "recordings") => return Ok(recordings::describe(self.library.client.admin().recordings().await?)),
            ("GET", "viewers") => return Ok(viewers::describe(self.library.client.admin().viewers().await?)),
            ("POST", "end-viewing") => viewers::end(&self.library.client, arguments.text("id")).await?,
            ("GET", "trash") => return trash::page(&self.library.client, arguments).await,
            ("POST", "trash") => trash::set(&self.library.client, arguments).await?,
            ("POST", "rename") => self.organiser.rename(arguments).await?,
            ("DELETE", "object") => self.library.client.delete(bucket, key).await?,
            ("DELETE", "folder") => return self.organiser.delete_from_folder(bucket, prefix).await,
            ("POST", "buckets") => self.library.create_bucket(bucket, arguments.flag("public")?).await?,
            ("POST", "drain") => {
                cluster::drain(&self.coordinators, arguments.number("disk")?, arguments.flag("cancel")?).await?
            }
            ("POST", "rebalance") => cluster::pause(&self.coordinators, arguments.flag("paused")?).await?,
            _ => return Err(not_found()),
        }
        // The call has changed something, which the page's next request for the status must show.
        self.monitor.forget().await;
        Ok(json!({}))
    }

    fn sign_in(&self, request: &HeaderMap) -> Result<Reply, Refusal> {
        let shown = request.get("capstan-ticket").and_then(|token| token.to_str().ok());
        let signer = sign_in::check(&self.secret, shown.unwrap_or_default(), SystemTime::now())?;
        let (cookie, key) = self.sessions.open(request, signer, Instant::now());
        let mut reply = json_reply(&json!({ "key": key }));
        reply.headers_mut().insert(header::SET_COOKIE, cookie);
        Ok(reply)
    }

    fn sign_out(&self, request: &HeaderMap) -> Reply {
        let mut reply = json_reply(&json!({}));
        reply.headers_mut().insert(header::SET_COOKIE, self.sessions.close(request));
        reply
    }
}

fn not_found() -> Refusal {
    Refusal::new(StatusCode::NOT_FOUND, "the console has no such page or call; objects are on the gateway's port")
}
