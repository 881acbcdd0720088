//! Virtual-hosted addresses, in which the bucket is the start of the host name.

use std::sync::Arc;

use s3s::S3Result;
use s3s::host::{S3Host, VirtualHost};

/// The names in the gateway's certificate. `BUCKET.DOMAIN` names a bucket if they include both `DOMAIN` and `*.DOMAIN`.
/// A wildcard alone does not do, since it may be there for the endpoint's own name.
#[derive(Clone)]
pub struct Hosts(pub Arc<[String]>);

impl Hosts {
    pub fn bucket<'a>(&self, host: &'a str) -> Option<&'a str> {
        let host = host.rsplit_once(':').map_or(host, |(name, _port)| name).trim_end_matches('.');
        let is_listed = |name: &str| self.0.iter().any(|listed| listed.eq_ignore_ascii_case(name));
        if is_listed(host) {
            return None;
        }
        let is_domain = |domain: &str| is_listed(domain) && is_listed(&format!("*.{domain}"));
        host.match_indices('.').find(|(dot, _)| is_domain(&host[dot + 1..])).map(|(dot, _)| &host[..dot])
    }
}

impl S3Host for Hosts {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        Ok(self.bucket(host).into_iter().fold(VirtualHost::new(host), VirtualHost::with_bucket))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_below_a_listed_domain_is_a_bucket() {
        let names = ["s3.example", "*.s3.example", "eu.s3.example", "*.other.example"];
        let hosts = Hosts(names.map(String::from).into());
        for (host, bucket) in [
            ("photos.s3.example", Some("photos")),
            ("a.b.S3.example.:443", Some("a.b")),
            ("s3.example:443", None),
            ("eu.s3.example", None),
            ("s3.other.example", None),
            ("[::1]:443", None),
        ] {
            assert_eq!(hosts.bucket(host), bucket, "{host}");
        }
    }
}
