//! What a request to a page names, and what its link lets it see.
//!
//! A title's page is open to whoever may read the title. A folder is listed only under a folder's link, even in a public
//! bucket: knowing one public object's name must not reveal the others.

use std::time::SystemTime;

use bytes::Bytes;
use capstan_client::{Client, internal::open_in_bucket};
use capstan_proto::v1::LinkInfo;
use capstan_rpc::{cluster_file::Secret, signed_url::opened_folder};

use crate::{link, objects::Opened, problem::Problem, query::Query, store, target::Target, url};

/// A request whose link, if it has one, is signed, covers its key and has not expired.
pub(super) struct Visit<'a> {
    client: &'a Client,
    pub(super) bucket: String,
    /// An object's key, or a folder's prefix.
    pub(super) key: String,
    pub(super) token: Option<&'a str>,
    link: Option<LinkInfo>,
}

impl<'a> Visit<'a> {
    pub(super) fn new(
        client: &'a Client,
        secret: &Secret,
        target: &Target<'a>,
        query: &Query,
    ) -> Result<Self, Problem> {
        let (bucket, key) = match url::parse(&target.path, query.key.as_deref()) {
            // A whole bucket is the folder with an empty name. Any key will do to have the bucket's name checked.
            Err(Problem::NoKey) => (url::parse(&target.path, Some("any"))?.0, String::new()),
            parsed => parsed?,
        };
        let link =
            target.token.map(|token| link::check(secret, token, &bucket, &key, SystemTime::now())).transpose()?;
        Ok(Self { client, bucket, key, token: target.token, link })
    }

    /// Whether the key is a folder's. An object's key may end with a slash too, and then its link tells.
    pub(super) fn is_folder(&self) -> bool {
        (self.key.is_empty() || self.key.ends_with('/')) && (self.token.is_none() || self.top_folder().is_some())
    }

    /// The folder that the link opens, above which the page shows nothing.
    pub(super) fn top_folder(&self) -> Option<&str> {
        opened_folder(self.token?, &self.key)
    }

    /// The last part of the key, or else the bucket's name.
    pub(super) fn name(&self) -> &str {
        self.key.rsplit('/').find(|part| !part.is_empty()).unwrap_or(&self.bucket)
    }

    pub(super) fn credential(&self) -> Option<Bytes> {
        self.link.as_ref().map(|link| link.id.clone())
    }

    pub(super) async fn check_not_revoked(&self) -> Result<(), Problem> {
        match &self.link {
            Some(link) if store::is_link_revoked(self.client, link).await? => Err(Problem::RevokedLink),
            _ => Ok(()),
        }
    }

    pub(super) async fn check_listable(&self) -> Result<(), Problem> {
        if !self.is_folder() || self.top_folder().is_none() {
            return Err(Problem::NotListable);
        }
        self.check_not_revoked().await
    }

    pub(super) async fn open(&self) -> Result<Opened, Problem> {
        if self.key.is_empty() {
            return Err(Problem::NoKey);
        }
        let (valid, found) =
            tokio::join!(self.check_not_revoked(), open_in_bucket(self.client, &self.bucket, &self.key));
        let (bucket, object) = valid.and(found.map_err(Problem::from))?;
        Opened::new(bucket, &self.key, object, |_| self.link.is_some())
    }
}
