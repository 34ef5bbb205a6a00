//! Headers that carry a URL, moved between the app's public origin and its servers' own.

use std::net::IpAddr;

use http::header::{CONTENT_LOCATION, Entry, LOCATION, ORIGIN, REFERER, REFRESH};
use http::{HeaderMap, HeaderName};

use super::headers;
use crate::inspect::client::host_and_port;
use crate::util::upstream::Server;

/// Of WebDAV's `COPY` and `MOVE`.
const DESTINATION: HeaderName = HeaderName::from_static("destination");

/// An absolute HTTP URL, split after its authority. The rest stays byte for byte as it came.
struct Url<'a> {
    is_https: bool,
    host: &'a str,
    port: u16,
    rest: &'a [u8],
}

impl<'a> Url<'a> {
    fn parse(url: &'a [u8]) -> Option<Self> {
        let (scheme, after) =
            url.split_at_checked(url.iter().position(|&byte| byte == b':')? + 1)?;
        let is_https = scheme.eq_ignore_ascii_case(b"https:");
        if !is_https && !scheme.eq_ignore_ascii_case(b"http:") {
            return None;
        }
        Self::without_scheme(after, is_https)
    }

    /// Reads `//host/path`.
    fn without_scheme(url: &'a [u8], is_https: bool) -> Option<Self> {
        let url = url.strip_prefix(b"//")?;
        let is_in_authority = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-._:[]".contains(byte);
        let (authority, rest) = url.split_at(url.iter().take_while(is_in_authority).count());
        let (host, port) = host_and_port(str::from_utf8(authority).ok()?)?;
        matches!(rest, [] | [b'/' | b'?' | b'#', ..]).then(|| Self {
            is_https,
            host: host.trim_matches(['[', ']']),
            port: port.unwrap_or(if is_https { 443 } else { 80 }),
            rest,
        })
    }

    fn is_at(&self, host: &str, port: u16) -> bool {
        self.port == port && self.host.eq_ignore_ascii_case(host.trim_end_matches('.'))
    }

    /// Whether this is one of the app's servers, under whatever name it has for itself.
    fn names_server(&self, servers: &[Server], public: &Self) -> bool {
        // On these ports, another name is most likely another site.
        let is_common_port = [80, 443, public.port].contains(&self.port);
        servers.iter().any(|server| {
            self.is_at(&server.host, server.port)
                || (self.port == server.port && (!is_common_port || self.is_local()))
        })
    }

    fn is_local(&self) -> bool {
        let is_own_address = |address: IpAddr| address.is_loopback() || address.is_unspecified();
        self.host.eq_ignore_ascii_case("localhost") || self.host.parse().is_ok_and(is_own_address)
    }
}

/// Points a request's URLs that have the origin `from` at the origin `to`.
pub(super) fn move_request(request: &mut HeaderMap, from: &str, to: &str) {
    let Some(from) = Url::parse(from.as_bytes()) else {
        return;
    };
    for name in [ORIGIN, REFERER, DESTINATION] {
        rewrite(request, name, |line| {
            let url = Url::parse(line)?;
            let is_same_origin = url.is_https == from.is_https && url.is_at(from.host, from.port);
            is_same_origin.then(|| [to.as_bytes(), url.rest].concat())
        });
    }
}

/// Points a response's URLs that name one of `servers` at the origin `public`.
pub(super) fn publish(response: &mut HeaderMap, servers: &[Server], public: &str) {
    let Some(origin) = Url::parse(public.as_bytes()) else {
        return;
    };
    let published = |url: &[u8]| {
        let url = Url::parse(url).or_else(|| Url::without_scheme(url, origin.is_https))?;
        url.names_server(servers, &origin)
            .then(|| [public.as_bytes(), url.rest].concat())
    };
    rewrite(response, LOCATION, published);
    rewrite(response, CONTENT_LOCATION, published);
    rewrite(response, REFRESH, |line| {
        let (before, url, after) = split_refresh(line)?;
        Some([before, &published(url)?, after].concat())
    });
}

/// What stands before the URL in `5; url='…'`, the URL, and its closing quote.
fn split_refresh(line: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let delay = line.iter().position(|byte| b";, ".contains(byte))?;
    let mut url = line.get(delay + 1..)?.trim_ascii_start();
    if let Some((word, rest)) = url.split_at_checked(3)
        && word.eq_ignore_ascii_case(b"url")
    {
        url = rest
            .trim_ascii_start()
            .strip_prefix(b"=")?
            .trim_ascii_start();
    }
    let (url, after): (_, &[u8]) = match url {
        [b'\'', url @ .., b'\''] => (url, b"'"),
        [b'"', url @ .., b'"'] => (url, b"\""),
        url => (url, b""),
    };
    let before = line.get(..line.len() - url.len() - after.len())?;
    Some((before, url, after))
}

fn rewrite(all: &mut HeaderMap, name: HeaderName, change: impl Fn(&[u8]) -> Option<Vec<u8>>) {
    if !all.contains_key(&name) {
        return;
    }
    if let Entry::Occupied(lines) = all.entry(name) {
        for line in lines {
            if let Some(changed) = change(line.as_bytes()) {
                *line = headers::value(changed);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn on_a_default_port_only_local_names_are_the_server() {
        let public = Url::parse(b"https://app.test:8443").unwrap();
        for scheme in ["http", "https"] {
            let own = format!("{scheme}://legacy").parse().unwrap();
            let servers = [Server::new(&own, 0, 0)];
            let is_server = |host: &str| {
                let url = format!("{scheme}://{host}/a");
                Url::parse(url.as_bytes())
                    .unwrap()
                    .names_server(&servers, &public)
            };
            assert!(
                ["legacy", "localhost", "127.0.1.1", "[::1]"]
                    .into_iter()
                    .all(is_server)
            );
            assert!(
                !["sso.test", "localhost.test", "localhost:81"]
                    .into_iter()
                    .any(is_server)
            );
        }
    }
}
