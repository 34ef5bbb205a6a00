//! The `upstream` and `proxy` sections.

use std::sync::Arc;
use std::time::Duration;

use super::app_path;
use super::item::{Item, Section};
use super::parse::bare_url;
use crate::util::clock::MINUTE;
use crate::util::crypto::stable_hash;
use crate::util::tls::client_tls;
use crate::util::upstream::{HealthCheck, Server, Upstream};

const KEYS: [&str; 9] = [
    "connect_timeout",
    "response_timeout",
    "idle_timeout",
    "pool_idle",
    "host",
    "ca",
    "client_cert",
    "client_key",
    "health_check",
];

pub(super) fn read(top: &Section<'_>) -> Option<Upstream> {
    let urls = top.required("upstream", |item| item.non_empty_list(bare_url));
    let proxy = top.nested("proxy", &KEYS);
    let pem = ["ca", "client_cert", "client_key"].map(|key| proxy.optional(key, Item::text));
    let trust = stable_hash(
        &pem.each_ref()
            .map(|text| text.as_deref().unwrap_or_default().as_bytes()),
    );
    let [ca, cert, key] = pem.each_ref().map(Option::as_deref);
    let is_paired = proxy.get("client_cert").is_some() == proxy.get("client_key").is_some();
    proxy.item.require(
        is_paired,
        "`client_cert` and `client_key` go together",
        "give both, or neither",
    );
    let needs_tls = urls.iter().flatten().any(|url| url.scheme() == "https");
    let tls = if needs_tls {
        tls_config(&proxy, ca, cert.zip(key))
    } else {
        None
    };
    let health_check = proxy.optional("health_check", health_check);
    let app = top.get("app").and_then(Item::literal).unwrap_or_default();
    let path = health_check
        .as_ref()
        .map(|check| check.path.to_string())
        .unwrap_or_default();
    let check = stable_hash(&[app.as_bytes(), path.as_bytes()]);
    Some(Upstream {
        connect_timeout: proxy.or("connect_timeout", Duration::from_secs(5), Item::period),
        response_timeout: proxy.or("response_timeout", MINUTE, Item::period),
        idle_timeout: proxy.or("idle_timeout", MINUTE * 5, Item::period),
        pool_idle: proxy.or("pool_idle", Duration::from_millis(750), Item::duration),
        own_host: proxy.or("host", false, |item| {
            item.choice(&[("public", false), ("upstream", true)])
        }),
        health_check,
        tls: tls.map(Arc::new),
        servers: urls?
            .iter()
            .map(|url| Server::new(url, trust, check))
            .collect(),
    })
}

fn tls_config(
    proxy: &Section<'_>,
    ca: Option<&str>,
    identity: Option<(&str, &str)>,
) -> Option<rustls::ClientConfig> {
    match client_tls(ca, identity) {
        Ok(config) => Some(config),
        Err(cause) => proxy.item.error(
            format!("cannot set up TLS to the app: {cause}"),
            "give PEM text, such as `ca: ${file:ca.pem}`",
        ),
    }
}

fn health_check(item: Item<'_>) -> Option<HealthCheck> {
    let check = item.section(&["path", "every"])?;
    let every = check.or("every", Duration::from_secs(5), Item::period);
    Some(HealthCheck {
        path: check.required("path", |item| path_under("", item))?,
        every,
    })
}

/// A page of the app, in full even if the policy gives it relative to the app's path.
pub(super) fn path(item: Item<'_>) -> Option<http::Uri> {
    path_under(item.app_path(), item)
}

fn path_under(app_path: &str, item: Item<'_>) -> Option<http::Uri> {
    item.parse(|text| match app_path::absolute(app_path, text).parse() {
        Ok(uri) if text.starts_with('/') => Ok(uri),
        _ => Err("expected a path that starts with `/`"),
    })
}
