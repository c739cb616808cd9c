//! Corrects the content types that uploading tools guess wrongly, since players refuse to play them.

use capstan_client::{
    ObjectInfo,
    internal::{extension, general_type, media_type},
};

/// What uploading tools send when they do not know a file's type, and their wrong guesses for `.ts` and `.mpc`.
const MEANINGLESS: [&str; 9] = [
    "application/octet-stream",
    "binary/octet-stream",
    "application/binary",
    "application/x-www-form-urlencoded",
    "application/vnd.mophun.certificate",
    "application/x-project",
    "text/vnd.qt.linguist",
    "text/vnd.trolltech.linguist",
    "text/texmacs",
];

/// The type to give a player. It is the stored type, unless that says nothing and the key has a media extension.
pub(crate) fn playable_type(object: &ObjectInfo) -> &str {
    let (extension, stored) = (extension(&object.key), object.content_type.split(';').next().unwrap_or_default());
    // Only S3 gives an object an ETag other than its version. Any other upload has the default type unless its user
    // chose one, and that choice is respected.
    let is_from_s3 = object.etag != format!("{:016x}", object.version);
    let is_accidental = MEANINGLESS.iter().any(|it| it.eq_ignore_ascii_case(stored.trim()))
        && (is_from_s3 || stored == general_type(&extension));
    media_type(&extension).filter(|_| is_accidental).unwrap_or(&object.content_type)
}
