//! TLS on both sides, and HTTP/2 from clients.

use std::fs;
use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
};

use crate::support::{BANK, Gateway, Message, Mock, PATIENCE, until};

struct Authority {
    pem: String,
    issuer: Issuer<'static, KeyPair>,
}

struct Pair {
    cert: String,
    key: String,
}

impl Authority {
    fn new() -> Self {
        let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(DnType::CommonName, "a private authority");
        Self {
            pem: params.self_signed(&key).unwrap().pem(),
            issuer: Issuer::new(params, key),
        }
    }

    fn issue(&self, name: &str) -> Pair {
        let key = KeyPair::generate().unwrap();
        let cert = CertificateParams::new([name.to_owned()])
            .unwrap()
            .signed_by(&key, &self.issuer)
            .unwrap();
        Pair {
            cert: cert.pem(),
            key: key.serialize_pem(),
        }
    }
}

fn der(pem: &str) -> CertificateDer<'static> {
    CertificateDer::from_pem_slice(pem.as_bytes()).unwrap()
}

fn trusting(root: &str) -> Arc<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add(der(root)).unwrap();
    let builder = ClientConfig::builder_with_provider(default_provider().into());
    let mut config = builder
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![b"h2".to_vec()];
    Arc::new(config)
}

/// The certificate that the gateway shows for `name`, after a handshake that checks it.
pub(crate) fn served(gateway: &Gateway, root: &str, name: &'static str) -> CertificateDer<'static> {
    let mut tls = ClientConnection::new(trusting(root), name.try_into().unwrap()).unwrap();
    let mut socket = TcpStream::connect(gateway.tls.unwrap()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    tls.complete_io(&mut socket).unwrap();
    assert_eq!(tls.alpn_protocol(), Some(&b"h2"[..]));
    tls.peer_certificates().unwrap()[0].clone()
}

fn secured(policy: &str, app: &Mock, pairs: &[&Pair]) -> Gateway {
    let builder = Gateway::with(policy)
        .upstream(&app.url())
        .args(&["--tls-listen", "127.0.0.1:0"]);
    let builder = pairs
        .iter()
        .enumerate()
        .fold(builder, |builder, (n, pair)| {
            builder
                .file(&format!("certs/{n}.crt"), &pair.cert)
                .file(&format!("certs/{n}.key"), &pair.key)
        });
    builder.start()
}

#[test]
fn a_certificate_is_chosen_by_name_and_replaced_only_as_a_whole_pair() {
    let (authority, app) = (Authority::new(), Mock::app());
    let [old, wildcard, new] =
        ["app.test", "*.shop.test", "app.test"].map(|name| authority.issue(name));
    let gateway = secured(BANK, &app, &[&old, &wildcard]);
    assert_eq!(served(&gateway, &authority.pem, "app.test"), der(&old.cert));
    assert_eq!(
        served(&gateway, &authority.pem, "www.shop.test"),
        der(&wildcard.cert)
    );
    fs::write(gateway.path("certs/0.key"), &new.key).unwrap();
    gateway.wait_for_log("serving the last pair");
    assert_eq!(served(&gateway, &authority.pem, "app.test"), der(&old.cert));
    fs::write(gateway.path("certs/0.crt"), &new.cert).unwrap();
    until("the new pair", || {
        served(&gateway, &authority.pem, "app.test") == der(&new.cert)
    });
}

/// Posts a form as `ann` over HTTP/2 and TLS, and gives the head of the answer.
fn post_http2(
    gateway: &Gateway,
    root: &str,
    path: &str,
    headers: &[(&str, &str)],
    body: &str,
) -> http::response::Parts {
    let own = [
        ("x-remote-user", "ann"),
        ("content-type", "application/x-www-form-urlencoded"),
    ];
    let request = http::Request::post(format!("https://app.test{path}"));
    let request = own
        .iter()
        .chain(headers)
        .fold(request, |request, (name, value)| {
            request.header(*name, *value)
        });
    let exchange = async {
        let socket = tokio::net::TcpStream::connect(gateway.tls.unwrap())
            .await
            .unwrap();
        let tls = tokio_rustls::TlsConnector::from(trusting(root))
            .connect("app.test".try_into().unwrap(), socket);
        let handshake = hyper::client::conn::http2::handshake(
            TokioExecutor::new(),
            TokioIo::new(tls.await.unwrap()),
        );
        let (mut sender, connection) = handshake.await.unwrap();
        tokio::spawn(connection);
        let request = request
            .body(Full::new(Bytes::from(body.to_owned())))
            .unwrap();
        let (head, body) = sender.send_request(request).await.unwrap().into_parts();
        body.collect().await.unwrap();
        head
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    runtime.block_on(async { tokio::time::timeout(PATIENCE, exchange).await.unwrap() })
}

#[test]
fn an_http2_request_is_guarded_and_reaches_the_app_as_plain_http1() {
    let (authority, app) = (Authority::new(), Mock::app());
    let gateway = secured(
        &BANK.replace("http://app.test", "https://app.test"),
        &app,
        &[&authority.issue("app.test")],
    );
    gateway.enrol("ann");
    let post = |path: &str, headers: &[(&str, &str)], body: &str| {
        post_http2(&gateway, &authority.pem, path, headers, body)
    };
    let large = format!("big={}", "x".repeat(24 << 10));
    assert_eq!(
        post(
            "/public?a=1",
            &[("cookie", "a=1"), ("cookie", &large)],
            "amount=5000"
        )
        .status,
        200
    );
    assert_eq!(app.last().headers("cookie"), [format!("a=1; {large}")]);
    assert_eq!(
        post("/transfer", &[("host", "other.test")], "amount=5").status,
        400
    );

    let held = post("/transfer", &[], "amount=5000");
    let [hold, cookie] =
        ["stepgate-hold", "set-cookie"].map(|name| held.headers[name].to_str().unwrap());
    assert!(
        cookie.starts_with("__Host-") && cookie.contains("; Secure"),
        "{cookie}"
    );
    let cookies = [
        ("cookie", "a=1"),
        ("cookie", cookie.split(';').next().unwrap()),
        ("cookie", "b=2"),
    ];
    let code = format!(r#"{{"code": "{}"}}"#, gateway.code("ann"));
    assert_eq!(
        post(&format!("/.stepgate/holds/{hold}/totp"), &cookies, &code).status,
        200
    );
    assert_eq!(
        post(
            "/transfer",
            &[&cookies[..], &[("stepgate-hold", hold)]].concat(),
            ""
        )
        .status,
        200
    );
    assert_eq!(
        (app.count(""), app.last().headers("cookie")),
        (2, vec!["a=1; b=2"])
    );
    for (seen, target) in app.requests().iter().zip(["/public?a=1", "/transfer"]) {
        assert!(
            seen.head
                .starts_with(&format!("POST {target} HTTP/1.1\r\n")),
            "{seen:?}"
        );
        assert!(
            seen.head.contains("\r\nContent-Length: 11\r\n") && seen.text() == "amount=5000",
            "{seen:?}"
        );
        assert_eq!(
            (seen.headers("host"), seen.header("x-forwarded-proto")),
            (vec!["app.test"], Some("https"))
        );
    }
}

#[test]
fn an_https_app_is_spoken_to_in_http1_and_only_under_a_trusted_certificate() {
    let authority = Authority::new();
    let pair = authority.issue("127.0.0.1");
    let builder = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions();
    let key = PrivateKeyDer::from_pem_slice(pair.key.as_bytes()).unwrap();
    let mut config = builder
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![der(&pair.cert)], key)
        .unwrap();
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    let (listener, (tell, heard)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let url = format!("https://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for socket in listener.incoming().flatten().take(2) {
            let mut stream = BufReader::new(StreamOwned::new(
                ServerConnection::new(config.clone().into()).unwrap(),
                socket,
            ));
            let Ok(request) = Message::read_head(&mut stream) else {
                continue;
            };
            tell.send(request).unwrap();
            stream
                .get_mut()
                .write_all(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")
                .unwrap();
        }
    });
    let policy = format!("{BANK}proxy:\n  ca: ${{file:ca.pem}}");
    let gateway = Gateway::with(&policy)
        .upstream(&url)
        .file("policies/ca.pem", Authority::new().pem)
        .start();
    let (refused, before) = (
        gateway.client().get("/").expect(502),
        gateway.policy_version(),
    );
    assert_eq!(
        refused.header("proxy-status"),
        Some("stepgate; error=tls_certificate_error")
    );
    fs::write(gateway.path("policies/ca.pem"), &authority.pem).unwrap();
    until("the new authority", || gateway.policy_version() != before);
    gateway.client().get("/").expect(204);
    assert_eq!(heard.recv().unwrap().headers("host"), ["app.test"]);
}
