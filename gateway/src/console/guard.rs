//! Keeps other web sites out of the console, whether they call it from their own origin or point their own host name at
//! this machine (DNS rebinding).

use std::net::IpAddr;

use http::{
    HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, header,
    request::Parts,
    uri::{Authority, Scheme},
};

use super::reply::Refusal;

const ON_EVERY_RESPONSE: [(&str, &str); 6] = [
    ("cache-control", "no-store"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
];

pub(super) struct Guard {
    /// The console's origin, as it is advertised.
    origin: String,
    name: String,
    policy: HeaderValue,
}

impl Guard {
    pub(super) fn new(origin: &str, gateway_url: &str) -> Self {
        let name = origin.parse::<Uri>().ok().and_then(|uri| uri.host().map(str::to_owned)).unwrap_or_default();
        // A content security policy cannot name an IPv6 address, so such a gateway is allowed by its scheme alone.
        let can_be_named = |origin: &String| origin.chars().all(|c| c.is_ascii_alphanumeric() || ":/.-".contains(c));
        let scheme = if gateway_url.starts_with("https:") { "https:" } else { "http:" };
        let gateway = origin_of(gateway_url).filter(can_be_named).unwrap_or_else(|| scheme.to_owned());
        let policy = format!(
            "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' {gateway}; \
             frame-src {gateway}; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
             require-trusted-types-for 'script'; trusted-types 'none'"
        );
        Self { origin: origin.to_owned(), name, policy: policy.try_into().expect("the origin was checked") }
    }

    /// Refuses unknown host names. Only a name can be rebound, so any IP address and any port are accepted, which lets
    /// the console work through a tunnel.
    pub(super) fn check_host(&self, request: &HeaderMap) -> Result<(), Refusal> {
        let is_own = |name: &str| {
            name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
                || ["localhost", self.name.as_str()].iter().any(|own| name.eq_ignore_ascii_case(own))
        };
        if host(request).is_some_and(|host| is_own(host.host())) {
            return Ok(());
        }
        let advice = "the console does not answer to this name; use its IP address, or start it with --console-url";
        Err(Refusal::new(StatusCode::FORBIDDEN, advice))
    }

    /// Refuses calls from other origins. Browsers send `Origin` with every change, and with every read whose answer
    /// another origin could see.
    pub(super) fn check_origin(&self, request: &Parts) -> Result<(), Refusal> {
        let scheme = request.extensions.get::<Scheme>().map_or("http", Scheme::as_str);
        let direct = host(&request.headers).map(|host| format!("{scheme}://{host}"));
        let is_own = match request.headers.get(header::ORIGIN) {
            Some(origin) => *origin == self.origin || direct.is_some_and(|direct| *origin == direct),
            None => request.method == Method::GET,
        };
        if is_own && request.headers.get("sec-fetch-site").is_none_or(|site| site == "same-origin") {
            return Ok(());
        }
        let advice = "only the console's own page may call it; behind a proxy, start it with --console-url";
        Err(Refusal::new(StatusCode::FORBIDDEN, advice))
    }

    pub(super) fn protect(&self, response: &mut HeaderMap) {
        let fixed = |(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value));
        response.extend(ON_EVERY_RESPONSE.map(fixed));
        response.insert(header::CONTENT_SECURITY_POLICY, self.policy.clone());
    }
}

pub(super) fn host(request: &HeaderMap) -> Option<Authority> {
    request.get(header::HOST)?.to_str().ok().filter(|host| !host.contains('@'))?.parse().ok()
}

/// A URL's origin, in lower case, and without the port if that is the scheme's default.
pub(super) fn origin_of(url: &str) -> Option<String> {
    let uri: Uri = url.to_ascii_lowercase().parse().ok()?;
    let (scheme, host) = (uri.scheme_str()?, uri.host().filter(|host| !host.is_empty())?);
    match (scheme, uri.port_u16()) {
        ("http", None | Some(80)) | ("https", None | Some(443)) => Some(format!("{scheme}://{host}")),
        ("http" | "https", Some(port)) => Some(format!("{scheme}://{host}:{port}")),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use http::Request;

    use super::*;

    #[test]
    fn behind_a_proxy_the_advertised_name_is_its_own_and_its_neighbours_are_not() {
        let guard = Guard::new("https://ops.example", "https://media.example/films");
        let passes = |host: &str, origin: &str| {
            let request = Request::post("/").header("host", host).header("origin", origin).body(()).unwrap();
            let (request, ()) = request.into_parts();
            guard.check_host(&request.headers).and(guard.check_origin(&request)).is_ok()
        };
        assert!(passes("ops.example", "https://ops.example") && passes("127.0.0.1:7401", "https://ops.example"));
        assert!(passes("localhost:9", "http://localhost:9") && passes("[::1]:9", "http://[::1]:9"));
        for host in ["media.example", "ops.example.test", "127.0.0.1.test", "a.localhost", "a@localhost", ""] {
            assert!(!passes(host, &format!("http://{host}")), "{host}");
        }
        for origin in ["https://media.example", "https://ops.example:7400", "null", ""] {
            assert!(!passes("ops.example", origin), "{origin}");
        }
        assert!(guard.policy.to_str().unwrap().contains("frame-src https://media.example;"));
    }
}
