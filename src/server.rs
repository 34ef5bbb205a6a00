//! Starting and stopping a gateway.

mod chores;
pub(crate) mod options;
mod reload;
pub(crate) mod stores;

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use tokio::signal::unix::{Signal, SignalKind, signal};

use self::options::{DEFAULT_LISTEN, DEFAULT_STATE, LogFormat, Options};
use crate::geo::{self, Atlas};
use crate::mail::Mailer;
use crate::metrics::Metrics;
use crate::node::Node;
use crate::policy::mistake::Report;
use crate::policy::{Loader, Snapshot};
use crate::proxy::certs;
use crate::proxy::worker::{Listener, Settings, Workers};
use crate::store::folder::{self, Folder, FolderError};

use crate::store::journal::Retention;
use crate::store::{Journal, StoreError};
use crate::{admin, crypto, gate};

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("the policy has mistakes")]
    Policy(Vec<Report>),
    #[error("cannot listen on {0} ({1}): {2}")]
    Listen(SocketAddr, &'static str, io::Error),
    #[error(transparent)]
    Folder(#[from] FolderError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Certs(#[from] certs::Error),
    #[error(transparent)]
    Geo(#[from] geo::Error),
    #[error("{0}")]
    Flag(String),
    #[error("cannot start: {0}")]
    Io(#[from] io::Error),
}

/// The sockets of a gateway that has yet to start. Port 0 has become a real port by now.
pub(crate) struct Sockets {
    public: Vec<Listener>,
    admin: Listener,
}

impl Sockets {
    pub(crate) fn bind(options: &Options) -> Result<Self, StartError> {
        let bind = |address, flag, is_tls| {
            Listener::bind(address, is_tls, options.reuse_port)
                .map_err(|error| StartError::Listen(address, flag, error))
        };
        let plain = options.listen.or(DEFAULT_LISTEN.parse().ok().filter(|_| options.tls_listen.is_none()));
        let plain = plain.map(|address| bind(address, "--listen", false));
        let secure = options.tls_listen.map(|address| bind(address, "--tls-listen", true));
        let public = plain.into_iter().chain(secure).collect::<Result<_, _>>()?;
        Ok(Self { public, admin: bind(options.admin_listen, "--admin-listen", false)? })
    }

    pub(crate) fn public(&self) -> &[Listener] {
        &self.public
    }
}

pub(crate) struct Server {
    pub(crate) node: Arc<Node>,
    pub(crate) admin_url: String,

    workers: Workers,
    admin: Workers,
    releaser: tokio::task::JoinHandle<()>,
    stop_signals: [Signal; 2],
    _folder: Folder,
}

impl Server {
    /// Call within a `LocalSet`, which then runs the background work.
    pub(crate) async fn start(options: &Options, policy: &Path, sockets: Sockets) -> Result<Self, StartError> {
        let stop_signals = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        let (loader, snapshot) = Loader::open(policy).map_err(StartError::Policy)?;
        let tls = options.tls_listen.map(|_| certs::acceptor(&options.certs)).transpose()?;
        let folder = Folder::claim(&options.state.clone().unwrap_or_else(|| PathBuf::from(DEFAULT_STATE)))?;
        let node = Arc::new(open_node(options, &folder, snapshot).await?);
        let admin_token = match options::secret("STEPGATE_ADMIN_TOKEN") {
            Some(token) => token,
            None => folder.secret(folder::ADMIN_TOKEN, || crypto::base64url(crypto::random::<32>()))?,
        };
        let admin_url = format!("http://{}", sockets.admin.address);
        folder.write(folder::ADMIN_URL, &admin_url)?;
        reload::watch(&node, policy, loader)?;
        chores::start(&node);
        let releaser = tokio::task::spawn_local(gate::release_late(Arc::clone(&node)));

        let settings = Settings { limits: options.limits.clone(), trusted: options.trusted_proxy.clone(), tls };
        let count = options.workers.or(std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
        let urls: Vec<_> = sockets.public.iter().map(Listener::url).collect();
        let shared = Arc::clone(&node);
        let workers = Workers::start("worker", count, sockets.public, &settings, move || gate::service(&shared))?;
        let (shared, token) = (Arc::clone(&node), admin_token);
        let admin =
            Workers::start("admin", 1, vec![sockets.admin], &settings, move || admin::service(&shared, &token))?;
        tracing::info!(public = urls.join(" "), admin = admin_url, workers = count, "listening");
        Ok(Self { node, admin_url, workers, admin, releaser, stop_signals, _folder: folder })
    }

    /// Serves until SIGTERM or SIGINT, then drains. A second signal cuts the drain short.
    pub(crate) async fn wait(self) {
        let Self { node, workers, admin, releaser, stop_signals: [mut terminate, mut interrupt], _folder, .. } = self;
        let mut stop = async || tokio::select! { _ = terminate.recv() => {} _ = interrupt.recv() => {} };
        stop().await;
        tracing::info!("draining");
        node.is_draining.store(true, Relaxed);
        let drained = tokio::task::spawn_blocking(|| [workers, admin].map(Workers::drain));
        let drained = async { tokio::join!(drained, tokio::time::timeout(node.limits.drain_timeout, releaser)) };
        tokio::select! { _ = drained => {} () = stop() => {} }
        chores::finish(&node).await;
    }
}

async fn open_node(options: &Options, folder: &Folder, snapshot: Arc<Snapshot>) -> Result<Node, StartError> {
    let limits = options.limits.clone();
    let (ledger, history) = stores::open(options, folder).await?;
    let metrics = Arc::new(Metrics::new());
    let retention = Retention { age: options.keep_decisions, bytes: options.max_decision_bytes as u64 };
    let mailer =
        options.smtp.as_ref().zip(options.mail_from.as_ref()).map(|(url, from)| Mailer::new(url, from, &metrics));
    Ok(Node {
        mailer: mailer.transpose().map_err(StartError::Flag)?.map(Arc::new),
        policy: Arc::new(ArcSwap::new(snapshot)),
        policy_status: Default::default(),
        atlas: Arc::new(ArcSwap::from_pointee(Atlas::open(&options.geoip)?)),
        ledger,
        history,
        journal: Journal::open(folder.path.join(folder::DECISIONS), retention, metrics.dropped_records.clone())?,
        trusted: options.trusted_proxy.clone(),
        desk: crate::desk::Desk::new(&options.desk).map_err(StartError::Flag)?,
        key_sets: Default::default(),
        whoami: Default::default(),
        engines: Default::default(),
        biometrics: Default::default(),
        body_bytes: Arc::default(),
        is_draining: false.into(),
        metrics,
        limits,
    })
}

/// Sends the process's own log to standard error.
pub(crate) fn start_logging(options: &Options) {
    use tracing_subscriber::prelude::*;
    // Libraries' own debug lines can hold headers and cookies.
    let own = tracing_subscriber::filter::Targets::new().with_target("stepgate", options.log_level);
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
    let registry = tracing_subscriber::registry().with(own);
    let _ = match options.log_format {
        LogFormat::Text => registry.with(lines.with_ansi(io::stderr().is_terminal())).try_init(),
        LogFormat::Json => registry.with(lines.json().flatten_event(true)).try_init(),
    };
}
