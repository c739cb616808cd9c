//! Writes the XML that answers a PROPFIND (RFC 4918, section 13). It has no white space between elements, which Windows
//! would take for part of a value.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use capstan_client::ObjectInfo;
use capstan_rpc::signed_url::unix_seconds;
use http::HeaderValue;
use percent_encoding::{percent_decode_str, utf8_percent_encode};

use super::properties::{DAV, Property, Wanted};
use crate::{playable_type::playable_type, url::ESCAPED_BUT_SLASHES};

pub(super) const CONTENT_TYPE: HeaderValue = HeaderValue::from_static("application/xml; charset=utf-8");
const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n";
pub(super) const END: &str = "</D:multistatus>\n";
/// The last second of the year 9999. A date has no room for a later one.
const LATEST_SECOND: u64 = 253_402_300_799;

pub(super) enum Resource {
    Folder,
    Object(Box<ObjectInfo>),
}

/// A resource, with its name in its folder.
pub(super) type Member = (String, Resource);

pub(super) struct Writer {
    /// The request's own path with no last slash. Clients recognise a folder in its listing by their own spelling of it.
    path: String,
    wanted: Wanted,
    /// No folder has a time of its own, and a media centre does not look again into one whose time has not changed. So
    /// every folder is said to have changed at the start of this minute.
    folder_time: SystemTime,
}

impl Writer {
    pub(super) fn new(path: &str, wanted: Wanted, now: SystemTime) -> Self {
        let folder_time = UNIX_EPOCH + Duration::from_secs(unix_seconds(now) / 60 * 60);
        Self { path: path.strip_suffix('/').unwrap_or(path).to_owned(), wanted, folder_time }
    }

    /// The start of the document, with the resource that the request names.
    pub(super) fn begin(&self, own: &Resource) -> String {
        let name = percent_decode_str(self.path.rsplit('/').next().unwrap_or_default()).decode_utf8_lossy();
        format!("{DECLARATION}<D:multistatus xmlns:D=\"{DAV}\">{}", self.response(&self.path, &name, own))
    }

    pub(super) fn members(&self, members: &[Member]) -> String {
        let path = |name| format!("{}/{}", self.path, utf8_percent_encode(name, ESCAPED_BUT_SLASHES));
        members.iter().map(|(name, resource)| self.response(&path(name), name, resource)).collect()
    }

    fn response(&self, path: &str, name: &str, resource: &Resource) -> String {
        let all = self.properties(name, resource);
        let (mut found, mut missing) = (String::new(), String::new());
        match &self.wanted {
            Wanted::All => found.extend(all.iter().map(|(name, value)| element(name, value))),
            Wanted::Names => found.extend(all.iter().map(|(name, _)| element(name, ""))),
            Wanted::Only(list) => {
                for Property { namespace, name } in list {
                    match all.iter().find(|(known, _)| namespace == DAV && known == name) {
                        Some((_, value)) => found += &element(name, value),
                        None if namespace == DAV => missing += &element(name, ""),
                        None => missing += &format!("<{name} xmlns=\"{}\"/>", escape(namespace)),
                    }
                }
            }
        }
        let group = |properties: &str, status: &str| {
            element("propstat", &(element("prop", properties) + &element("status", &format!("HTTP/1.1 {status}"))))
        };
        let mut parts = element("href", &(escape(path) + if matches!(resource, Resource::Folder) { "/" } else { "" }));
        if !found.is_empty() || missing.is_empty() {
            parts += &group(&found, "200 OK");
        }
        if !missing.is_empty() {
            parts += &group(&missing, "404 Not Found");
        }
        element("response", &parts)
    }

    /// Each property that a resource has, with its value as XML.
    fn properties(&self, name: &str, resource: &Resource) -> Vec<(&'static str, String)> {
        let (kind, time) = match resource {
            Resource::Folder => (element("collection", ""), self.folder_time),
            Resource::Object(object) => (String::new(), object.file_modified.unwrap_or(object.modified)),
        };
        // An uploader may state any time at all.
        let time = UNIX_EPOCH + Duration::from_secs(unix_seconds(time).min(LATEST_SECOND));
        let mut all = vec![
            ("resourcetype", kind),
            ("displayname", escape(name)),
            ("getlastmodified", httpdate::fmt_http_date(time)),
            ("creationdate", humantime::format_rfc3339_seconds(time).to_string()),
        ];
        if let Resource::Object(object) = resource {
            all.extend([
                ("getcontentlength", object.size.to_string()),
                ("getcontenttype", escape(playable_type(object))),
                ("getetag", format!("\"{}\"", escape(&object.etag))),
            ]);
        }
        all
    }
}

/// The document with which a PROPFIND of infinite depth is refused.
pub(super) fn finite_depth_error(advice: &str) -> String {
    let description = element("responsedescription", &escape(advice));
    format!("{DECLARATION}<D:error xmlns:D=\"{DAV}\"><D:propfind-finite-depth/>{description}</D:error>\n")
}

fn element(name: &str, inner: &str) -> String {
    if inner.is_empty() { format!("<D:{name}/>") } else { format!("<D:{name}>{inner}</D:{name}>") }
}

/// A few characters cannot stand in XML at all, and one of them would make a client reject the whole folder.
fn escape(text: &str) -> String {
    let is_forbidden = |it: char| it.is_control() || matches!(it, '\u{FFFE}' | '\u{FFFF}');
    quick_xml::escape::escape(text.replace(is_forbidden, "\u{FFFD}")).into_owned()
}
