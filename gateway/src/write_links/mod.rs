//! PUT and DELETE under a write link. `docs/reference/http.md` describes them.
//!
//! A request becomes a [`change`], which has passed the link's checks, and takes its place in the link's [`order`]. Then
//! [`put`], [`record`] or [`delete`] carries it out. `connections` runs all of that in a task that outlives the client's connection.

mod change;
mod delete;
mod order;
mod put;
mod record;
mod refusal;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_client::Client;
use capstan_rpc::{cluster_file::Secret, signed_url::writable_folder_length};
use http::{HeaderValue, Method, Response, Uri, header, request::Parts};
use http_body::Body as _;
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use self::{change::Change, order::Order, put::Source, refusal::Refusal};
use crate::{
    body::Body,
    link,
    port::MayBeUnread,
    problem::Problem,
    target::Target,
    upload_body::Unread,
    upload_memory::{Progress, UploadMemory},
};

/// How long a client may send nothing. A muxer may keep many seconds of a feed until its next key frame.
const SILENCE: Duration = Duration::from_secs(60);
const WARNING_INTERVAL: Duration = Duration::from_secs(1);

/// Whether a request is for a change under a link that claims to write.
pub(crate) fn is_spoken_by(method: &Method, uri: &Uri) -> bool {
    !method.is_safe() && link::split(uri.path()).is_some_and(|(token, _)| writable_folder_length(token).is_some())
}

pub(crate) struct WriteLinks {
    client: Client,
    memory: Arc<UploadMemory>,
    order: Order,
    /// Cancelled when the gateway is about to stop, so that its recordings are finished and their cameras go elsewhere.
    stopping: CancellationToken,
    warned_at: Mutex<Option<Instant>>,
}

impl WriteLinks {
    pub(crate) fn new(client: Client, memory: Arc<UploadMemory>, stopping: CancellationToken) -> Self {
        Self { client, memory, stopping, order: Order::default(), warned_at: Mutex::default() }
    }

    pub(crate) async fn answer(
        &self,
        secret: &Secret,
        request: &Parts,
        body: Incoming,
        target: &Target<'_>,
    ) -> Response<Body> {
        let (length, progress) = (body.size_hint().exact(), Progress::default());
        let is_holding_back = request.headers.contains_key(header::EXPECT);
        let mut body = Unread::new(body, is_holding_back, SILENCE, progress.clone());
        let outcome = match Change::check(&self.client, secret, request, target) {
            Ok(change) if request.method == Method::DELETE => delete::delete(&change, &self.order, &mut body).await,
            Ok(change) => {
                let source = Source { body: &mut body, length, progress };
                match change.record {
                    Some(rate) => record::record(&change, rate, source, &self.stopping).await,
                    None => put::put(&change, &self.order, &self.memory, source).await,
                }
            }
            Err(refusal) => Err(refusal),
        };
        let mut response =
            outcome.inspect_err(|refusal| self.warn(target, refusal)).unwrap_or_else(Refusal::into_response);
        if body.is_finished() {
            response.extensions_mut().insert(MayBeUnread);
        } else if is_holding_back {
            // The client may or may not still send its body, so the next bytes are ambiguous.
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }

    /// ffmpeg reads no answers, so only the log can say why its stream is not arriving.
    fn warn(&self, target: &Target<'_>, refusal: &Refusal) {
        let mut warned_at = self.warned_at.lock();
        let is_routine =
            matches!(refusal, Refusal::Superseded | Refusal::Problem(Problem::WrongLink | Problem::NoSuchObject));
        if !is_routine && warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            *warned_at = Some(Instant::now());
            tracing::warn!(path = ?target.path, %refusal, "refused a change under a write link");
        }
    }
}
