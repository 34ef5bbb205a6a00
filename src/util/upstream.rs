//! Where an app runs, and its timeouts: what `policy` reads and `proxy` acts on.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use rustls::ClientConfig;

use super::crypto::stable_hash;

#[derive(Debug)]
pub(crate) struct Upstream {
    pub(crate) servers: Vec<Server>,
    pub(crate) connect_timeout: Duration,
    /// From the last byte of the request to the head of the answer.
    pub(crate) response_timeout: Duration,
    /// The longest silence within an answer or a WebSocket.
    pub(crate) idle_timeout: Duration,
    /// How long an unused connection is kept. It must be shorter than the app's own limit, or a
    /// request can meet a closing connection, and one that is not safe to repeat then fails.
    pub(crate) pool_idle: Duration,
    /// Send the server's own name as `Host`, in place of the public one.
    pub(crate) own_host: bool,
    pub(crate) tls: Option<Arc<ClientConfig>>,
    pub(crate) health_check: Option<HealthCheck>,
}

#[derive(Debug)]
pub(crate) struct HealthCheck {
    pub(crate) path: http::Uri,
    pub(crate) every: Duration,
}

#[derive(Debug)]
pub(crate) struct Server {
    /// Names the connections that may be shared, also across reloads.
    pub(crate) pool_key: u64,
    /// Names what is known of its health.
    pub(crate) health_key: u64,
    pub(crate) origin: String,
    pub(crate) authority: HeaderValue,
    pub(crate) host: String,
    pub(crate) port: u16,
    pub(crate) is_tls: bool,
}

impl Server {
    /// `trust` stands for the TLS settings, so that a change to them starts new connections.
    /// `check` stands for the app and its health check.
    pub(crate) fn new(url: &url::Url, trust: u64, check: u64) -> Self {
        let origin = url.origin().ascii_serialization();
        let authority = origin
            .split_once("://")
            .map_or("", |(_, authority)| authority);
        let pool_key = stable_hash(&[origin.as_bytes()]) ^ trust;
        Self {
            pool_key,
            health_key: pool_key ^ check,
            authority: HeaderValue::from_str(authority).unwrap_or(HeaderValue::from_static("")),
            host: url
                .host_str()
                .unwrap_or_default()
                .trim_matches(['[', ']'])
                .to_owned(),
            port: url.port_or_known_default().unwrap_or_default(),
            is_tls: url.scheme() == "https",
            origin,
        }
    }
}
