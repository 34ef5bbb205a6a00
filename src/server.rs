//! Starting and stopping a gateway.

mod access_log;
mod handover;
mod jobs;
pub(crate) mod node;
pub(crate) mod options;
mod reload;
mod sockets;
mod stop;
pub(crate) mod stores;

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::task::{JoinHandle, LocalSet, spawn_local};
use tower::Layer;

use self::access_log::AccessLog;
use self::handover::Offer;
use self::node::Node;
use self::options::{DEFAULT_STATE, LogFormat, Options};
pub(crate) use self::sockets::Sockets;
use self::stop::Signals;
use crate::policy::diagnostic::Report;
use crate::policy::{Loader, Snapshot};
use crate::providers::geoip::{self, Atlas};
use crate::providers::mail::Mailer;
use crate::proxy::certs;
use crate::proxy::worker::{Listener, Settings, Workers};
use crate::service::biometric::Biometrics;
use crate::service::engines::Engines;
use crate::service::fraud::Desk;
use crate::service::outbox::Outbox;
use crate::store::decision_log::Retention;
use crate::store::folder::{self, Folder, FolderError};
use crate::store::{History, Journal, StoreError};
use crate::util::crypto;
use crate::util::metrics::Metrics;
use crate::{admin, gate};

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("the policy has mistakes")]
    Policy(Vec<Report>),
    #[error("cannot listen on {0} ({1}): {2}")]
    Listen(SocketAddr, &'static str, io::Error),
    #[error("--stdin-socket needs a listening TCP socket as standard input: {0}")]
    Inherit(io::Error),
    #[error("cannot take over the state folder {}: {}", .0.display(), .1)]
    TakeOver(PathBuf, &'static str),
    #[error("cannot write the access log {}: {}", .0.display(), .1)]
    AccessLog(PathBuf, io::Error),
    #[error(transparent)]
    Folder(#[from] FolderError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Certs(#[from] certs::Error),
    #[error(transparent)]
    Geo(#[from] geoip::Error),
    #[error("{0}")]
    Flag(String),
    #[error("cannot start: {0}")]
    Io(#[from] io::Error),
}

pub(crate) struct Server {
    pub(crate) node: Arc<Node>,
    pub(crate) admin_url: String,
    workers: Workers,
    admin: Workers,
    /// All the background work, which must end before the state changes hands.
    chores: JoinHandle<()>,
    releaser: JoinHandle<()>,
    access_log: Option<AccessLog>,
    signals: Signals,
    drain_delay: Duration,
    offer: Offer,
    folder: Folder,
}

impl Server {
    /// Call within a `LocalSet`, which then runs the background work.
    pub(crate) async fn start(options: &Options, policy: &Path, sockets: Sockets) -> Result<Self, StartError> {
        let signals = Signals::catch()?;
        let options = &mut options.clone();
        let files = options.limits.fit_open_files();
        let (loader, snapshot) = Loader::open(policy).map_err(StartError::Policy)?;
        let has_tls = sockets.public.iter().any(|listener| listener.is_tls);
        let tls = has_tls.then(|| certs::acceptor(&options.certs)).transpose()?;
        let parts = Parts::prepare(options)?;
        let access_log = parts.access_log.clone();
        let state = options.state.as_deref().unwrap_or(Path::new(DEFAULT_STATE));
        let folder = handover::claim(state, options, &sockets).await?;
        let node = Arc::new(parts.open_node(options, &folder, snapshot).await?);
        let token = match options::secret("STEPGATE_ADMIN_TOKEN") {
            Some(token) => token,
            None => folder.secret(folder::ADMIN_TOKEN, || crypto::base64url(crypto::random::<32>()))?,
        };
        let admin_url = sockets.admin.url();
        folder.write(folder::ADMIN_URL, &admin_url)?;
        let offer = Offer::make(&folder, options)?;
        reload::watch(&node, policy, loader)?;
        let (chores, releaser) = (start_chores(&node), spawn_local(gate::release_late(Arc::clone(&node))));

        let settings = Settings { limits: options.limits.clone(), trusted: options.trusted_proxy.clone(), tls };
        let count = options.workers.or(std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
        let urls: Vec<_> = sockets.public.iter().map(Listener::url).collect();
        let shared = Arc::clone(&node);
        let make = move || gate::service(&shared);
        let workers = match access_log.clone() {
            Some(log) => Workers::start("worker", count, sockets.public, &settings, move || log.layer(make())),
            None => Workers::start("worker", count, sockets.public, &settings, make),
        }?;
        node.metrics.ready.set(1);
        let (shared, connections) = (Arc::clone(&node), workers.counter());
        let make = move || admin::service(&shared, &token, connections.clone());
        let admin = Workers::start("admin", 1, vec![sockets.admin], &settings, make)?;
        // Only now, so that a start that fails says one thing.
        files.unwrap_or_else(|warning| tracing::warn!("{warning}"));
        tracing::info!(public = urls.join(" "), admin = admin_url, workers = count, "listening");
        let drain_delay = options.drain_delay;
        Ok(Self { node, admin_url, workers, admin, chores, releaser, access_log, signals, drain_delay, offer, folder })
    }
}

fn start_chores(node: &Arc<Node>) -> JoinHandle<()> {
    let tasks = LocalSet::new();
    let inside = tasks.enter();
    jobs::start(node);
    drop(inside);
    spawn_local(tasks)
}

/// What needs no state folder. A mistake in it shows before a running process is asked to stop.
struct Parts {
    metrics: Arc<Metrics>,
    mailer: Option<Mailer>,
    atlas: Atlas,
    desk: Desk,
    access_log: Option<AccessLog>,
}

impl Parts {
    fn prepare(options: &Options) -> Result<Self, StartError> {
        let metrics = Arc::new(Metrics::new());
        let mailer =
            options.smtp.as_ref().zip(options.mail_from.as_ref()).map(|(url, from)| Mailer::new(url, from, &metrics));
        let access_log = |path| AccessLog::start(path, &options.trusted_proxy, metrics.dropped_access_lines.clone());
        Ok(Self {
            mailer: mailer.transpose().map_err(StartError::Flag)?,
            atlas: Atlas::open(&options.geoip)?,
            desk: Desk::new(&options.desk).map_err(StartError::Flag)?,
            access_log: options.access_log.as_deref().map(access_log).transpose()?,
            metrics,
        })
    }

    async fn open_node(self, options: &Options, folder: &Folder, snapshot: Arc<Snapshot>) -> Result<Node, StartError> {
        let Self { metrics, mailer, atlas, desk, .. } = self;
        let (ledger, history) = stores::open(options, folder).await?;
        let retention = Retention { age: options.keep_decisions, bytes: options.max_decision_bytes as u64 };
        let ledger = Arc::new(ledger);
        let history: Arc<dyn History> = history.into();
        let mailer = mailer.map(Arc::new);
        let policy = Arc::new(ArcSwap::new(snapshot));
        let engines = Engines::new(Arc::clone(&policy), Arc::clone(&metrics));
        let biometrics = Biometrics::new(
            Arc::clone(&policy),
            Arc::clone(&ledger),
            Arc::clone(&history),
            Arc::clone(&metrics),
            mailer.clone(),
        );
        let outbox = Outbox::new(Arc::clone(&policy), Arc::clone(&ledger), Arc::clone(&metrics));
        Ok(Node {
            mailer,
            policy,
            policy_status: Default::default(),
            atlas: Arc::new(ArcSwap::from_pointee(atlas)),
            ledger,
            history,
            journal: Journal::open(folder.path.join(folder::DECISIONS), retention, metrics.dropped_records.clone())?,
            trusted: options.trusted_proxy.clone(),
            desk,
            key_sets: Default::default(),
            whoami: Default::default(),
            engines: Arc::new(engines),
            biometrics: Arc::new(biometrics),
            outbox: Arc::new(outbox),
            body_bytes: Arc::default(),
            is_draining: false.into(),
            metrics,
            limits: options.limits.clone(),
        })
    }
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
