//! The answer that a form asks for once its file is stored: a redirect, a document, or nothing.

use http::{HeaderValue, Response, StatusCode, Uri, header, request::Parts, uri::Scheme};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use quick_xml::escape::escape;
use s3s::{S3Result, s3_error};

use super::fields::Fields;
use crate::{
    body::Body,
    s3::{errors::finish, head::text},
    url::ESCAPED_BUT_SLASHES,
};

const NOT_IN_URLS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');

pub(super) enum Success {
    Redirect(String),
    Status(StatusCode),
}

impl Success {
    pub(super) fn asked_by(fields: &Fields) -> S3Result<Self> {
        if let Some(url) =
            fields.get("success_action_redirect").or(fields.get("redirect")).filter(|url| !url.is_empty())
        {
            let url = utf8_percent_encode(url, NOT_IN_URLS).to_string();
            if !url.parse::<Uri>().is_ok_and(|url| matches!(url.scheme_str(), Some("http" | "https"))) {
                return Err(s3_error!(InvalidArgument, "success_action_redirect must be an http or https URL"));
            }
            return Ok(Self::Redirect(url));
        }
        // S3 specifies that any other value gets the default.
        Ok(Self::Status(match fields.get("success_action_status") {
            Some("200") => StatusCode::OK,
            Some("201") => StatusCode::CREATED,
            _ => StatusCode::NO_CONTENT,
        }))
    }

    pub(super) fn answer(self, request: &Parts, bucket: &str, key: &str, etag: &str) -> Response<Body> {
        let etag = format!("\"{etag}\"");
        let (status, location) = match self {
            Self::Redirect(url) => {
                (StatusCode::SEE_OTHER, with_query(&url, [("bucket", bucket), ("key", key), ("etag", &etag)]))
            }
            Self::Status(status) => (status, url_of(request, key)),
        };
        let mut response = Response::new(s3s::Body::empty());
        if status == StatusCode::CREATED {
            let (location, key) = (escape(&location), escape(key));
            let names = format!("<Location>{location}</Location><Bucket>{bucket}</Bucket><Key>{key}</Key>");
            let declaration = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
            *response.body_mut() =
                format!("{declaration}<PostResponse>{names}<ETag>{etag}</ETag></PostResponse>").into();
        }
        *response.status_mut() = status;
        for (name, value) in [(header::LOCATION, location), (header::ETAG, etag)] {
            response.headers_mut().extend(HeaderValue::try_from(value).ok().map(|value| (name, value)));
        }
        finish(response)
    }
}

/// The form went to the bucket's URL, whether that names the bucket in its host or in its path.
fn url_of(request: &Parts, key: &str) -> String {
    let scheme = request.extensions.get::<Scheme>().map_or("http", Scheme::as_str);
    let origin = text(&request.headers, "host").map(|host| format!("{scheme}://{host}")).unwrap_or_default();
    format!("{origin}{}/{}", request.uri.path().trim_end_matches('/'), utf8_percent_encode(key, ESCAPED_BUT_SLASHES))
}

fn with_query(url: &str, pairs: [(&str, &str); 3]) -> String {
    let (url, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
    let pairs = pairs.map(|(name, value)| format!("{name}={}", utf8_percent_encode(value, ESCAPED_BUT_SLASHES)));
    format!("{url}{}{}{fragment}", if url.contains('?') { '&' } else { '?' }, pairs.join("&"))
}
