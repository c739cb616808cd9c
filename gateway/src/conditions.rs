//! Conditional requests, in the order of RFC 9110, section 13.2.2.

use std::time::SystemTime;

use headers::{ETag, HeaderMapExt, IfMatch, IfModifiedSince, IfNoneMatch, IfUnmodifiedSince, LastModified};
use http::{HeaderMap, header};
use httpdate::HttpDate;

/// What tells one version of an object from another.
pub(crate) struct Validators {
    etag: ETag,
    modified: SystemTime,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Verdict {
    Send,
    NotModified,
    Failed,
}

impl Validators {
    /// Returns `None` if `etag` cannot be put in a header.
    pub(crate) fn new(etag: &str, modified: SystemTime, now: SystemTime) -> Option<Self> {
        // The coordinator's clock may be ahead, and a date in the future is not allowed.
        Some(Self { etag: format!("\"{etag}\"").parse().ok()?, modified: modified.min(now) })
    }

    pub(crate) fn add_to(&self, response: &mut HeaderMap) {
        response.typed_insert(self.etag.clone());
        response.typed_insert(LastModified::from(self.modified));
    }

    pub(crate) fn judge(&self, request: &HeaderMap) -> Verdict {
        let is_expected = if request.contains_key(header::IF_MATCH) {
            request.typed_get::<IfMatch>().is_some_and(|tags| tags.precondition_passes(&self.etag))
        } else {
            request.typed_get::<IfUnmodifiedSince>().is_none_or(|date| date.precondition_passes(self.modified))
        };
        let is_news = if request.contains_key(header::IF_NONE_MATCH) {
            request.typed_get::<IfNoneMatch>().is_none_or(|tags| tags.precondition_passes(&self.etag))
        } else {
            request.typed_get::<IfModifiedSince>().is_none_or(|date| date.is_modified(self.modified))
        };
        match (is_expected, is_news) {
            (false, _) => Verdict::Failed,
            (true, false) => Verdict::NotModified,
            (true, true) => Verdict::Send,
        }
    }

    /// The `Range` header, unless `If-Range` fails to name exactly this version.
    pub(crate) fn range<'a>(&self, request: &'a HeaderMap) -> Option<&'a str> {
        if let Some(condition) = request.get(header::IF_RANGE) {
            let condition = condition.to_str().ok()?;
            let is_same = condition.parse::<ETag>().is_ok_and(|etag| etag == self.etag)
                || condition.parse::<HttpDate>().is_ok_and(|date| date == self.modified.into());
            is_same.then_some(())?;
        }
        request.get(header::RANGE)?.to_str().ok()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::{Verdict::*, *};

    const EARLIER: &str = "Sun, 06 Nov 1994 08:49:36 GMT";
    const THEN: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
    const LATER: &str = "Sun, 06 Nov 1994 08:49:38 GMT";

    fn validators() -> Validators {
        let modified = httpdate::parse_http_date(THEN).unwrap() + Duration::from_millis(700);
        Validators::new("v1", modified, SystemTime::now()).unwrap()
    }

    fn request(headers: &[(&str, &str)]) -> HeaderMap {
        headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    #[test]
    fn tags_outrank_dates_and_failure_outranks_not_modified() {
        let cases: &[(&[(&str, &str)], Verdict)] = &[
            (&[], Send),
            (&[("if-match", "\"v0\", \"v1\"")], Send),
            (&[("if-match", "*")], Send),
            (&[("if-match", "W/\"v1\"")], Failed),
            (&[("if-match", "v1")], Failed),
            (&[("if-unmodified-since", THEN)], Send),
            (&[("if-unmodified-since", EARLIER)], Failed),
            (&[("if-unmodified-since", "soon")], Send),
            (&[("if-match", "\"v1\""), ("if-unmodified-since", EARLIER)], Send),
            (&[("if-none-match", "W/\"v1\"")], NotModified),
            (&[("if-none-match", "*")], NotModified),
            (&[("if-modified-since", THEN)], NotModified),
            (&[("if-modified-since", EARLIER)], Send),
            (&[("if-none-match", "\"v0\""), ("if-modified-since", LATER)], Send),
            (&[("if-match", "\"v0\""), ("if-none-match", "\"v1\"")], Failed),
        ];
        for (headers, expected) in cases {
            assert_eq!(validators().judge(&request(headers)), *expected, "{headers:?}");
        }
    }

    #[test]
    fn if_range_needs_an_exact_strong_match() {
        let holds =
            |condition| validators().range(&request(&[("range", "bytes=1-"), ("if-range", condition)])).is_some();
        assert_eq!(["\"v1\"", THEN].map(holds), [true; 2]);
        assert_eq!(["W/\"v1\"", "\"v0\"", EARLIER, LATER, "junk"].map(holds), [false; 5]);
    }
}
