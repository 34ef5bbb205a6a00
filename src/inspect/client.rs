//! Which host a request is for, and which address it comes from.

use std::net::{IpAddr, SocketAddr};

use http::header::{GetAll, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Version};
use ipnet::IpNet;

use super::name::same_header;

pub(crate) const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// The one authority that a request names, as sent.
///
/// RFC 9112, section 3.2 and RFC 9113, section 8.3.1: a missing or repeated `Host`, or one that
/// differs from the target's own authority, would let the gateway and the app choose differently.
pub(crate) fn authority(head: &Parts) -> Result<&str, &'static str> {
    let mut lines = head.headers.get_all(HOST).iter();
    let line = match (lines.next(), lines.next()) {
        (Some(_), Some(_)) => return Err("the Host header is repeated"),
        (line, _) => line.map(|line| line.to_str().unwrap_or_default()),
    };
    match (line, head.uri.authority().map(http::uri::Authority::as_str)) {
        (Some(line), Some(own)) if !line.eq_ignore_ascii_case(own) => {
            Err("the Host header and the request's target name different hosts")
        }
        (Some(line), _) => Ok(line),
        (None, Some(own)) if head.version != Version::HTTP_11 => Ok(own),
        (None, _) => Err("the Host header is missing"),
    }
}

/// Splits an authority into its host, without a trailing dot, and its port.
pub(crate) fn host_and_port(authority: &str) -> Option<(&str, Option<u16>)> {
    let colon = authority.bytes().rposition(|byte| byte == b':');
    let halves = colon.map(|at| (authority.split_at(at).0, authority.split_at(at + 1).1));
    let (host, port) = match halves {
        Some((host, "")) => (host, None),
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => {
            (host, Some(port.parse().ok()?))
        }
        _ => (authority, None),
    };
    Some((host.strip_suffix('.').unwrap_or(host), port))
}

/// Reads `10.0.0.0/8`, or a single address.
pub(crate) fn parse_network(text: &str) -> Result<IpNet, &'static str> {
    let single = || text.parse::<IpAddr>().map(IpNet::from);
    text.parse()
        .or_else(|_| single())
        .map_err(|_| "expected an address or a network, such as 10.0.0.0/8")
}

/// Reads the name of a header in which a proxy can give a bare address.
pub(crate) fn parse_address_header(text: &str) -> Result<HeaderName, &'static str> {
    const TAKEN: [&str; 7] = [
        "authorization",
        "connection",
        "content-length",
        "cookie",
        "forwarded",
        "host",
        "transfer-encoding",
    ];
    text.parse::<HeaderName>()
        .ok()
        .filter(|name| !TAKEN.iter().any(|taken| same_header(name.as_str(), taken)))
        .ok_or("expected a header that holds only an address, such as CF-Connecting-IP")
}

/// Who may say where a request comes from, and how.
#[derive(Clone)]
pub(crate) struct Proxies {
    pub(crate) trusted: Vec<IpNet>,
    /// Read in place of `X-Forwarded-For`.
    pub(crate) header: Option<HeaderName>,
}

impl Proxies {
    /// The client's address behind a trusted `peer`.
    pub(crate) fn client(&self, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
        match &self.header {
            Some(name) => last_untrusted(peer, headers.get_all(name), &self.trusted),
            None => forwarded_address(peer, headers, &self.trusted),
        }
    }

    /// Removes the address header where the peer may not claim it, and its look-alikes always.
    pub(crate) fn remove_claims(&self, headers: &mut HeaderMap, is_trusted: bool) {
        let Some(own) = &self.header else { return };
        let is_claim = |name: &&HeaderName| {
            same_header(name.as_str(), own.as_str()) && !(is_trusted && *name == own)
        };
        for name in headers.keys().filter(is_claim).cloned().collect::<Vec<_>>() {
            headers.remove(name);
        }
    }

    /// Adds the client that a trusted `peer` names to `X-Forwarded-For`, if it is not there. The
    /// app reads that, and it keeps apart the clients of a connection that NTLM has signed in.
    pub(crate) fn complete_chain(&self, peer: IpAddr, headers: &mut HeaderMap) {
        if self.header.is_none() {
            return;
        }
        let client = self.client(peer, headers);
        let is_listed = hops(headers.get_all(X_FORWARDED_FOR)).any(|hop| hop == Some(client));
        if client != peer
            && !is_listed
            && let Ok(line) = HeaderValue::try_from(client.to_string())
        {
            headers.append(X_FORWARDED_FOR, line);
        }
    }
}

/// The client's address by `X-Forwarded-For`, behind a trusted `peer`.
pub(crate) fn forwarded_address(peer: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> IpAddr {
    last_untrusted(peer, headers.get_all(X_FORWARDED_FOR), trusted)
}

/// The last address that is not itself trusted. Whatever stands to its left is the client's own claim.
fn last_untrusted(peer: IpAddr, lines: GetAll<'_, HeaderValue>, trusted: &[IpNet]) -> IpAddr {
    let mut client = peer;
    for address in hops(lines).map_while(|hop| hop) {
        client = address;
        if !trusted.iter().any(|network| network.contains(&client)) {
            break;
        }
    }
    client
}

/// A list of addresses, from the right.
fn hops(lines: GetAll<'_, HeaderValue>) -> impl Iterator<Item = Option<IpAddr>> {
    lines
        .into_iter()
        .rev()
        .flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b','))
        .map(|hop| str::from_utf8(hop).ok().and_then(parse_hop))
}

fn parse_hop(text: &str) -> Option<IpAddr> {
    if let Ok(address) = text.parse() {
        return Some(IpAddr::V4(address));
    }
    let text = text.trim();
    let address = text.trim_matches(['[', ']']).parse::<IpAddr>();
    let address = address.or_else(|_| text.parse::<SocketAddr>().map(|socket| socket.ip()));
    address.ok().map(|address| address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(lines: &[&str]) -> String {
        let mut headers = HeaderMap::new();
        for line in lines {
            headers.append(X_FORWARDED_FOR, line.parse().unwrap());
        }
        let trusted = [parse_network("10.0.0.0/8").unwrap()];
        forwarded_address("10.0.0.1".parse().unwrap(), &headers, &trusted).to_string()
    }

    #[test]
    fn the_chain_is_read_from_the_right() {
        assert_eq!(
            client(&["1.1.1.1, 203.0.113.5:4711", "10.0.0.2"]),
            "203.0.113.5"
        );
        assert_eq!(client(&["[2001:db8::1]:443"]), "2001:db8::1");
        assert_eq!(client(&["::ffff:203.0.113.5"]), "203.0.113.5");
        assert_eq!(client(&["1.1.1.1, unknown"]), "10.0.0.1");
    }
}
