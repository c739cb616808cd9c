//! Finds a bucket's name in a request's host name, as in `BUCKET.s3.example.com`. S3 calls this the virtual-host style.

use capstan_proto::names;
use http::{HeaderMap, Uri, header};

/// The name under which each bucket has a host of its own.
#[derive(Clone)]
pub(crate) struct Domain {
    /// The domain, with a dot in front.
    suffix: String,
    /// The hosts in the gateway's and the cluster's URLs. They never name a bucket, even if they lie under the domain.
    own_hosts: Vec<String>,
}

impl Domain {
    /// `None` unless `name` is a host's name, with no port.
    pub(crate) fn new(name: &str, own_url: &str) -> Option<Self> {
        let name = name.to_ascii_lowercase();
        let is_address = name.rsplit('.').next().is_some_and(|last| last.parse::<u32>().is_ok());
        let is_valid = !is_address && name.split('.').all(|label| names::check_bucket(label).is_ok());
        is_valid.then(|| Self { suffix: format!(".{name}"), own_hosts: Vec::new() }.with_own_url(own_url))
    }

    /// Adds a URL whose host stands for the gateway and not for a bucket.
    pub(crate) fn with_own_url(mut self, url: &str) -> Self {
        self.own_hosts.extend(url.parse::<Uri>().ok().and_then(|url| url.host().map(String::from)));
        self
    }

    /// The bucket that a `Host` header names, or `None` if the bucket is in the path.
    pub(crate) fn bucket_in(&self, host: &str) -> Option<String> {
        let name =
            host.split(':').next().filter(|name| !self.own_hosts.iter().any(|own| own.eq_ignore_ascii_case(name)))?;
        let (bucket, suffix) = name.split_at_checked(name.len().checked_sub(self.suffix.len())?)?;
        (suffix.eq_ignore_ascii_case(&self.suffix) && !bucket.contains('/')).then(|| bucket.to_ascii_lowercase())
    }

    pub(crate) fn bucket_of(&self, request: &HeaderMap) -> Option<String> {
        self.bucket_in(request.get(header::HOST)?.to_str().ok()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_hosts_under_the_domain_name_a_bucket() {
        let domain = Domain::new("S3.example", "https://own.s3.example:8443").unwrap();
        let domain = domain.with_own_url("http://shared.s3.example:7400");
        assert_eq!(domain.bucket_in("shared.s3.example:7400"), None);
        assert_eq!(domain.bucket_in("Own.s3.example:8443"), None);
        assert_eq!(domain.bucket_in("My.Films.s3.EXAMPLE:7400").unwrap(), "my.films");
        for other in ["s3.example", "xs3.example:1", "a.s3.example.org", "127.0.0.1:80", "[::1]:80", ""] {
            assert_eq!(domain.bucket_in(other), None, "{other}");
        }
        for bad in ["", "a:80", "http://a", ".a", "10.0.0.1"] {
            assert!(Domain::new(bad, "").is_none(), "{bad}");
        }
    }
}
