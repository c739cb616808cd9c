//! The bucket, key and link token that a request names, whether by its path or by its host.

use std::borrow::Cow;

use capstan_rpc::signed_url::{DAV_LINK_PREFIX, DAV_PREFIX};
pub(crate) use capstan_rpc::signed_url::{PACKAGED_PREFIX, PAGE_PREFIX};
use http::request::Parts;

use crate::link;

/// The object or bucket that a request is for.
pub(crate) struct Target<'a> {
    /// `/BUCKET/KEY`, still escaped.
    pub(crate) path: Cow<'a, str>,
    /// The token of an expiring link.
    pub(crate) token: Option<&'a str>,
    pub(crate) form: Form,
}

/// The form in which a request wants its target. A prefix of the path chooses it, and no bucket's name begins as they do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Form {
    /// The object's own bytes.
    Stored,
    /// A playlist or a segment that is made from the object. Its name follows the key in the path.
    Packaged,
    /// A page that plays the object or lists the folder.
    Page,
    /// The object or the folder, as WebDAV shows it.
    Dav,
}

impl<'a> Target<'a> {
    /// The target if the host name is ignored.
    pub(crate) fn in_path(request: &'a Parts) -> Self {
        let whole = request.uri.path();
        let after = |(prefix, form)| {
            // WebDAV's clients name a folder with or without its last slash.
            let is_whole_segment = |rest: &&str| rest.starts_with('/') || (rest.is_empty() && form == Form::Dav);
            Some((whole.strip_prefix(prefix).filter(is_whole_segment)?, form))
        };
        let forms = [
            (PACKAGED_PREFIX, Form::Packaged),
            (PAGE_PREFIX, Form::Page),
            (DAV_PREFIX, Form::Dav),
            (DAV_LINK_PREFIX, Form::Dav),
        ];
        let (path, form) = forms.into_iter().find_map(after).unwrap_or((whole, Form::Stored));
        let (token, path) = link::split(path).map_or((None, path), |(token, path)| (Some(token), path));
        Self { path: path.into(), token, form }
    }

    /// The bucket and the key, either of which may be empty.
    pub(crate) fn split(&self) -> (&str, &str) {
        let path = self.path.strip_prefix('/').unwrap_or_default();
        path.split_once('/').unwrap_or((path, ""))
    }
}
