//! Tells one player from another: by a token or a name in the URL, by a cookie, or else by its address and `User-Agent`.

use std::net::IpAddr;

use capstan_proto::v1::ViewerKeys;
use capstan_rpc::server::sources::source;
use headers::{Cookie, HeaderMapExt};
use http::{HeaderMap, HeaderValue, header};

use crate::{digest::digest, query::Query};

const COOKIE: &str = "capstan_viewer";
const MAX_COOKIE_BYTES: usize = 128;
const MAX_USER_AGENT_CHARS: usize = 200;

/// What a request shows of who sent it.
#[derive(Clone, Debug)]
pub(crate) struct Viewer {
    pub(super) address: IpAddr,
    pub(super) user_agent: String,
    pub(super) shown: Shown,
    /// A hash of what was shown, or else of the cookie that is on offer.
    pub(super) identity: u64,
    /// A hash of the address and `User-Agent`. Different people behind one address can share it.
    pub(super) agent: u64,
    offered_cookie: u128,
}

/// How a viewer has identified itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Shown {
    Nothing,
    Cookie,
    /// A name that the player chose. It may be easy to guess, so it counts only from one address.
    Name,
    /// A token that a gateway or a page put in the URL.
    Token,
}

impl Viewer {
    pub(crate) fn of(request: &HeaderMap, address: IpAddr, query: &Query) -> Self {
        let cookies = request.typed_get::<Cookie>();
        let cookie = cookies.as_ref().and_then(|cookies| cookies.get(COOKIE));
        let cookie = cookie.filter(|cookie| (1..=MAX_COOKIE_BYTES).contains(&cookie.len()));
        let (offered_cookie, octets) = (rand::random(), octets(address));
        let (shown, identity) = match (&query.viewing, &query.viewer, cookie) {
            (Some(token), ..) => (Shown::Token, token_identity(token)),
            (_, Some(name), _) => (Shown::Name, digest([b"name", &octets, name.as_bytes()])),
            (.., Some(cookie)) => (Shown::Cookie, digest([b"cookie", cookie.as_bytes()])),
            _ => (Shown::Nothing, digest([b"cookie", format!("{offered_cookie:032x}").as_bytes()])),
        };
        let stated = request.get(header::USER_AGENT).map_or(&[][..], HeaderValue::as_bytes);
        let user_agent = user_agent(request);
        Self { address, user_agent, shown, identity, agent: digest([b"agent", &octets, stated]), offered_cookie }
    }

    /// A hash of the name that the player has given itself, or else of its address and `User-Agent`.
    pub(crate) fn likeness(&self) -> u64 {
        if self.shown == Shown::Name { self.identity } else { self.agent }
    }

    pub(super) fn is_anonymous(&self) -> bool {
        self.shown == Shown::Nothing
    }

    /// Whether its other requests may show no identity, or another. A cookie does not follow a redirect to another host,
    /// and a browser that opens two titles at once is offered two cookies and keeps only one.
    pub(super) fn may_lose_identity(&self) -> bool {
        matches!(self.shown, Shown::Nothing | Shown::Cookie)
    }

    /// Whether it uses FFmpeg's HTTP client, which seeks on a new connection and closes the old one only once the new
    /// one has been answered.
    pub(super) fn overlaps_seeks(&self) -> bool {
        ["Lavf", "libmpv", "mpv"].iter().any(|name| self.user_agent.starts_with(name))
    }

    /// The `Set-Cookie` value for a viewer who showed no identity.
    pub(crate) fn new_cookie(&self) -> Option<HeaderValue> {
        let cookie = format!("{COOKIE}={:032x}; Path=/; HttpOnly; SameSite=Lax", self.offered_cookie);
        cookie.try_into().ok().filter(|_| self.is_anonymous())
    }

    /// A hash of the address, or of its /64, which is what one household or one attacker has.
    pub(super) fn source(&self) -> u64 {
        digest([b"source", &octets(source(self.address))])
    }

    /// What the leader may go by to find this viewer's viewing at another gateway.
    pub(super) fn keys(&self) -> ViewerKeys {
        let identity = if self.is_anonymous() { 0 } else { self.identity };
        let agent = if self.may_lose_identity() { self.agent } else { 0 };
        ViewerKeys { identity, agent, source: self.source() }
    }
}

pub(super) fn token_identity(token: &str) -> u64 {
    digest([b"token", token.as_bytes()])
}

/// The start of a request's `User-Agent`, for people to read.
pub(crate) fn user_agent(request: &HeaderMap) -> String {
    let stated = request.get(header::USER_AGENT).map_or(&[][..], HeaderValue::as_bytes);
    String::from_utf8_lossy(&stated[..stated.len().min(MAX_USER_AGENT_CHARS)]).into_owned()
}

/// An IPv4 address has the same bytes whether or not it came to an IPv6 socket.
fn octets(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    }
}
