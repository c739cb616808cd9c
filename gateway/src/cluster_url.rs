//! The URL that all of a cluster's gateways share, so that a link outlives any one of them.
//!
//! Each gateway works the URL out alone and states it to the leader. If its host is `NAME.local`, the gateways answer
//! for it by mDNS. Any other host is the business of the operator's DNS or load balancer.

use std::{net::SocketAddr, str::FromStr};

use capstan_proto::{ids::ClusterId, limits::MAX_ADDRESS_BYTES, names::excerpt};
use capstan_rpc::discovery::SharedName;
use http::Uri;
use tokio_util::sync::CancellationToken;

use crate::Https;

/// The port that a derived name does not mention.
const USUAL_PORT: u16 = 7400;
const MAX_LABEL_BYTES: usize = 63;
/// What is left of an address's length once a gateway has added its scheme and port.
const MAX_TEXT_BYTES: usize = MAX_ADDRESS_BYTES - "https://:65535".len();

/// The operator's choice of the cluster's name: `HOST`, `HOST:PORT` or a URL. A gateway fills in what the first two
/// leave out with its own scheme and port.
#[derive(Clone, Debug)]
pub struct ClusterUrl {
    is_https: Option<bool>,
    host: String,
    port: Option<u16>,
    path: String,
}

/// Why some text cannot be the cluster's name.
#[derive(Debug, thiserror::Error)]
#[error("{0} cannot name the cluster: use a name such as films.local, or a URL such as https://media.example.com")]
pub struct ClusterUrlError(String);

impl FromStr for ClusterUrl {
    type Err = ClusterUrlError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text).ok_or_else(|| ClusterUrlError(excerpt(text)))
    }
}

impl ClusterUrl {
    fn parse(text: &str) -> Option<Self> {
        let is_plain = text.len() <= MAX_TEXT_BYTES && text.is_ascii() && !text.contains(['?', '#', '@']);
        let uri: Uri = text.parse().ok().filter(|_| is_plain)?;
        let is_https = match uri.scheme_str() {
            None => None,
            Some("http") => Some(false),
            Some("https") => Some(true),
            Some(_) => return None,
        };
        let (authority, host) = (uri.authority()?, uri.host()?);
        let port = if authority == host { None } else { Some(authority.port_u16().filter(|&port| port != 0)?) };
        let host = host.strip_suffix('.').unwrap_or(host).to_ascii_lowercase();
        let is_valid = host.split('.').all(is_label) || host.starts_with('[');
        // A single word is more likely a `.local` name without its ending than a name in DNS.
        let is_word = is_https.is_none() && port.is_none() && !host.contains(['.', '[']);
        let (port, path) = (port.or(is_https.map(default_port)), uri.path().trim_end_matches('/').to_owned());
        (is_valid && !is_word).then_some(Self { is_https, host, port, path })
    }

    /// The name of a cluster that was given none. One URL cannot reach gateways that differ in scheme or port, so those
    /// get different names.
    fn derived(cluster: ClusterId, is_https: bool, port: u16) -> Self {
        let scheme = if is_https { "-https" } else { "" };
        let port = if port == USUAL_PORT { String::new() } else { format!("-{port}") };
        let host = format!("{}{scheme}{port}.local", SharedName::label_of(cluster));
        Self { is_https: None, host, port: None, path: String::new() }
    }

    /// The base URL, for a gateway with this scheme and port.
    fn complete(&self, is_https: bool, port: u16) -> String {
        let (is_https, port) = (self.is_https.unwrap_or(is_https), self.port.unwrap_or(port));
        let port = if port == default_port(is_https) { String::new() } else { format!(":{port}") };
        format!("{}://{}{port}{}", if is_https { "https" } else { "http" }, self.host, self.path)
    }

    /// Whether a gateway with this scheme and port could serve the URL with no proxy in between.
    fn fits(&self, is_https: bool, port: u16) -> bool {
        self.is_https.is_none_or(|it| it == is_https) && self.port.is_none_or(|it| it == port) && self.path.is_empty()
    }

    /// Resolvers commonly ask mDNS only about a name of one label before `.local`.
    fn is_for_mdns(&self) -> bool {
        self.host.strip_suffix(".local").is_some_and(is_label)
    }
}

fn is_label(label: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-';
    (1..=MAX_LABEL_BYTES).contains(&label.len()) && label.bytes().all(is_allowed) && label.trim_matches('-') == label
}

fn default_port(is_https: bool) -> u16 {
    if is_https { 443 } else { 80 }
}

/// One gateway's part in the cluster's name.
pub(crate) struct ClusterName {
    /// The base URL that the gateway states to the leader. It is empty if there is none.
    pub(crate) url: String,
    /// The host that the gateway answers for by mDNS.
    answered: Option<String>,
    listening: SocketAddr,
}

impl ClusterName {
    pub(crate) fn new(
        chosen: Option<&ClusterUrl>,
        cluster: ClusterId,
        listening: SocketAddr,
        https: Option<&Https>,
    ) -> Self {
        let (is_https, port) = (https.is_some(), listening.port());
        let name = chosen.cloned().unwrap_or_else(|| ClusterUrl::derived(cluster, is_https, port));
        let (url, fits) = (name.complete(is_https, port), name.fits(is_https, port));
        let is_certified = https.is_none_or(|https| https.covers(&name.host));
        let can_answer = name.is_for_mdns() && fits && SharedName::is_possible(listening.ip());
        // A name that the operator did not ask for is offered only if it would work.
        if chosen.is_none() && !(can_answer && is_certified) {
            return Self { url: String::new(), answered: None, listening };
        }
        if fits && !is_certified {
            tracing::warn!("the HTTPS certificate is not for {url}; give one of its names with --cluster-url");
        }
        if name.is_for_mdns() && !can_answer {
            let why = if fits { "mDNS is off, or it listens only on this machine" } else { "it serves another URL" };
            tracing::warn!(%listening, "this gateway does not answer for {url} by mDNS: {why}");
        }
        Self { url, answered: can_answer.then_some(name.host), listening }
    }

    /// Starts to answer for the name, if that is this gateway's job. The answers end at `stop` and not after the grace
    /// period, so that newcomers go elsewhere.
    pub(crate) fn answer(&self, stop: &CancellationToken) -> Option<SharedName> {
        let name = SharedName::answer(self.answered.as_ref()?, self.listening, stop)?;
        tracing::info!("answering for the cluster's name, {}", self.url);
        Some(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gateway_completes_the_name_and_answers_only_for_what_it_serves() {
        for (text, url, is_answered) in [
            ("Films.local.", "http://films.local:7400", true),
            ("http://films.local:7400/", "http://films.local:7400", true),
            ("films.local:8400", "http://films.local:8400", false),
            ("http://films.local", "http://films.local", false),
            ("https://films.local:7400", "https://films.local:7400", false),
            ("http://films.local:7400/media", "http://films.local:7400/media", false),
            ("films.office.local", "http://films.office.local:7400", false),
            ("media.example.com", "http://media.example.com:7400", false),
            ("https://media.example.com:443/films/", "https://media.example.com/films", false),
            ("[fd00::1]:80", "http://[fd00::1]", false),
        ] {
            let name: ClusterUrl = text.parse().unwrap();
            assert_eq!(name.complete(false, 7400), url);
            assert_eq!(name.is_for_mdns() && name.fits(false, 7400), is_answered, "{text}");
        }
    }

    #[test]
    fn malformed_names_are_refused() {
        let long = format!("{}.local", "a".repeat(64));
        let hosts = ["", "films", ".local", "a b.local", "-a.local", "http://a/é", &long, "a.local:0", "a.local:65536"];
        for bad in hosts.into_iter().chain(["/a", "a.local/b", "ftp://a.b", "http://", "http://a/?b", "http://me@a"]) {
            assert!(bad.parse::<ClusterUrl>().is_err(), "{bad}");
        }
    }

    #[test]
    fn gateways_that_cannot_share_a_url_derive_different_names() {
        let url = |is_https, port| ClusterUrl::derived(ClusterId(1), is_https, port).complete(is_https, port);
        assert_eq!(url(false, 7400), "http://capstan-333240.local:7400");
        assert_eq!(url(false, 80), "http://capstan-333240-80.local");
        assert_eq!(url(true, 7400), "https://capstan-333240-https.local:7400");
        assert_eq!(url(true, 443), "https://capstan-333240-https-443.local");
    }

    #[test]
    fn a_gateway_on_loopback_states_only_a_chosen_name() {
        let name = |chosen| ClusterName::new(chosen, ClusterId(1), ([127, 0, 0, 1], 7400).into(), None);
        assert_eq!(name(None).url, "");
        let chosen = "films.local".parse().unwrap();
        let ClusterName { url, answered, .. } = name(Some(&chosen));
        assert_eq!((url.as_str(), answered), ("http://films.local:7400", None));
    }
}
