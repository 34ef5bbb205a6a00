//! The PROXY protocol.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;

use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::exchange;
use crate::support::{BANK, Gateway, Message, Mock, PATIENCE, Request, transfer};

const V1: &[u8] = b"PROXY TCP4 203.0.113.5 192.0.2.1 40000 80\r\n";
/// The same, with a field that has no meaning at its end.
const V2: &[u8] =
    b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x10\xcb\0\x71\x05\xc0\0\x02\x01\x9c\x40\0\x50\x04\0\x01x";
const V2_HEALTH_CHECK: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0";

fn behind_balancer(app: &Mock, flags: &[&str]) -> Gateway {
    Gateway::with(BANK)
        .upstream(&app.url())
        .args(&["--proxy-protocol", "127.0.0.1"])
        .args(flags)
        .start()
}

fn send(gateway: &Gateway, header: &[u8], request: &Request) -> std::io::Result<Message> {
    let client = gateway
        .client_of("ann")
        .with("X-Forwarded-For", "198.51.100.7");
    exchange(
        &mut client.connect()?,
        &[header, &client.bytes(request)].concat(),
    )
}

#[test]
fn the_named_client_reaches_the_app_and_gains_none_of_the_balancers_trust() {
    let app = Mock::app();
    let gateway = behind_balancer(&app, &["--trusted-proxy", "127.0.0.1"]);
    for (header, client) in [
        (V1, "203.0.113.5"),
        (V2, "203.0.113.5"),
        (
            b"PROXY TCP6 2001:db8::5 2001:db8::1 40000 80\r\n",
            "2001:db8::5",
        ),
        (b"PROXY UNKNOWN\r\n", "127.0.0.1"),
        (V2_HEALTH_CHECK, "127.0.0.1"),
    ] {
        send(&gateway, header, &Request::get("/page"))
            .unwrap()
            .expect(200);
        assert_eq!(app.last().headers("x-forwarded-for"), [client]);
        send(&gateway, header, &transfer("amount=5"))
            .unwrap()
            .expect(403);
    }
}

#[test]
fn a_trusted_proxy_behind_the_balancer_is_believed() {
    let app = Mock::app();
    let gateway = behind_balancer(&app, &["--trusted-proxy", "203.0.113.0/24"]);
    send(&gateway, V2, &transfer("amount=5"))
        .unwrap()
        .expect(200);
    assert_eq!(
        app.last().headers("x-forwarded-for"),
        ["198.51.100.7, 203.0.113.5"]
    );
    assert_eq!(gateway.decisions(1)[0]["ip"], "198.51.100.7");
}

#[test]
fn a_balancer_has_to_send_a_header_in_time_and_nobody_else_may() {
    let app = Mock::app();
    let gateway = behind_balancer(&app, &["--header-timeout", "300ms"]);
    // First, since the warning comes once a second at most.
    let mut stalled = gateway.client().connect().unwrap();
    stalled.get_mut().write_all(&V1[..20]).unwrap();
    assert_eq!(stalled.read(&mut [0]).unwrap(), 0);
    gateway.wait_for_log("no usable PROXY header: timed out");
    let endless = [&b"PROXY UNKNOWN "[..], &[b'a'; 200], b"\r\n"].concat();
    for header in [
        &b""[..],
        b"PROXY TCP4 203.0.113.500 192.0.2.1 1 2\r\n",
        &endless,
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\xff\xff",
    ] {
        assert!(
            send(&gateway, header, &Request::get("/page")).is_err(),
            "{header:?}"
        );
    }
    gateway.owner().get("/readyz").expect(200);

    let elsewhere = Gateway::with(BANK)
        .upstream(&app.url())
        .args(&["--proxy-protocol", "192.0.2.0/24"])
        .start();
    send(&elsewhere, V1, &Request::get("/page"))
        .unwrap()
        .expect(400);
    assert_eq!(app.count(""), 0);
    elsewhere.client().get("/page").expect(200);
}

#[test]
fn the_header_comes_before_the_tls_handshake() {
    let (app, pair) = (
        Mock::app(),
        rcgen::generate_simple_self_signed(["app.test".to_owned()]).unwrap(),
    );
    let gateway = Gateway::with(&BANK.replace("http://app.test", "https://app.test"))
        .upstream(&app.url())
        .args(&[
            "--tls-listen",
            "127.0.0.1:0",
            "--proxy-protocol",
            "127.0.0.1",
        ])
        .file(
            "certs/app.pem",
            pair.cert.pem() + &pair.signing_key.serialize_pem(),
        )
        .start();
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::clone(pair.cert.der())).unwrap();
    let builder =
        ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let config = builder
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    for header in [V1, V2] {
        let mut socket = TcpStream::connect(gateway.tls.unwrap()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.write_all(header).unwrap();
        let tls =
            ClientConnection::new(config.clone().into(), "app.test".try_into().unwrap()).unwrap();
        let mut stream = BufReader::new(StreamOwned::new(tls, socket));
        stream
            .get_mut()
            .write_all(&gateway.client().bytes(&Request::get("/page")))
            .unwrap();
        Message::read_head(&mut stream).unwrap().expect(200);
        assert_eq!(app.last().headers("x-forwarded-for"), ["203.0.113.5"]);
    }
}
