//! Finds a viewer's own address behind the proxies that the operator trusts.

use std::{
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use capstan_proto::names::excerpt;
use http::HeaderMap;
use ipnet::IpNet;

/// A range of IP addresses, written like `10.0.0.0/8`, or one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(IpNet);

/// Text that is not a [`Network`].
#[derive(Debug, thiserror::Error)]
#[error("{0} is not an IP address, or a range such as 10.0.0.0/8")]
pub struct NetworkError(String);

impl FromStr for Network {
    type Err = NetworkError;

    fn from_str(text: &str) -> Result<Self, NetworkError> {
        let one = || address(text).map(IpNet::from);
        text.trim().parse().ok().or_else(one).map(Self).ok_or_else(|| NetworkError(excerpt(text)))
    }
}

/// The address of whoever sent a request to the first trusted proxy, or `peer` if that is not one.
///
/// Each proxy appends its own peer to `X-Forwarded-For`. The list is read from its end, since the viewer can put
/// anything at its start.
pub(crate) fn viewer_address(trusted: &[Network], peer: IpAddr, request: &HeaderMap) -> IpAddr {
    let lines = request.get_all("x-forwarded-for").into_iter().rev();
    let mut hops = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b','));
    let mut sender = peer.to_canonical();
    while trusted.iter().any(|network| network.0.contains(&sender))
        && let Some(earlier) = hops.next().and_then(|hop| address(str::from_utf8(hop).ok()?))
    {
        sender = earlier;
    }
    sender
}

/// Some proxies add a port, or brackets.
fn address(text: &str) -> Option<IpAddr> {
    let (text, with_port) = (text.trim(), text.trim().parse::<SocketAddr>());
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    bare.parse().ok().or(with_port.ok().map(|it| it.ip())).map(|address: IpAddr| address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_hops_that_trusted_proxies_added_are_believed() {
        let trusted = ["10.0.0.0/8", "::1"].map(|text| text.parse().unwrap());
        for (peer, lines, expected) in [
            ("192.0.2.1", &["198.51.100.1"][..], "192.0.2.1"),
            ("10.0.0.1", &[], "10.0.0.1"),
            ("::ffff:10.0.0.1", &["6.6.6.6, 198.51.100.1:4000, 10.0.0.2"], "198.51.100.1"),
            ("::1", &["6.6.6.6", "[2001:db8::1]"], "2001:db8::1"),
            ("10.0.0.1", &["6.6.6.6, unknown, 10.0.0.2"], "10.0.0.2"),
        ] {
            let headers =
                lines.iter().map(|line| ("x-forwarded-for".parse().unwrap(), line.parse().unwrap())).collect();
            assert_eq!(viewer_address(&trusted, peer.parse().unwrap(), &headers).to_string(), expected);
        }
        assert!(["10.0.0.0/33", "proxy.example.com", ""].iter().all(|text| text.parse::<Network>().is_err()));
    }
}
