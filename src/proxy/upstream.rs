//! Where an app runs, and how patient to be with it.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use http::HeaderValue;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

/// How long a failing server gets no requests while another can take them.
const SET_ASIDE: Duration = Duration::from_secs(10);
/// Broken exchanges in a row after which a server that does accept connections counts as failing.
const STRIKES: u32 = 3;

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
    pub(super) pool_key: u64,
    pub(crate) origin: String,
    pub(super) authority: HeaderValue,
    pub(super) host: String,
    pub(super) port: u16,
    pub(crate) is_tls: bool,
    /// By [`uptime`]. Zero if it is not set aside.
    aside_until: AtomicU64,
    strikes: AtomicU32,
    fails_check: AtomicBool,
}

impl Server {
    /// `trust` stands for the TLS settings, so that a change to them starts new connections.
    pub(crate) fn new(url: &url::Url, trust: u64) -> Self {
        let origin = url.origin().ascii_serialization();
        let authority = origin.split_once("://").map_or("", |(_, authority)| authority);
        Self {
            pool_key: crate::util::crypto::stable_hash(&[origin.as_bytes()]) ^ trust,
            authority: super::headers::value(authority.to_owned()),
            host: url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned(),
            port: url.port_or_known_default().unwrap_or_default(),
            is_tls: url.scheme() == "https",
            origin,
            aside_until: AtomicU64::new(0),
            strikes: AtomicU32::new(0),
            fails_check: AtomicBool::new(false),
        }
    }

    pub(crate) fn is_failing(&self) -> bool {
        let until = self.aside_until.load(Relaxed);
        self.fails_check.load(Relaxed) || (until != 0 && until > uptime())
    }

    pub(super) fn set_aside(&self) {
        self.aside_until.store(uptime() + SET_ASIDE.as_millis() as u64, Relaxed);
    }

    pub(super) fn strike(&self) {
        if self.strikes.fetch_add(1, Relaxed) + 1 >= STRIKES {
            self.set_aside();
        }
    }

    /// Reads before it writes, so that workers do not pass a healthy server's cache line around.
    pub(super) fn answered(&self) {
        if self.strikes.load(Relaxed) != 0 || self.aside_until.load(Relaxed) != 0 {
            self.strikes.store(0, Relaxed);
            self.aside_until.store(0, Relaxed);
        }
    }

    /// Records an active check, and says whether its result differs from the one before.
    pub(super) fn checked(&self, passed: bool) -> bool {
        self.fails_check.swap(!passed, Relaxed) == passed
    }
}

/// Milliseconds since the first call. The wall clock would not do, since it can step back.
fn uptime() -> u64 {
    static START: OnceLock<Instant> = OnceLock::new();
    START.get_or_init(Instant::now).elapsed().as_millis() as u64
}

/// TLS towards another service. `ca` replaces the system's roots; `identity` is a certificate
/// chain and its key. All are PEM.
pub(crate) fn client_tls(ca: Option<&str>, identity: Option<(&str, &str)>) -> Result<ClientConfig, String> {
    let chain = |pem: &str| match CertificateDer::pem_slice_iter(pem.as_bytes()).collect() {
        Ok::<Vec<_>, _>(chain) if !chain.is_empty() => Ok(chain),
        _ => Err("expected a certificate in PEM".to_owned()),
    };
    let roots = match ca {
        Some(pem) => {
            let mut roots = RootCertStore::empty();
            chain(pem)?.into_iter().try_for_each(|ca| roots.add(ca)).map_err(|e| e.to_string())?;
            Arc::new(roots)
        }
        None => system_roots(),
    };
    let builder = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
    let builder = builder.with_root_certificates(roots);
    let Some((certificates, key)) = identity else { return Ok(builder.with_no_client_auth()) };
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| "expected a key in PEM")?;
    builder.with_client_auth_cert(chain(certificates)?, key).map_err(|error| error.to_string())
}

fn system_roots() -> Arc<RootCertStore> {
    static ROOTS: OnceLock<Arc<RootCertStore>> = OnceLock::new();
    Arc::clone(ROOTS.get_or_init(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Arc::new(roots)
    }))
}
