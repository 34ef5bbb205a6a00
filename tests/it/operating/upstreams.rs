//! Health checks and client certificates towards the app.

use std::io::{BufReader, Write};
use std::net::TcpListener;
use std::sync::Arc;

use rcgen::{CertifiedKey, KeyPair};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::PrivateKeyDer;
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig, ServerConnection, StreamOwned};

use crate::support::{BANK, Gateway, Message, Mock, Reply, until};

fn pair(name: &str) -> CertifiedKey<KeyPair> {
    rcgen::generate_simple_self_signed([name.to_owned()]).unwrap()
}

/// An app that speaks only to the holder of `client`. Gives its URL.
fn demanding(own: &CertifiedKey<KeyPair>, client: &CertifiedKey<KeyPair>) -> String {
    let (mut roots, provider) = (RootCertStore::empty(), Arc::new(default_provider()));
    roots.add(client.cert.der().clone()).unwrap();
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider))
        .build()
        .unwrap();
    let key = PrivateKeyDer::try_from(own.signing_key.serialize_der()).unwrap();
    let builder = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap();
    let config = builder
        .with_client_cert_verifier(verifier)
        .with_single_cert(vec![own.cert.der().clone()], key);
    let (config, listener) = (
        Arc::new(config.unwrap()),
        TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let url = format!("https://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let mut stream = BufReader::new(StreamOwned::new(
                ServerConnection::new(config.clone()).unwrap(),
                socket,
            ));
            if Message::read_head(&mut stream).is_ok() {
                let _ = stream
                    .get_mut()
                    .write_all(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n");
            }
        }
    });
    url
}

#[test]
fn an_app_that_demands_a_client_certificate_gets_the_policys() {
    let (own, client, stranger) = (
        pair("127.0.0.1"),
        pair("gateway.test"),
        pair("stranger.test"),
    );
    let policy = |identity: &str| {
        format!(
            "{BANK}proxy:\n  ca: ${{file:ca.pem}}\n  health_check: {{ path: /health, every: 1s }}\n{identity}"
        )
    };
    let showing = |name| {
        policy(&format!(
            "  client_cert: ${{file:{name}.crt}}\n  client_key: ${{file:{name}.key}}\n"
        ))
    };
    let builder = Gateway::with(&policy(""))
        .upstream(&demanding(&own, &client))
        .file("policies/ca.pem", own.cert.pem());
    let gateway = [("client", &client), ("stranger", &stranger)]
        .into_iter()
        .fold(builder, |builder, (name, pair)| {
            let builder = builder.file(&format!("policies/{name}.crt"), pair.cert.pem());
            builder.file(
                &format!("policies/{name}.key"),
                pair.signing_key.serialize_pem(),
            )
        });
    let gateway = gateway.start();
    gateway.client().get("/").expect(502);
    until("the health check to fail", || {
        gateway.metric(&["upstream_up"]) == 0.0
    });
    gateway.reload(&showing("stranger"));
    gateway.client().get("/").expect(502);
    gateway.reload(&showing("client"));
    gateway.client().get("/").expect(204);
}

#[test]
fn a_health_check_shows_in_the_metrics_and_a_last_server_is_still_tried() {
    let app = Mock::start(|request| {
        Reply::new(if request.path() == "/health" {
            503
        } else {
            200
        })
    });
    let gateway = Gateway::start(
        &format!("{BANK}proxy: {{ health_check: {{ path: /health, every: 1s }} }}"),
        &app,
    );
    let is_up = || gateway.metric(&["upstream_up", &app.url()]) == 1.0;
    until("the check to fail", || !is_up());
    assert_eq!(app.wait_for("/health").headers("host"), ["app.test"]);
    gateway.client().get("/page").expect(200);
    gateway.owner().get("/readyz").expect(200);
    app.answer(|_| Reply::new(200));
    until("the check to pass", is_up);
}
