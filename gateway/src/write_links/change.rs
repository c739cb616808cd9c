//! Checks a request against its write link: the name, the link's validity, and its right to any object of that name.

use std::time::{Duration, Instant, SystemTime};

use capstan_client::{Client, Error, ObjectInfo, internal::stat_exactly};
use capstan_proto::{
    names::{WRITE_LINK_FIELD, excerpt},
    units::BitRate,
    v1::LinkInfo,
};
use capstan_rpc::{
    cluster_file::Secret,
    signed_url::{WriteRights, writable_folder_length},
};
use http::{HeaderMap, Method, header, request::Parts};
use tokio::time::sleep;

use super::refusal::Refusal;
use crate::{
    conditions::{Validators, Verdict},
    digest::digest,
    link,
    port::Arrival,
    problem::Problem,
    store::{self, Condition, Fields},
    target::Target,
    url,
};

/// How long a change waits for a leader. It is longer than for a read, because ffmpeg never sends anything again.
const LEADER_TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// A PUT or DELETE whose link is genuine, has not expired, and covers the key.
pub(super) struct Change<'a> {
    pub(super) client: &'a Client,
    pub(super) headers: &'a HeaderMap,
    pub(super) arrived_at: Instant,
    pub(super) link: LinkInfo,
    pub(super) rights: WriteRights,
    pub(super) bucket: String,
    pub(super) key: String,
    /// The rate of a PUT that is a recording.
    pub(super) record: Option<BitRate>,
}

impl<'a> Change<'a> {
    pub(super) fn check(
        client: &'a Client,
        secret: &Secret,
        request: &'a Parts,
        target: &Target<'_>,
    ) -> Result<Self, Refusal> {
        let token = target.token.unwrap_or_default();
        let (bucket, key) = match url::parse(&target.path, None) {
            Err(Problem::NoKey) => return Err(no_name().into()),
            parsed => parsed?,
        };
        let (link, rights) = link::check_write(secret, token, &bucket, &key, SystemTime::now())?;
        if ![Method::PUT, Method::DELETE].contains(&request.method) {
            return Err(Refusal::Method);
        }
        let key = tidy(&key, writable_folder_length(token).ok_or(Problem::WrongLink)?)?;
        let record = recording_rate(request)?;
        let Arrival(arrived_at) = *request.extensions.get().expect("the port notes every request's arrival");
        Ok(Self { client, headers: &request.headers, arrived_at, link, rights, bucket, key, record })
    }

    /// The metadata of an object that this change stores. The key is part of it, so an object that the folder's owner
    /// has renamed or copied is out of the link's reach.
    pub(super) fn metadata(&self) -> Fields {
        Fields::from([(WRITE_LINK_FIELD.to_owned(), self.mark())])
    }

    fn mark(&self) -> String {
        format!("{:016x}", digest([&self.link.id, self.key.as_bytes()]))
    }

    pub(super) async fn is_revoked(&self) -> capstan_client::Result<bool> {
        store::is_link_revoked(self.client, &self.link).await
    }

    /// Asks the leader whether the change is allowed now. Returns the object that it would replace or delete.
    pub(super) async fn look_up(&self) -> Result<Option<ObjectInfo>, Refusal> {
        let ask = || async {
            match tokio::join!(self.is_revoked(), stat_exactly(self.client, &self.bucket, &self.key)) {
                (Ok(false), found) => found.map(Ok),
                (is_revoked, _) => is_revoked.map(|_| Err(Problem::RevokedLink)),
            }
        };
        let found = with_leader(ask).await??;
        let is_expected = match &found {
            Some(object)
                if !self.rights.replaces_any && object.metadata.get(WRITE_LINK_FIELD) != Some(&self.mark()) =>
            {
                return Err(Refusal::NotOwn);
            }
            Some(object) => Validators::new(&object.etag, object.modified, SystemTime::now())
                .is_some_and(|validators| validators.judge(self.headers) == Verdict::Send),
            None => !self.headers.contains_key(header::IF_MATCH),
        };
        if is_expected { Ok(found) } else { Err(Problem::PreconditionFailed.into()) }
    }
}

/// The condition under which what [`Change::look_up`] found is still true at the commit.
pub(super) fn unchanged(found: Option<&ObjectInfo>) -> Condition {
    found.map_or(Condition::Absent, |object| Condition::Matches(object.etag.clone()))
}

/// Repeats a call while the cluster has no leader.
pub(super) async fn with_leader<T, F>(call: impl Fn() -> F) -> capstan_client::Result<T>
where
    F: Future<Output = capstan_client::Result<T>>,
{
    let began = Instant::now();
    loop {
        match call().await {
            Err(Error::Unavailable(_)) if began.elapsed() < LEADER_TIMEOUT => sleep(RETRY_PAUSE).await,
            outcome => return outcome,
        }
    }
}

/// Reads the only parameter that there is. No other is ignored, since its sender would believe that it had taken effect.
fn recording_rate(request: &Parts) -> Result<Option<BitRate>, Problem> {
    let mut rate = None;
    for (name, value) in form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes()) {
        let complaint = match value.parse() {
            _ if name != "record" || request.method != Method::PUT || rate.is_some() => {
                format!(
                    "a write link takes only the parameter `record`, once in a PUT, and this request has {}",
                    excerpt(&name)
                )
            }
            Ok(parsed) => {
                rate = Some(parsed);
                continue;
            }
            Err(_) => format!("`record` takes a bit rate such as 4Mbps, not {}", excerpt(&value)),
        };
        return Err(Problem::BadRequest(complaint));
    }
    Ok(rate)
}

fn no_name() -> Problem {
    Problem::BadRequest("add the file's name to the link".to_owned())
}

/// A link ends with a slash, so `$LINK/name` has two, of which one is dropped. Any other name that a file system could
/// not hold as it is, is refused.
fn tidy(key: &str, folder_length: usize) -> Result<String, Problem> {
    let (folder, name) = key.split_at_checked(folder_length).ok_or(Problem::WrongLink)?;
    match name.strip_prefix('/').unwrap_or(name) {
        "" => Err(no_name()),
        name if name.split('/').any(|part| matches!(part, "" | "." | "..")) => {
            Err(Problem::BadRequest(format!("the name {} has a part that is empty, `.` or `..`", excerpt(name))))
        }
        name => Ok(format!("{folder}{name}")),
    }
}
