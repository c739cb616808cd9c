//! Finds who sent a request. An access key's id is the user's name and its secret is the password, by Basic or Digest.

use std::{sync::Arc, time::SystemTime};

use bytes::Bytes;
use capstan_client::admin::AccessKey;
use capstan_rpc::cluster_file::Secret;
use headers::{Authorization, HeaderMapExt, authorization::Basic};
use http::{header, request::Parts};
use subtle::ConstantTimeEq;

use super::{digest::Digest, refusal::Refusal};
use crate::{problem::Problem, store::AccessKeys};

const WRONG: Refusal = Refusal::NeedsKey { is_stale: false };

pub(super) enum Identity {
    Stranger,
    Key(Arc<AccessKey>),
    /// The caller has shown the cluster's secret.
    Administrator,
}

impl Identity {
    pub(super) fn may_read_under(&self, bucket: &str, prefix: &str) -> bool {
        match self {
            Self::Stranger => false,
            Self::Key(key) => key.may_read_under(bucket, prefix),
            Self::Administrator => true,
        }
    }

    /// What the keys that the caller may read in a bucket begin with, or `None` if it may read none.
    pub(super) fn readable_prefix(&self, bucket: &str) -> Option<&str> {
        let prefix = if let Self::Key(key) = self { &key.prefix } else { "" };
        self.may_read_under(bucket, prefix).then_some(prefix)
    }

    /// What a viewing remembers of it.
    pub(super) fn id(&self) -> Option<Bytes> {
        if let Self::Key(key) = self { Some(key.access_key.clone().into()) } else { None }
    }

    /// Words the lack of a right so that a client asks its user for a key only if it has shown none.
    pub(super) fn explain(&self, problem: Problem) -> Refusal {
        match (problem, self) {
            (Problem::Unauthorized, Self::Stranger) => WRONG,
            (Problem::Unauthorized, _) => Refusal::ForeignBucket,
            (problem, _) => problem.into(),
        }
    }
}

/// Wrong credentials are refused even where none are needed, so that a mistake shows at once.
pub(super) async fn identify(request: &Parts, secret: &Secret, keys: &AccessKeys) -> Result<Identity, Refusal> {
    let Some(shown) = request.headers.get(header::AUTHORIZATION) else { return Ok(Identity::Stranger) };
    if secret.authorizes(shown.as_bytes()) {
        return Ok(Identity::Administrator);
    }
    if let Some(Authorization(basic)) = request.headers.typed_get::<Authorization<Basic>>() {
        let key = find(keys, basic.username()).await?;
        let is_right = key.secret_key.as_bytes().ct_eq(basic.password().as_bytes());
        return if is_right.into() { Ok(Identity::Key(key)) } else { Err(WRONG) };
    }
    let (scheme, parameters) = str::from_utf8(shown.as_bytes()).ok().and_then(|it| it.split_once(' ')).ok_or(WRONG)?;
    let digest = Digest::parse(parameters).filter(|_| scheme.eq_ignore_ascii_case("digest")).ok_or(WRONG)?;
    let key = find(keys, digest.user()).await?;
    match digest.is_signed(request, &key.secret_key) {
        true if digest.is_fresh(SystemTime::now()) => Ok(Identity::Key(key)),
        is_stale => Err(Refusal::NeedsKey { is_stale }),
    }
}

/// Windows may put a machine's or a domain's name and a backslash before the user's.
async fn find(keys: &AccessKeys, user: &str) -> Result<Arc<AccessKey>, Refusal> {
    keys.find(user.rsplit_once('\\').map_or(user, |(_, id)| id)).await?.ok_or(WRONG)
}
