//! Tells one player from another, by a name in the URL, by a cookie, or else by its address and `User-Agent`.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    net::IpAddr,
};

use headers::{Cookie, HeaderMapExt};
use http::{HeaderMap, HeaderValue, header};

pub(crate) const MAX_VIEWER_BYTES: usize = 128;
const COOKIE: &str = "capstan_viewer";

/// What a request shows of who sent it.
#[derive(Clone, Debug)]
pub(crate) struct Viewer {
    identity: Identity,
    /// The request carried no identity, and its response offers this one.
    is_anonymous: bool,
    address: IpAddr,
    user_agent_hash: u64,
}

#[derive(Clone, Debug, PartialEq)]
enum Identity {
    Cookie(String),
    /// A name that the player chose. It may be easy to guess, so it counts only from one address.
    Name(String, IpAddr),
}

impl Viewer {
    pub(crate) fn of(request: &HeaderMap, address: IpAddr, name: Option<String>) -> Self {
        let cookies = request.typed_get::<Cookie>();
        let cookie = cookies.as_ref().and_then(|cookies| cookies.get(COOKIE));
        let cookie = cookie.filter(|cookie| (1..=MAX_VIEWER_BYTES).contains(&cookie.len()));
        let shown = name.map(|name| Identity::Name(name, address)).or(cookie.map(|id| Identity::Cookie(id.into())));
        let mut hasher = DefaultHasher::new();
        request.get(header::USER_AGENT).hash(&mut hasher);
        Self {
            is_anonymous: shown.is_none(),
            identity: shown.unwrap_or_else(|| Identity::Cookie(format!("{:032x}", rand::random::<u128>()))),
            address,
            user_agent_hash: hasher.finish(),
        }
    }

    /// The `Set-Cookie` value for a viewer who showed no identity.
    pub(crate) fn new_cookie(&self) -> Option<HeaderValue> {
        match &self.identity {
            Identity::Cookie(id) if self.is_anonymous => {
                format!("{COOKIE}={id}; Path=/; HttpOnly; SameSite=Lax").try_into().ok()
            }
            _ => None,
        }
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        self.identity == other.identity
    }

    /// Whether nothing tells the two apart. They may still be different people behind one address.
    pub(super) fn resembles(&self, other: &Self) -> bool {
        self.is_anonymous
            && other.is_anonymous
            && (self.address, self.user_agent_hash) == (other.address, other.user_agent_hash)
    }
}
