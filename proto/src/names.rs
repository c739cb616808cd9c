//! Which names are allowed. Clients check to fail early; servers check because they must.

use std::collections::BTreeMap;

use unicode_normalization::UnicodeNormalization;

use crate::{
    failure::Failure,
    limits::{
        MAX_ADDRESS_BYTES, MAX_CONTENT_TYPE_BYTES, MAX_ETAG_BYTES, MAX_KEY_BYTES, MAX_METADATA_FIELDS,
        MAX_TAG_NAME_CHARS, MAX_TAG_VALUE_CHARS,
    },
};

/// The entry of an object's metadata that holds a file's modification time. rclone uses the same name.
pub const FILE_MODIFIED_FIELD: &str = "x-amz-meta-mtime";
/// The entry that holds a file's type and permission bits.
pub const FILE_MODE_FIELD: &str = "x-amz-meta-mode";
/// The entry that says which write link stored an object, and so may replace it. It is never served.
pub const WRITE_LINK_FIELD: &str = "capstan-write-link";

/// Bucket names are fit for a host name, as S3's are.
pub fn check_bucket(name: &str) -> Result<(), Failure> {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_valid = name.len() <= 63
        && name.starts_with(is_plain)
        && name.ends_with(is_plain)
        && name.chars().all(|c| is_plain(c) || c == '-' || c == '.')
        && !name.contains("..");
    require(is_valid, || {
        format!(
            "{} is not a bucket name: use up to 63 lowercase letters, digits, hyphens and dots, \
             with a letter or digit at each end",
            excerpt(name)
        )
    })
}

/// A key is any text without control characters. It is never treated as a path.
pub fn check_key(key: &str) -> Result<(), Failure> {
    require(!key.is_empty(), || "the key is empty".to_owned())?;
    require(key.len() <= MAX_KEY_BYTES, || {
        format!("the key is {} bytes long; the limit is {MAX_KEY_BYTES}", key.len())
    })?;
    require(!key.contains(char::is_control), || format!("the key {} has a control character", excerpt(key)))
}

/// The other keys that read the same as `key`, the likeliest first. A Mac writes `é` as `e` and an accent (NFD), and
/// most keyboards as one character (NFC). A file from one may have been stored in a folder that was named with the other.
pub fn other_spellings(key: &str) -> Vec<String> {
    /// Each costs a look-up when a key is missing.
    const MAX_SPELLINGS: usize = 8;
    // Unicode also takes the kelvin sign for a K, and the like. A right to one such name must not open the other.
    let is_alias = |c: char| c.nfd().count() == 1 && c.nfd().ne([c]);
    if key.is_ascii() || key.contains(is_alias) {
        return Vec::new();
    }
    let mut spellings: Vec<String> = Vec::new();
    for at in [0].into_iter().chain(key.rmatch_indices('/').map(|(at, _)| at)) {
        let (folder, name) = key.split_at(at);
        for spelling in [folder.nfc().chain(name.nfd()).collect(), folder.nfd().chain(name.nfc()).collect::<String>()] {
            if spelling != key && spelling.len() <= MAX_KEY_BYTES && !spellings.contains(&spelling) {
                spellings.push(spelling);
            }
        }
        if spellings.len() >= MAX_SPELLINGS {
            break;
        }
    }
    spellings.truncate(MAX_SPELLINGS);
    spellings
}

/// The one spelling (NFC) that all names which read the same have in common.
pub fn normalized(name: &str) -> String {
    name.nfc().collect()
}

/// A content type must be fit for an HTTP header.
pub fn check_content_type(content_type: &str) -> Result<(), Failure> {
    let is_valid = content_type.len() <= MAX_CONTENT_TYPE_BYTES
        && content_type.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic())
        && content_type.split_once('/').is_some_and(|(kind, subtype)| !kind.is_empty() && !subtype.is_empty());
    require(is_valid, || {
        format!(
            "{} is not a content type: use up to {MAX_CONTENT_TYPE_BYTES} ASCII characters, as in video/mp4",
            excerpt(content_type)
        )
    })
}

/// An ETag must be fit to stand between quotes.
pub fn check_etag(etag: &str) -> Result<(), Failure> {
    let is_valid = etag.len() <= MAX_ETAG_BYTES && etag.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'"');
    require(is_valid, || {
        format!("{} is not an ETag: use up to {MAX_ETAG_BYTES} ASCII characters, with no quotes", excerpt(etag))
    })
}

/// Metadata and the like must be fit for HTTP headers. `what` names them in a complaint.
pub fn check_fields(what: &str, fields: &BTreeMap<String, String>, most_bytes: usize) -> Result<(), Failure> {
    let bytes: usize = fields.iter().map(|(name, value)| name.len() + value.len()).sum();
    require(bytes <= most_bytes, || format!("there are {bytes} bytes of {what}; the limit is {most_bytes}"))?;
    require(fields.len() <= MAX_METADATA_FIELDS, || {
        format!("there are {} entries of {what}; the limit is {MAX_METADATA_FIELDS}", fields.len())
    })?;
    fields.iter().try_for_each(|(name, value)| {
        require(name.parse::<http::HeaderName>().is_ok_and(|header| header.as_str() == name), || {
            format!("{} cannot name an entry of {what}: use a header's name, in lower case", excerpt(name))
        })?;
        require(value.bytes().all(|byte| byte == b'\t' || !byte.is_ascii_control()), || {
            format!("the value of {} has a control character", excerpt(name))
        })
    })
}

/// Checks the tags of an object or a bucket, of which there may be at most `most`.
pub fn check_tags(tags: &BTreeMap<String, String>, most: usize) -> Result<(), Failure> {
    require(tags.len() <= most, || format!("there are {} tags; the limit is {most}", tags.len()))?;
    tags.iter().try_for_each(|(name, value)| {
        require((1..=MAX_TAG_NAME_CHARS).contains(&name.chars().count()) && !name.starts_with("aws:"), || {
            let rule = format!("use 1 to {MAX_TAG_NAME_CHARS} characters that do not begin with aws:");
            format!("{} cannot name a tag: {rule}", excerpt(name))
        })?;
        require(value.chars().count() <= MAX_TAG_VALUE_CHARS, || {
            format!("the value of the tag {} has more than {MAX_TAG_VALUE_CHARS} characters", excerpt(name))
        })?;
        require(!name.chars().chain(value.chars()).any(char::is_control), || {
            format!("the tag {} has a control character", excerpt(name))
        })
    })
}

/// Checks the name that an operator gives to an access key. An access key's id passes this check too.
pub fn check_access_key_name(name: &str) -> Result<(), Failure> {
    check_label("a key", name)
}

/// Checks the name that an operator gives to something. `what` describes that thing in the error.
pub fn check_label(what: &str, name: &str) -> Result<(), Failure> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte);
    require((1..=64).contains(&name.len()) && name.bytes().all(is_plain), || {
        format!("{} cannot name {what}: use up to 64 ASCII letters, digits and any of -_.@", excerpt(name))
    })
}

/// An address is `HOST:PORT`, with an IPv6 host in brackets.
pub fn check_address(address: &str) -> Result<(), Failure> {
    let is_valid = address.len() <= MAX_ADDRESS_BYTES
        && !address.contains('@')
        && address.parse::<http::uri::Authority>().is_ok_and(|a| a.port().is_some() && !a.host().is_empty());
    require(is_valid, || format!("{} is not an address: use HOST:PORT", excerpt(address)))
}

fn require(holds: bool, complaint: impl FnOnce() -> String) -> Result<(), Failure> {
    if holds { Ok(()) } else { Err(Failure::invalid(complaint())) }
}

/// Users' text, quoted, escaped and short enough for one line of a message.
pub fn excerpt(text: &str) -> String {
    match text.floor_char_boundary(120) {
        end if end < text.len() => format!("{:?}…", &text[..end]),
        _ => format!("{text:?}"),
    }
}

/// Checks the name of a failure domain, such as a rack or a room. The empty name is allowed.
pub fn check_domain(domain: &str) -> Result<(), Failure> {
    let most_bytes = crate::limits::MAX_DOMAIN_BYTES;
    if domain.len() <= most_bytes && domain.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Ok(());
    }
    let advice = format!("use at most {most_bytes} ASCII characters, with no spaces");
    Err(Failure::invalid(format!("{} cannot name a failure domain: {advice}", excerpt(domain))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bucket_names_are_host_names() {
        for good in ["media", "b", "my-films.2026", &"a".repeat(63)] {
            assert_eq!(check_bucket(good), Ok(()));
        }
        for bad in ["", "Media", "a_b", "-a", "a.", "a..b", "a/b", "é", &"a".repeat(64)] {
            assert!(check_bucket(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn awkward_keys_are_allowed_and_complaints_stay_on_one_line() {
        for good in ["50%.mp4", "a#b", "a b", "映画.mp4", "../x", "<b>x", &"k".repeat(1024)] {
            assert_eq!(check_key(good), Ok(()));
        }
        for bad in ["", "a\nb", "a\0", &"k".repeat(1025)] {
            assert!(!check_key(bad).unwrap_err().message.contains(['\n', '\0']));
        }
    }

    #[test]
    fn accents_have_two_spellings_and_look_alikes_have_none() {
        assert_eq!(other_spellings("a/\u{e9}"), ["a/e\u{301}"]);
        assert_eq!(other_spellings("e\u{301}/a"), ["\u{e9}/a"]);
        assert_eq!(other_spellings("\u{e9}/\u{e9}"), ["e\u{301}/e\u{301}", "\u{e9}/e\u{301}", "e\u{301}/\u{e9}"]);
        assert_eq!(other_spellings(&"\u{e9}/".repeat(100)).len(), 8);
        for alone in ["plain", "映画", "\u{212a}ate/a", "\u{fb01}lm"] {
            assert_eq!(other_spellings(alone), [""; 0], "{alone}");
        }
    }

    #[test]
    fn content_types_cannot_break_a_header() {
        assert_eq!(check_content_type("text/plain; charset=utf-8"), Ok(()));
        for bad in ["", "mp4", "a/", "a/b\r\nx: y"] {
            assert!(check_content_type(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn metadata_is_bounded_and_cannot_break_a_header() {
        let check = |name: &str, value: &str| check_fields("metadata", &[(name.into(), value.into())].into(), 32);
        assert_eq!(check("x-amz-meta-title", "映画\t1"), Ok(()));
        for (name, value) in [("", "a"), ("Expires", "0"), ("a b", "c"), ("a", "b\r\nc: d"), ("a", &"b".repeat(32))] {
            assert!(check(name, value).is_err(), "{name}");
        }
    }

    #[test]
    fn addresses_need_a_host_and_a_port() {
        for good in ["127.0.0.1:1", "[::1]:7410", "store.example:80"] {
            assert_eq!(check_address(good), Ok(()));
        }
        for bad in ["", "host", ":80", "host:99999", "http://host:1", "me@host:1"] {
            assert!(check_address(bad).is_err(), "{bad}");
        }
    }
}
