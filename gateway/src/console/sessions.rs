//! Who is signed in.
//!
//! A browser sends a host's cookies to every port of it, and counts all those ports as one site. So a
//! session has two halves, and a call needs both: a cookie, which no script can read, and a key, which
//! the page keeps in storage that only its own origin can read.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use capstan_rpc::trust::{AuthorityKey, Secret};
use headers::{Cookie, HeaderMapExt};
use http::{HeaderMap, HeaderValue, header};
use parking_lot::Mutex;
use subtle::ConstantTimeEq;

use super::guard;

const KEY_HEADER: &str = "capstan-session";
const LIFE: Duration = Duration::from_secs(12 * 3600);
/// The most sessions. Opening another ends the oldest.
const MAX_SESSIONS: usize = 256;

struct Session {
    cookie: String,
    key: String,
    ends: Instant,
    /// The authority that signed the session's sign-in token. The session ends when that secret is retired.
    signer: AuthorityKey,
}

impl Session {
    fn is_shown_by(&self, request: &HeaderMap) -> bool {
        let (cookies, name) = (request.typed_get::<Cookie>(), cookie_name(request));
        // Another port of this host can add a cookie of the same name.
        let mut named = cookies.iter().flat_map(Cookie::iter).filter(|(found, _)| *found == name);
        let equal = |sent: &[u8], own: &str| bool::from(sent.ct_eq(own.as_bytes()));
        request.get(KEY_HEADER).is_some_and(|key| equal(key.as_bytes(), &self.key))
            && named.any(|(_, cookie)| equal(cookie.as_bytes(), &self.cookie))
    }
}

#[derive(Default)]
pub(super) struct Sessions(Mutex<VecDeque<Session>>);

impl Sessions {
    /// Gives the `Set-Cookie` value and the key of a new session.
    pub(super) fn open(&self, request: &HeaderMap, signer: AuthorityKey, now: Instant) -> (HeaderValue, String) {
        let [cookie, key] = [(); 2].map(|()| format!("{:032x}", rand::random::<u128>()));
        let set_cookie = set_cookie(request, &cookie, LIFE);
        let mut sessions = self.0.lock();
        sessions.push_front(Session { cookie, key: key.clone(), ends: now + LIFE, signer });
        sessions.truncate(MAX_SESSIONS);
        (set_cookie, key)
    }

    pub(super) fn admit(&self, request: &HeaderMap, secret: &Secret, now: Instant) -> bool {
        self.0
            .lock()
            .iter()
            .any(|session| now < session.ends && secret.accepts(session.signer) && session.is_shown_by(request))
    }

    /// Gives the `Set-Cookie` value that removes the cookie.
    pub(super) fn close(&self, request: &HeaderMap) -> HeaderValue {
        self.0.lock().retain(|session| !session.is_shown_by(request));
        set_cookie(request, "", Duration::ZERO)
    }
}

/// The cookie's name includes the port, so that consoles on one host leave each other's cookies alone.
fn cookie_name(request: &HeaderMap) -> String {
    format!("capstan_console_{}", guard::host(request).and_then(|host| host.port_u16()).unwrap_or(0))
}

fn set_cookie(request: &HeaderMap, value: &str, life: Duration) -> HeaderValue {
    let is_secure = request.get(header::ORIGIN).is_some_and(|origin| origin.as_bytes().starts_with(b"https:"));
    let (name, seconds, secure) = (cookie_name(request), life.as_secs(), if is_secure { "; Secure" } else { "" });
    let text = format!("{name}={value}; Path=/api; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}");
    text.try_into().expect("letters and digits are fit for a header")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(sessions: &Sessions, secret: &Secret, now: Instant) -> HeaderMap {
        let (set_cookie, key) = sessions.open(&HeaderMap::new(), secret.authority(), now);
        let cookie = set_cookie.to_str().unwrap().split(';').next().unwrap();
        let mut request = HeaderMap::new();
        request.insert(header::COOKIE, format!("capstan_console_0=planted; {cookie}").try_into().unwrap());
        request.insert(KEY_HEADER, key.try_into().unwrap());
        request
    }

    #[test]
    fn a_session_ends_with_age_or_when_too_many_follow_it() {
        let (sessions, now) = (Sessions::default(), Instant::now());
        let secret = capstan_rpc::cluster_file::ClusterFile::generate(Vec::new()).secret;
        let (first, second) = (open(&sessions, &secret, now), open(&sessions, &secret, now));
        assert!(sessions.admit(&first, &secret, now + LIFE / 2) && !sessions.admit(&first, &secret, now + LIFE));
        assert!(!sessions.admit(&first, &secret.successor().unwrap(), now));
        (1..MAX_SESSIONS).for_each(|_| drop(open(&sessions, &secret, now)));
        assert!(!sessions.admit(&first, &secret, now) && sessions.admit(&second, &secret, now));
    }
}
