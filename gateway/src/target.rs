//! The bucket, key and link token that a request names, whether by its path or by its host.

use std::borrow::Cow;

use http::request::Parts;

use crate::link;

/// The object or bucket that a request is for.
pub(crate) struct Target<'a> {
    /// `/BUCKET/KEY`, still escaped.
    pub(crate) path: Cow<'a, str>,
    /// The token of an expiring link.
    pub(crate) token: Option<&'a str>,
}

impl<'a> Target<'a> {
    /// The target if the host name is ignored.
    pub(crate) fn in_path(request: &'a Parts) -> Self {
        let path = request.uri.path();
        let (token, path) = link::split(path).map_or((None, path), |(token, path)| (Some(token), path));
        Self { path: path.into(), token }
    }

    /// The bucket and the key, either of which may be empty.
    pub(crate) fn split(&self) -> (&str, &str) {
        let path = self.path.strip_prefix('/').unwrap_or_default();
        path.split_once('/').unwrap_or((path, ""))
    }
}
