//! Finds the cluster's name among the URLs that its gateways state, for `capstan url` and `capstan status`.

use std::{cmp::Reverse, collections::BTreeMap};

use anyhow::{Context, Result};
use capstan_client::admin::reports::GatewayStatus;

/// Each stated URL and the number of gateways that state it, the most common first.
fn stated(gateways: &[GatewayStatus]) -> Vec<(&str, usize)> {
    let mut counts = BTreeMap::new();
    for gateway in gateways.iter().filter(|gateway| !gateway.cluster_url.is_empty()) {
        *counts.entry(gateway.cluster_url.as_str()).or_default() += 1;
    }
    let mut counts = Vec::from_iter(counts);
    counts.sort_by_key(|&(_, count)| Reverse(count));
    counts
}

/// The base URL that the most gateways share.
pub(crate) fn choose(gateways: &[GatewayStatus]) -> Result<String> {
    let advice = "no running gateway has a name for the cluster; give the gateways one with --cluster-url";
    stated(gateways).first().map(|&(url, _)| url.to_owned()).context(advice)
}

/// The name for a summary, which says if some gateways do not share it. It is empty if there is no name.
pub(crate) fn to_text(gateways: &[GatewayStatus]) -> String {
    match stated(gateways).first() {
        None => String::new(),
        Some(&(url, count)) if count == gateways.len() => url.to_owned(),
        Some(&(url, count)) => format!("{url} ({count} of {} gateways)", gateways.len()),
    }
}

/// Warns if one host stands for gateways with different ports or schemes. It then resolves to machines at which the
/// rest of the URL is wrong.
pub(crate) fn warning(gateways: &[GatewayStatus]) -> Option<String> {
    let host = |url: &str| url.parse::<hyper::Uri>().ok().and_then(|url| url.host().map(str::to_owned));
    let mut seen = BTreeMap::new();
    stated(gateways).into_iter().find_map(|(url, _)| {
        let other = seen.insert(host(url)?, url)?;
        Some(format!("gateways share a name but not a URL, {other} and {url}; give them all the same --cluster-url"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gateways(urls: &[&str]) -> Vec<GatewayStatus> {
        urls.iter().map(|&url| GatewayStatus { cluster_url: url.to_owned(), ..Default::default() }).collect()
    }

    #[test]
    fn the_most_common_url_is_the_name() {
        let mixed = gateways(&["", "", "", "http://a.local:1", "http://b.local:2", "http://b.local:2"]);
        assert_eq!(choose(&mixed).unwrap(), "http://b.local:2");
        assert_eq!((to_text(&mixed).as_str(), warning(&mixed)), ("http://b.local:2 (2 of 6 gateways)", None));
        assert_eq!(to_text(&mixed[4..]), "http://b.local:2");
        assert!(choose(&mixed[..3]).is_err() && to_text(&mixed[..3]).is_empty());
    }

    #[test]
    fn one_host_with_two_ports_is_a_mistake() {
        let warning = warning(&gateways(&["http://a.local:1", "http://a.local:2"])).unwrap();
        assert!(warning.contains("http://a.local:1 and http://a.local:2"), "{warning}");
    }
}
