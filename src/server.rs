//! Starting and stopping a gateway.

mod handover;
mod jobs;
mod node;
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

use self::handover::Offer;
use self::node::{Node, Prepared};
use self::options::{DEFAULT_STATE, LogFormat, Options};
pub(crate) use self::sockets::Sockets;
use self::stop::Signals;
use crate::gate::AccessLog;
use crate::policy::diagnostic::Report;
use crate::policy::{Loader, Snapshot};
use crate::providers::geoip;
use crate::proxy::certs;
use crate::proxy::worker::{Listener, Settings, Workers};
use crate::store::folder::{self, Folder, FolderError};
use crate::store::{Ledger, StoreError};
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
    node: Arc<Node>,
    pub(crate) admin_url: String,
    workers: Workers,
    admin: Workers,
    /// All the background work, which must end before the state changes hands.
    jobs: JoinHandle<()>,
    releaser: JoinHandle<()>,
    access_log: Option<AccessLog>,
    signals: Signals,
    drain_delay: Duration,
    offer: Offer,
    folder: Folder,
}

impl Server {
    /// Call within a `LocalSet`, which then runs the background work.
    pub(crate) async fn start(
        options: &Options,
        policy: &Path,
        sockets: Sockets,
    ) -> Result<Self, StartError> {
        let signals = Signals::catch()?;
        let options = &mut options.clone();
        let files = options.limits.fit_open_files();
        let (loader, snapshot) = Loader::open(policy).map_err(StartError::Policy)?;
        let has_tls = sockets.public.iter().any(|listener| listener.is_tls);
        let tls = has_tls
            .then(|| certs::acceptor(&options.certs))
            .transpose()?;
        let prepared = Prepared::new(options)?;
        let access_log = open_access_log(options, &prepared.metrics)?;
        let state = options.state.as_deref().unwrap_or(Path::new(DEFAULT_STATE));
        let folder = handover::claim(state, options, &sockets).await?;
        let node = Arc::new(prepared.open(options, &folder, snapshot).await?);
        let token = match options::secret("STEPGATE_ADMIN_TOKEN") {
            Some(token) => token,
            None => folder.secret(folder::ADMIN_TOKEN, || {
                crypto::base64url(crypto::random::<32>())
            })?,
        };
        let admin_url = sockets.admin.url();
        folder.write(folder::ADMIN_URL, &admin_url)?;
        let offer = Offer::make(&folder, options)?;
        reload::watch(&node, policy, loader)?;
        let shared = Arc::new(node.gate());
        let jobs = start_jobs(&node, &shared);
        let releaser = spawn_local(gate::release_unattended(Arc::clone(&shared)));

        if options.client_ip_header.is_some() && options.trusted_proxy.is_empty() {
            tracing::warn!(
                "--client-ip-header is believed from a --trusted-proxy only, and none is given"
            );
        }
        let settings = Settings {
            limits: options.limits.clone(),
            trusted: options.trusted_proxy.clone(),
            tls,
        };
        let count = options
            .workers
            .or(std::thread::available_parallelism().ok())
            .map_or(1, NonZeroUsize::get);
        let urls: Vec<_> = sockets.public.iter().map(Listener::url).collect();
        let log = access_log.clone();
        let make = move || gate::service(&shared, log.clone());
        let workers = Workers::start("worker", count, sockets.public, &settings, make)?;
        node.metrics.ready.set(1);
        let shared = Arc::new(node.admin());
        let connections = workers.counter();
        let make = move || admin::service(&shared, &token, connections.clone());
        let admin = Workers::start("admin", 1, vec![sockets.admin], &settings, make)?;
        // Logged this late so that a failed start prints only its error.
        if let Err(warning) = files {
            tracing::warn!("{warning}");
        }
        tracing::info!(
            public = urls.join(" "),
            admin = admin_url,
            workers = count,
            "listening"
        );
        let drain_delay = options.drain_delay;
        Ok(Self {
            node,
            admin_url,
            workers,
            admin,
            jobs,
            releaser,
            access_log,
            signals,
            drain_delay,
            offer,
            folder,
        })
    }

    pub(crate) fn ledger(&self) -> &Arc<Ledger> {
        &self.node.ledger
    }

    pub(crate) fn policy(&self) -> &Arc<ArcSwap<Snapshot>> {
        &self.node.policy
    }
}

fn open_access_log(options: &Options, metrics: &Metrics) -> Result<Option<AccessLog>, StartError> {
    let Some(path) = &options.access_log else {
        return Ok(None);
    };
    let log = AccessLog::start(
        path,
        options.proxies(),
        metrics.dropped_access_lines.clone(),
    );
    log.map(Some)
        .map_err(|error| StartError::AccessLog(path.clone(), error))
}

fn start_jobs(node: &Arc<Node>, gate: &Arc<gate::Shared>) -> JoinHandle<()> {
    let tasks = LocalSet::new();
    let inside = tasks.enter();
    jobs::start(node, gate);
    drop(inside);
    spawn_local(tasks)
}

/// Sends the process's own log to standard error.
pub(crate) fn start_logging(options: &Options) {
    use tracing_subscriber::prelude::*;
    // Libraries' own debug lines can hold headers and cookies.
    let own = tracing_subscriber::filter::Targets::new().with_target("stepgate", options.log_level);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false);
    let registry = tracing_subscriber::registry().with(own);
    let _ = match options.log_format {
        LogFormat::Text => registry
            .with(lines.with_ansi(io::stderr().is_terminal()))
            .try_init(),
        LogFormat::Json => registry.with(lines.json().flatten_event(true)).try_init(),
    };
}
