//! The PROXY protocol, versions 1 and 2: how a balancer that passes bytes names the client.

use std::io;
use std::net::IpAddr;

use ppp::{v1, v2};
use tokio::io::{AsyncRead, AsyncReadExt};

/// No header of either version is shorter than `PROXY UNKNOWN\r\n`.
const SHORTEST: usize = 15;
const MAX_LINE: usize = 107;
/// Balancers add fields of their own to version 2, such as a link's id.
const MAX_BINARY: usize = 4096;

/// Takes the header off the stream, and not a byte more. A balancer's own health check names no
/// client.
pub(super) async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<IpAddr>> {
    let mut header = vec![0; SHORTEST];
    stream.read_exact(&mut header).await?;
    if header.starts_with(v2::PROTOCOL_PREFIX) {
        let length = u16::from_be_bytes([
            header.last().copied().unwrap_or_default(),
            stream.read_u8().await?,
        ]);
        if usize::from(length) > MAX_BINARY {
            return Err(io::Error::other("the header is too long"));
        }
        header.push(length.to_be_bytes()[1]);
        stream.take(length.into()).read_to_end(&mut header).await?;
        return binary(&header);
    }
    if !header.starts_with(b"PROXY ") {
        return Err(io::Error::other("the connection does not begin with one"));
    }
    while !header.ends_with(b"\n") && header.len() < MAX_LINE {
        header.push(stream.read_u8().await?);
    }
    let header = v1::Header::try_from(header.as_slice()).map_err(io::Error::other)?;
    Ok(match header.addresses {
        v1::Addresses::Tcp4(ends) => Some(ends.source_address.into()),
        v1::Addresses::Tcp6(ends) => Some(ends.source_address.into()),
        v1::Addresses::Unknown => None,
    })
}

fn binary(header: &[u8]) -> io::Result<Option<IpAddr>> {
    let header = v2::Header::try_from(header).map_err(io::Error::other)?;
    Ok(match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(ends)) => Some(ends.source_address.into()),
        (v2::Command::Proxy, v2::Addresses::IPv6(ends)) => Some(ends.source_address.into()),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::prelude::*;

    use super::*;

    fn parse(mut bytes: &[u8]) -> (io::Result<Option<IpAddr>>, &[u8]) {
        (read(&mut bytes).now_or_never().unwrap(), bytes)
    }

    fn headers(client: IpAddr, extra: &[u8]) -> [Vec<u8>; 2] {
        let (name, family, octets) = match client {
            IpAddr::V4(client) => ("TCP4", 0x11, client.octets().to_vec()),
            IpAddr::V6(client) => ("TCP6", 0x21, client.octets().to_vec()),
        };
        let fields = [&octets, &octets, &[0, 1, 0, 2][..], extra].concat();
        let length = u16::try_from(fields.len()).unwrap().to_be_bytes();
        let binary = [v2::PROTOCOL_PREFIX, &[0x21, family], &length, &fields].concat();
        [
            format!("PROXY {name} {client} {client} 1 2\r\n").into_bytes(),
            binary,
        ]
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_client_is_read_and_what_follows_is_left(client: IpAddr, extra: Vec<u8>, rest: Vec<u8>) {
            for header in headers(client, &extra) {
                let sent = [&header[..], &rest].concat();
                let (found, left) = parse(&sent);
                prop_assert_eq!((found.unwrap(), left), (Some(client), &rest[..]));
            }
        }

        #[test]
        fn a_header_that_is_cut_short_names_nobody(client: IpAddr, cut: prop::sample::Index) {
            for header in headers(client, &[]) {
                prop_assert!(parse(header.split_at(cut.index(header.len())).0).0.is_err());
            }
        }

        #[test]
        fn a_damaged_header_is_read_within_bounds(client: IpAddr, at: prop::sample::Index, byte: u8) {
            for mut header in headers(client, &[]) {
                *at.get_mut(&mut header) = byte;
                header.resize(2 * MAX_BINARY, b'a');
                prop_assert!(parse(&header).1.len() >= MAX_BINARY - SHORTEST - 1);
            }
        }
    }
}
