//! Finds the operation that a request asks for, and checks that it has only the parameters and headers of that
//! operation.
//!
//! `s3s` ignores whatever it does not know: it takes `DELETE /b/k?acl` for a plain delete. And a header that is ignored
//! leaves the caller believing in a protection or an effect that is not there. So the table here lists what is
//! honoured, and every other parameter, conditional header and `x-amz-` header is refused.

use capstan_proto::names::excerpt;
use http::{HeaderMap, HeaderValue, header, request::Parts};
use s3s::{S3Error, S3Result, s3_error};

use super::{
    acl::OWNER,
    head::{self, Parameters},
};
use crate::target::Target;

/// What an operation's request or response carries.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// The response carries an object's bytes.
    Read,
    /// The request carries an object's bytes.
    Upload,
    /// The request carries a form, with an object's bytes in it.
    Form,
    /// Both carry XML or nothing.
    Other,
}

#[derive(Clone, Copy, PartialEq)]
enum Level {
    Service,
    Bucket,
    Object,
}

pub(super) struct Route {
    /// The operation's name in `s3s`.
    pub(super) operation: &'static str,
    method: &'static str,
    level: Level,
    /// The parameter that tells it from the other operations on the same URL, if any.
    selector: &'static str,
    /// Its other parameters, between spaces.
    parameters: &'static str,
    /// Its headers, in groups. A name that ends in `-` stands for all that begin so.
    headers: &'static [&'static str],
}

/// Every operation takes these. Nobody is charged, so consent to pay asks for nothing; the last three only describe the
/// client.
const COMMON: &str = "x-amz-date x-amz-content-sha256 x-amz-expected-bucket-owner x-amz-request-payer \
                      x-amz-user-agent x-amz-api-version x-amz-te";
/// The headers that describe a body. `verifier` refuses the checksums that it does not know.
const BODY: &str = "x-amz-checksum- x-amz-sdk-checksum-algorithm x-amz-trailer x-amz-decoded-content-length";
const ACL: &str = "x-amz-acl x-amz-grant-";
const NEW_OBJECT: &str = "x-amz-meta- x-amz-storage-class x-amz-tagging x-amz-object-lock-mode \
                          x-amz-object-lock-retain-until-date x-amz-object-lock-legal-hold";
const WRITE_IF: &str = "if-match if-none-match if-unmodified-since";
const READ: &str = "if-match if-none-match if-modified-since if-unmodified-since if-range range x-amz-checksum-mode";
const SOURCE: &str = "x-amz-copy-source x-amz-copy-source-if-match x-amz-copy-source-if-none-match \
                      x-amz-copy-source-if-modified-since x-amz-copy-source-if-unmodified-since \
                      x-amz-source-expected-bucket-owner";
/// No object has annotations, so to copy them and to replace them come to the same. s3cmd also sends a
/// directive when it begins a copy in parts, with the metadata spelt out.
const DIRECTIVES: &str = "x-amz-metadata-directive x-amz-tagging-directive x-amz-object-annotation-directive";
const BYPASS: &str = "x-amz-bypass-governance-retention";
/// The only such attribute is the state of a restore, and no object is being restored.
const ATTRIBUTES: &str = "x-amz-optional-object-attributes";
const READ_PARAMETERS: &str = "versionId partNumber response-cache-control response-content-disposition \
                               response-content-encoding response-content-language response-content-type response-expires";

/// S3's other sub-resources. They are listed because a read may also carry a player's own parameters.
const NOT_IMPLEMENTED: &str = "abac analytics annotation intelligent-tiering inventory metadataConfiguration \
    metadataInventoryTable metadataJournalTable metadataTable metrics renameObject restore select session torrent";
/// The sub-resources that can be read, to learn that they are off, but not changed.
const ALWAYS_OFF: &str =
    "accelerate encryption logging ownershipControls publicAccessBlock replication requestPayment website";

macro_rules! routes {
    ($($operation:ident: $method:ident $level:ident $selector:literal, $parameters:expr, $headers:expr;)*) => {
        &[$(Route {
            operation: stringify!($operation),
            method: stringify!($method),
            level: Level::$level,
            selector: $selector,
            parameters: $parameters,
            headers: &$headers,
        }),*]
    };
}

/// The first route that fits a request is taken.
const ROUTES: &[Route] = routes! {
    ListBuckets: GET Service "", "max-buckets continuation-token prefix bucket-region", [];

    GetBucketAcl: GET Bucket "acl", "", [];
    PutBucketAcl: PUT Bucket "acl", "", [ACL, BODY];
    GetBucketCors: GET Bucket "cors", "", [];
    PutBucketCors: PUT Bucket "cors", "", [BODY];
    DeleteBucketCors: DELETE Bucket "cors", "", [];
    GetBucketLifecycleConfiguration: GET Bucket "lifecycle", "", [];
    PutBucketLifecycleConfiguration: PUT Bucket "lifecycle", "", [BODY];
    DeleteBucketLifecycle: DELETE Bucket "lifecycle", "", [];
    GetBucketNotificationConfiguration: GET Bucket "notification", "", [];
    PutBucketNotificationConfiguration: PUT Bucket "notification", "", [BODY, "x-amz-skip-destination-validation"];
    GetBucketTagging: GET Bucket "tagging", "", [];
    PutBucketTagging: PUT Bucket "tagging", "", [BODY];
    DeleteBucketTagging: DELETE Bucket "tagging", "", [];
    GetBucketPolicy: GET Bucket "policy", "", [];
    // No policy can take a right away, so there is nothing to confirm.
    PutBucketPolicy: PUT Bucket "policy", "", [BODY, "x-amz-confirm-remove-self-bucket-access"];
    DeleteBucketPolicy: DELETE Bucket "policy", "", [];
    GetBucketPolicyStatus: GET Bucket "policyStatus", "", [];
    GetBucketAccelerateConfiguration: GET Bucket "accelerate", "", [];
    GetBucketEncryption: GET Bucket "encryption", "", [];
    GetBucketLogging: GET Bucket "logging", "", [];
    GetBucketOwnershipControls: GET Bucket "ownershipControls", "", [];
    GetBucketReplication: GET Bucket "replication", "", [];
    GetBucketRequestPayment: GET Bucket "requestPayment", "", [];
    GetBucketWebsite: GET Bucket "website", "", [];
    GetPublicAccessBlock: GET Bucket "publicAccessBlock", "", [];
    GetBucketLocation: GET Bucket "location", "", [];
    GetBucketVersioning: GET Bucket "versioning", "", [];
    PutBucketVersioning: PUT Bucket "versioning", "", [BODY];
    ListObjectVersions: GET Bucket "versions",
        "delimiter encoding-type key-marker max-keys prefix version-id-marker", [ATTRIBUTES];
    GetObjectLockConfiguration: GET Bucket "object-lock", "", [];
    PutObjectLockConfiguration: PUT Bucket "object-lock", "", [BODY];
    DeleteObjects: POST Bucket "delete", "", [BODY, BYPASS];
    ListMultipartUploads: GET Bucket "uploads",
        "delimiter encoding-type key-marker max-uploads prefix upload-id-marker", [];
    ListObjectsV2: GET Bucket "list-type",
        "continuation-token delimiter encoding-type fetch-owner max-keys prefix start-after", [ATTRIBUTES];
    ListObjects: GET Bucket "", "delimiter encoding-type marker max-keys prefix", [ATTRIBUTES];
    PostObject: POST Bucket "", "", [];
    HeadBucket: HEAD Bucket "", "", [];
    CreateBucket: PUT Bucket "", "", [ACL, BODY, "x-amz-bucket-object-lock-enabled"];
    DeleteBucket: DELETE Bucket "", "", [];

    GetObjectAcl: GET Object "acl", "versionId", [];
    PutObjectAcl: PUT Object "acl", "versionId", [ACL, BODY];
    GetObjectTagging: GET Object "tagging", "versionId", [];
    GetObjectRetention: GET Object "retention", "versionId", [];
    PutObjectRetention: PUT Object "retention", "versionId", [BODY, BYPASS];
    GetObjectLegalHold: GET Object "legal-hold", "versionId", [];
    PutObjectLegalHold: PUT Object "legal-hold", "versionId", [BODY];
    PutObjectTagging: PUT Object "tagging", "versionId", [BODY];
    DeleteObjectTagging: DELETE Object "tagging", "versionId", [];
    GetObjectAttributes: GET Object "attributes", "versionId",
        ["x-amz-object-attributes x-amz-max-parts x-amz-part-number-marker"];
    CreateMultipartUpload: POST Object "uploads", "",
        [ACL, NEW_OBJECT, DIRECTIVES, "x-amz-checksum-algorithm x-amz-checksum-type"];
    UploadPartCopy: PUT Object "uploadId", "partNumber", [SOURCE, "x-amz-copy-source-range"];
    UploadPart: PUT Object "uploadId", "partNumber", [BODY];
    ListParts: GET Object "uploadId", "max-parts part-number-marker", [];
    CompleteMultipartUpload: POST Object "uploadId", "", [BODY, WRITE_IF, "x-amz-mp-object-size"];
    AbortMultipartUpload: DELETE Object "uploadId", "", [];
    GetObject: GET Object "", READ_PARAMETERS, [READ];
    HeadObject: HEAD Object "", READ_PARAMETERS, [READ];
    CopyObject: PUT Object "", "", [SOURCE, ACL, NEW_OBJECT, DIRECTIVES, WRITE_IF, "x-amz-checksum-algorithm"];
    PutObject: PUT Object "", "", [BODY, ACL, NEW_OBJECT, WRITE_IF];
    DeleteObject: DELETE Object "", "versionId", [WRITE_IF, BYPASS];
};

/// Finds a request's route, and checks the request against it. Headers that came as parameters must already have been
/// moved into `request`.
pub(super) fn find(request: &Parts, target: &Target<'_>, parameters: &Parameters) -> S3Result<&'static Route> {
    if let Some(name) = parameters.keys().find(|name| lists(NOT_IMPLEMENTED, name)) {
        return Err(not_implemented(&format!("the sub-resource {name}")));
    }
    let level = match target.split() {
        ("", _) => Level::Service,
        (_, "") => Level::Bucket,
        _ => Level::Object,
    };
    let selector =
        ROUTES.iter().map(|route| route.selector).find(|name| !name.is_empty() && parameters.contains_key(*name));
    let at_url =
        || ROUTES.iter().filter(|route| route.level == level && route.selector == selector.unwrap_or_default());
    let is_copy = request.headers.contains_key("x-amz-copy-source");
    let route = at_url().find(|route| request.method == route.method && (is_copy || !route.is_copy()));
    match (route, selector, request.method.as_str()) {
        (Some(route), ..) => {
            route.check_parameters(parameters, &request.headers)?;
            route.check_headers(request).map(|()| route)
        }
        (None, Some(name), "PUT" | "DELETE") if lists(ALWAYS_OFF, name) => {
            Err(not_implemented(&format!("changing {name}")))
        }
        (None, _, method) => {
            let mut methods: Vec<_> = at_url().map(|route| route.method).collect();
            methods.dedup();
            let mut error = s3_error!(MethodNotAllowed, "{method} cannot be used on this resource");
            let allowed = HeaderValue::try_from(methods.join(", ")).expect("methods are fit for a header");
            error.set_headers(HeaderMap::from_iter([(header::ALLOW, allowed)]));
            Err(error)
        }
    }
}

/// Checks a field of a form that stands for a header. A form may say of its object what a PUT may, but it has no
/// conditions and no trailers.
pub(super) fn check_form_field(name: &str, value: &str) -> S3Result {
    let put = ROUTES.iter().find(|route| route.operation == "PutObject").expect("the table has it");
    let mut groups = put.headers.iter().filter(|group| ![BODY, WRITE_IF].contains(group)).chain([&"x-amz-checksum-"]);
    if (name.starts_with("x-amz-") || name.starts_with("if-")) && !groups.any(|group| lists(group, name)) {
        return Err(not_implemented(&format!("the field {} of a form", excerpt(name))));
    }
    put.check_value(name, value)
}

impl Route {
    pub(super) fn kind(&self) -> Kind {
        match self.operation {
            "GetObject" | "HeadObject" => Kind::Read,
            "PutObject" | "UploadPart" => Kind::Upload,
            "PostObject" => Kind::Form,
            _ => Kind::Other,
        }
    }

    pub(super) fn is_for_bucket(&self) -> bool {
        self.level == Level::Bucket
    }

    pub(super) fn is_selected_by(&self, parameter: &str) -> bool {
        self.selector == parameter
    }

    pub(super) fn is_copy(&self) -> bool {
        self.headers.contains(&SOURCE)
    }

    fn check_parameters(&self, parameters: &Parameters, headers: &HeaderMap) -> S3Result {
        let is_of_s3 = |name: &str| ROUTES.iter().any(|route| route.selector == name) || name.starts_with("response-");
        for (name, value) in parameters {
            // Players and pages add parameters of their own to a read, and the plain path has some too.
            let is_callers_own =
                self.kind() == Kind::Read && !is_of_s3(name) && !(value.is_empty() && head::is_from_program(headers));
            // S3 leaves the names that begin with `x-` to callers, for its logs. The `x-amz-` parameters have become
            // headers by now, and are checked as such.
            let is_known = name.is_empty()
                || name == self.selector
                || lists(self.parameters, name)
                || name.to_ascii_lowercase().starts_with("x-")
                || head::is_header_or_signature(name);
            match (name.as_str(), value.as_str()) {
                _ if !is_known && !is_callers_own => return Err(self.refusal("parameter", name)),
                ("list-type", kind) if kind != "2" && name == self.selector => {
                    return Err(s3_error!(InvalidArgument, "list-type must be 2, or left out"));
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn check_headers(&self, request: &Parts) -> S3Result {
        for (name, value) in &request.headers {
            let name = name.as_str();
            if name == "content-range" || (name == "range" && !request.method.is_safe()) {
                return Err(s3_error!(InvalidRequest, "an object is written or removed only whole; leave out {name}"));
            }
            if !name.starts_with("x-amz-") && !name.starts_with("if-") {
                continue;
            }
            if !self.headers.iter().chain([&COMMON]).any(|group| lists(group, name)) {
                return Err(self.refusal("header", name));
            }
            // A repeated header is refused, since one value would be ignored, unless the values make a list.
            let is_list = name.starts_with("x-amz-meta-")
                || name == "x-amz-object-attributes"
                || (self.kind() == Kind::Read && name.ends_with("-match"));
            if !is_list && request.headers.get_all(name).iter().nth(1).is_some() {
                return Err(s3_error!(InvalidArgument, "the header {} is given twice", excerpt(name)));
            }
            self.check_value(name, value.to_str().unwrap_or("?"))?;
        }
        Ok(())
    }

    /// Checks the value of a header that no operation reads, or that is honoured only with some values.
    fn check_value(&self, name: &str, value: &str) -> S3Result {
        let allowed: &[&str] = match name {
            "x-amz-expected-bucket-owner" | "x-amz-source-expected-bucket-owner" if value != OWNER => {
                return Err(s3_error!(AccessDenied, "every bucket's owner is {OWNER}, not {}", excerpt(value)));
            }
            "x-amz-copy-source-if-modified-since" | "x-amz-copy-source-if-unmodified-since"
                if httpdate::parse_http_date(value).is_err() =>
            {
                return Err(s3_error!(InvalidArgument, "{name} must be an HTTP date"));
            }
            "x-amz-request-payer" => &["requester"],
            "x-amz-optional-object-attributes" => &["RestoreStatus"],
            "x-amz-metadata-directive" | "x-amz-tagging-directive" => &["COPY", "REPLACE"],
            "x-amz-checksum-mode" if self.kind() == Kind::Read => &["ENABLED"],
            "x-amz-checksum-mode" => return Err(self.refusal("header", name)),
            "x-amz-checksum-type" if self.operation == "PutObject" => &["FULL_OBJECT"],
            _ => return Ok(()),
        };
        if value.is_empty() || allowed.contains(&value) {
            return Ok(());
        }
        Err(s3_error!(InvalidArgument, "{name} must be {}, not {}", allowed.join(" or "), excerpt(value)))
    }

    fn refusal(&self, kind: &str, name: &str) -> S3Error {
        not_implemented(&format!("the {kind} {} of {}", excerpt(name), self.operation))
    }
}

fn lists(list: &str, name: &str) -> bool {
    list.split_whitespace().any(|entry| entry == name || (entry.ends_with('-') && name.starts_with(entry)))
}

pub(super) fn not_implemented(feature: &str) -> S3Error {
    s3_error!(NotImplemented, "{feature} is not implemented")
}
