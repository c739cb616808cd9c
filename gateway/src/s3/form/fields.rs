//! The fields that come before a form's file, and the headers of a PUT that they stand for.

use std::collections::BTreeMap;

use capstan_proto::{limits::MAX_OBJECT_TAGS, names::excerpt};
use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::{
    S3Result,
    dto::Tagging,
    s3_error,
    xml::{Deserialize, Deserializer},
};

use crate::{
    objects::STORED_HEADERS,
    s3::{routes, tags},
};

/// These say who signed the form, or what to answer. They are no part of the object.
const OF_REQUEST: [&str; 12] = [
    "awsaccesskeyid",
    "bucket",
    "key",
    "policy",
    "redirect",
    "signature",
    "success_action_redirect",
    "success_action_status",
    "x-amz-algorithm",
    "x-amz-credential",
    "x-amz-date",
    "x-amz-signature",
];
const FILE_NAME: &str = "${filename}";
/// With this limit, the fields cannot grow without bound as the name is put into them.
const MAX_EXPANDED_BYTES: usize = 128 * 1024;

/// Values by name. The names are in lower case.
pub(in crate::s3) struct Fields(pub(super) BTreeMap<String, String>);

/// Whether S3 gives a field a meaning. Any other is the page's own, and only the policy looks at it.
pub(super) fn has_effect(name: &str) -> bool {
    OF_REQUEST.contains(&name)
        || STORED_HEADERS.contains(&name)
        || ["acl", "content-md5", "content-type", "tagging"].contains(&name)
        || name.starts_with("x-amz-")
        || name.starts_with("if-")
}

impl Fields {
    /// Puts the file's name, without any folders, in place of each `${filename}`.
    pub(super) fn new(values: BTreeMap<String, Vec<u8>>, path: &str) -> S3Result<Self> {
        let file_name = path.rsplit(['/', '\\']).next().unwrap_or_default();
        let (mut fields, mut added_bytes) = (BTreeMap::new(), 0);
        for (name, value) in values {
            let value = String::from_utf8(value)
                .map_err(|_| s3_error!(InvalidArgument, "the field {} is not UTF-8", excerpt(&name)))?;
            added_bytes += value.matches(FILE_NAME).count() * file_name.len();
            if added_bytes > MAX_EXPANDED_BYTES {
                return Err(s3_error!(InvalidArgument, "{FILE_NAME} makes the fields too long"));
            }
            fields.insert(name, value.replace(FILE_NAME, file_name));
        }
        Ok(Self(fields))
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub(super) fn require(&self, name: &str) -> S3Result<&str> {
        let value = self.get(name).filter(|value| !value.is_empty());
        value.ok_or_else(|| s3_error!(InvalidArgument, "the form needs the field {name}, before its file"))
    }

    /// The headers with which a PUT would store the same object.
    pub(super) fn headers(&self) -> S3Result<HeaderMap> {
        let mut headers = HeaderMap::new();
        for (field, value) in self.0.iter().filter(|(name, _)| has_effect(name) && !OF_REQUEST.contains(&name.as_str()))
        {
            let (name, value) = match field.as_str() {
                "acl" => ("x-amz-acl", value.clone()),
                "tagging" => ("x-amz-tagging", tags_as_header(value)?),
                name => (name, value.clone()),
            };
            routes::check_form_field(name, &value)?;
            let header = HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            let (name, value) =
                header.ok_or_else(|| s3_error!(InvalidArgument, "the field {} is malformed", excerpt(field)))?;
            if headers.insert(name, value).is_some() {
                return Err(s3_error!(InvalidArgument, "the field {} is given twice", excerpt(field)));
            }
        }
        Ok(headers)
    }
}

fn tags_as_header(document: &str) -> S3Result<String> {
    let tagging = Tagging::deserialize(&mut Deserializer::new(document.as_bytes()));
    let tagging = tagging.map_err(|_| s3_error!(MalformedXML, "the field tagging must be S3's Tagging document"))?;
    Ok(form_urlencoded::Serializer::new(String::new())
        .extend_pairs(tags::in_document(tagging, MAX_OBJECT_TAGS)?)
        .finish())
}
