//! The input is what a client claims in `X-Forwarded-For`. It never outweighs a trusted proxy.

use std::net::IpAddr;

use super::header_lines;
use crate::inspect::client::{X_FORWARDED_FOR, forwarded_address, host_and_port, parse_network};

pub(super) fn check(input: &[u8]) -> Option<()> {
    let trusted = ["10.0.0.0/8", "fd00::/8"].map(|network| parse_network(network).unwrap());
    let peer = IpAddr::from([10, 0, 0, 1]);
    let client = |lines: &[u8]| {
        Some(forwarded_address(
            peer,
            &header_lines(&X_FORWARDED_FOR, lines)?,
            &trusted,
        ))
    };
    let lines: Vec<_> = input.split(|&byte| byte == b'\n').take(200).collect();
    let claim = lines.join(&b'\n');
    let joined = lines.join(&b',');

    let found = client(&claim)?;
    assert_eq!(found, found.to_canonical(), "one address has two forms");
    assert_eq!(
        found,
        client(&joined)?,
        "joining the lines changes the client"
    );
    for added in [
        ", 203.0.113.9",
        "\n203.0.113.9:4711",
        ",::ffff:203.0.113.9\n[fd00::1]:1, 10.2.2.2",
    ] {
        assert_eq!(
            client(&[&claim, added.as_bytes()].concat())?,
            IpAddr::from([203, 0, 113, 9]),
            "after {added:?}"
        );
    }

    let text = std::str::from_utf8(lines[0]).ok()?;
    if let Ok(address) = text.parse::<IpAddr>() {
        assert_eq!(client(lines[0])?, address.to_canonical());
        assert!(parse_network(text).unwrap().contains(&address));
    }
    if let (Ok(theirs), Some((host, port))) =
        (text.parse::<std::net::SocketAddr>(), host_and_port(text))
    {
        assert_eq!(
            (client(lines[0])?, port),
            (theirs.ip().to_canonical(), Some(theirs.port()))
        );
        assert!(text.starts_with(host));
    }
    Some(())
}
