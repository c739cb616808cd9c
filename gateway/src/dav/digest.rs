//! HTTP Digest authentication with MD5 (RFC 7616).
//!
//! A nonce states when it was made, and no gateway remembers it, so one works at every gateway behind a name. A header can
//! therefore be replayed until its nonce is stale, but only to read what its own request read.

use std::{
    collections::HashMap,
    time::{Duration, SystemTime},
};

use capstan_rpc::signed_url::unix_seconds;
use http::{Uri, request::Parts};
use percent_encoding::percent_decode_str;
use s3s::crypto::{Checksum, Md5};
use subtle::ConstantTimeEq;

/// Gateways' clocks may differ, so a nonce is also good for this long before its time.
const NONCE_LIFE: Duration = Duration::from_secs(600);
const MAX_PARAMETERS: usize = 16;

/// The parameters of an `Authorization: Digest` header, by their names in lower case.
pub(super) struct Digest(HashMap<String, String>);

pub(super) fn new_nonce(now: SystemTime) -> String {
    format!("{:016x}{:016x}", unix_seconds(now), rand::random::<u64>())
}

impl Digest {
    /// Reads what follows the scheme's name.
    pub(super) fn parse(mut text: &str) -> Option<Self> {
        let mut parameters = HashMap::new();
        while let Some((name, rest)) = text.split_once('=') {
            let (value, rest) = match rest.trim_start().strip_prefix('"') {
                Some(quoted) => unquote(quoted)?,
                None => rest.split_once(',').map_or((rest.trim().into(), ""), |(it, rest)| (it.trim().into(), rest)),
            };
            let name = name.trim_matches([' ', '\t', ',']).to_ascii_lowercase();
            if parameters.insert(name, value).is_some() || parameters.len() > MAX_PARAMETERS {
                return None;
            }
            text = rest;
        }
        Some(Self(parameters))
    }

    fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub(super) fn user(&self) -> &str {
        self.get("username")
    }

    /// Whether it was made for this request, by somebody who knows the password.
    pub(super) fn is_signed(&self, request: &Parts, password: &str) -> bool {
        let user = md5(&[self.user(), self.get("realm"), password]);
        let (nonce, action) = (self.get("nonce"), md5(&[request.method.as_str(), self.get("uri")]));
        let expected = match self.get("qop") {
            "" => md5(&[&user, nonce, &action]),
            protection => md5(&[&user, nonce, self.get("nc"), self.get("cnonce"), protection, &action]),
        };
        // Proxies, and Windows itself, may escape the path in another way than the header has it.
        let decoded = |uri: &Uri| percent_decode_str(uri.path()).collect::<Vec<_>>();
        let is_for_this_path = self.get("uri").parse().is_ok_and(|uri| decoded(&uri) == decoded(&request.uri));
        is_for_this_path && expected.as_bytes().ct_eq(self.get("response").as_bytes()).into()
    }

    pub(super) fn is_fresh(&self, now: SystemTime) -> bool {
        let made = self.get("nonce").get(..16).and_then(|digits| u64::from_str_radix(digits, 16).ok());
        made.is_some_and(|made| made.abs_diff(unix_seconds(now)) <= NONCE_LIFE.as_secs())
    }
}

/// Splits off a quoted string, whose opening mark has gone. Windows does not escape the backslash in `MACHINE\user`, so
/// one that escapes nothing special is kept.
fn unquote(text: &str) -> Option<(String, &str)> {
    let (mut value, mut letters) = (String::new(), text.char_indices().peekable());
    loop {
        match letters.next()? {
            (at, '"') => return Some((value, &text[at + 1..])),
            (_, '\\') => value.push(letters.next_if(|(_, next)| matches!(next, '"' | '\\')).map_or('\\', |it| it.1)),
            (_, letter) => value.push(letter),
        }
    }
}

fn md5(parts: &[&str]) -> String {
    hex_simd::encode_to_string(Md5::checksum(parts.join(":").as_bytes()), hex_simd::AsciiCase::Lower)
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::fuzz::head;

    /// The example in section 3.9.1 of RFC 7616.
    pub(in crate::dav) const EXAMPLE: &str = "username=\"Mufasa\", realm=\"http-auth@example.org\", \
        uri=\"/dir/index.html\", algorithm=MD5, nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\", nc=00000001, \
        cnonce=\"f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ\", qop=auth, response=\"8ca523f5e9506fed4657c9700eebdbec\"";

    #[test]
    fn a_signature_holds_only_for_its_password_method_and_path() {
        let digest = Digest::parse(EXAMPLE).unwrap();
        let holds = |line: &str, password| digest.is_signed(&head(line.as_bytes()).unwrap(), password);
        assert!(holds("GET /dir/index.html", "Circle of Life") && holds("GET /dir/%69ndex.html", "Circle of Life"));
        assert!(!holds("GET /dir/index.html", "circle of life"));
        assert!(!holds("PROPFIND /dir/index.html", "Circle of Life"));
        assert!(!holds("GET /dir/other.html", "Circle of Life"));
    }

    #[test]
    fn a_nonce_goes_stale() {
        let now = SystemTime::now();
        let digest = Digest::parse(&format!("nonce=\"{}\"", new_nonce(now))).unwrap();
        assert!(digest.is_fresh(now + NONCE_LIFE / 2) && !digest.is_fresh(now + 2 * NONCE_LIFE));
        assert!(!digest.is_fresh(now - 2 * NONCE_LIFE));
    }

    #[test]
    fn quoted_values_may_hold_separators() {
        let digest = Digest::parse(r#"Username="PC\a\\b\"",uri="/a,b=c""#).unwrap();
        assert_eq!((digest.user(), digest.get("uri")), (r#"PC\a\b""#, "/a,b=c"));
        assert!(Digest::parse("uri=\"/a").is_none() && Digest::parse("uri=a, uri=b").is_none());
    }
}
