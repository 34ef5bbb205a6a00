//! The threads that serve listening sockets, and how they stop.

mod accept;
mod listener;
mod overload;
mod proxy_protocol;

use std::cell::Cell;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{io, thread};

use ipnet::IpNet;
use tokio::net::TcpStream;
use tokio::sync::{Notify, mpsc, watch};
use tokio::task::{LocalSet, spawn_local};
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsAcceptor;

use self::accept::{AcceptQueue, Accepted, accept};
use self::listener::BACKLOG;
pub(crate) use self::listener::Listener;

use super::connection::parking::{self, ParkedConnections};

use super::{Handler, Peer, connection, headers};
use crate::util::limits::files::Files;
use crate::util::limits::{Limits, warn_throttled};

/// Time for HTTP/2 requests that were sent before the client saw GOAWAY.
const GOAWAY_GRACE: Duration = Duration::from_millis(200);
/// The file descriptors that a thread's runtime keeps open.
const RUNTIME_FILES: usize = 4;

#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) limits: Limits,
    pub(crate) trusted: Vec<IpNet>,
    pub(crate) tls: Option<TlsAcceptor>,
}

/// Something that shutdown waits for: a client connection, or work that outlives its client.
#[derive(Default)]
pub(crate) struct Slot(Arc<AtomicUsize>);

impl Slot {
    fn take(count: &Arc<AtomicUsize>) -> Self {
        count.fetch_add(1, Relaxed);
        Self(Arc::clone(count))
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// How far a worker has come in stopping.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum WorkerState {
    Serving,
    /// It only finishes the requests that it has.
    Closed,
    Ended,
}

/// A group of worker threads. Dropping it stops them.
pub(crate) struct Workers {
    states: Vec<watch::Receiver<WorkerState>>,
    open: Vec<Arc<AtomicUsize>>,
    stop: watch::Sender<bool>,
}

impl Workers {
    /// Starts `count` threads, each serving with a handler that `make` builds on that thread.
    /// The first also accepts, and gives each connection to the worker that has the fewest.
    pub(crate) fn start<H: Handler>(
        name: &str,
        count: usize,
        mut listeners: Vec<Listener>,
        settings: &Settings,
        make: impl Fn() -> H + Clone + Send + 'static,
    ) -> io::Result<Self> {
        listeners.iter().try_for_each(Listener::listen)?;
        let (stop, stopped) = watch::channel(false);
        let mut queues = Vec::new();
        let mut receivers = Vec::new();
        for _ in 0..count {
            let (sender, receiver) = mpsc::channel(BACKLOG as usize);
            queues.push(AcceptQueue {
                sender,
                open: Arc::default(),
            });
            receivers.push(receiver);
        }
        let mut states = Vec::new();
        for (own, receiver) in queues.iter().zip(receivers) {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .thread_name("offload")
                .build()?;
            let listeners = std::mem::take(&mut listeners);
            let make = make.clone();
            let settings = settings.clone();
            let stopped = stopped.clone();
            let queues = queues.clone();
            let open = Arc::clone(&own.open);
            let state = watch::Sender::new(WorkerState::Serving);
            states.push(state.subscribe());
            let work = async move || {
                for listener in listeners {
                    spawn_local(accept(
                        listener,
                        queues.clone(),
                        settings.limits.max_connections,
                        stopped.clone(),
                    ));
                }
                drop(queues);

                let worker = Rc::new(Worker {
                    handler: make(),
                    settings,
                    parked: ParkedConnections::default(),
                    is_draining: Cell::new(false),
                    drain: Notify::new(),
                });
                spawn_local(parking::watch(Rc::clone(&worker)));
                worker.serve(receiver).await;
                worker.shut_down(&open, &state).await;
            };
            thread::Builder::new()
                .name(name.to_owned())
                .spawn(move || {
                    let _files = Files::force(RUNTIME_FILES);
                    LocalSet::new().block_on(&runtime, work());
                    runtime.shutdown_background();
                })?;
        }
        Ok(Self {
            states,
            open: queues.into_iter().map(|queue| queue.open).collect(),
            stop,
        })
    }

    /// Counts the open client connections, whenever it is called.
    pub(crate) fn counter(&self) -> impl Fn() -> usize + Clone + use<> {
        let open = self.open.clone();
        move || open.iter().map(|open| open.load(Relaxed)).sum()
    }

    /// Stops accepting, and waits until every worker has come to `stage`, which the drain timeout
    /// bounds.
    pub(crate) async fn stop(&self, state: WorkerState) {
        self.stop.send_replace(true);
        for mut own in self.states.iter().cloned() {
            if own.wait_for(|own| *own >= state).await.is_err() {
                tracing::error!("a worker thread panicked");
            }
        }
    }
}

fn is_among(networks: &[IpNet], address: IpAddr) -> bool {
    networks.iter().any(|network| network.contains(&address))
}

pub(super) struct Worker<H> {
    pub(super) handler: H,
    pub(super) settings: Settings,
    pub(super) parked: ParkedConnections,
    pub(super) is_draining: Cell<bool>,
    drain: Notify,
}

impl<H> Worker<H> {
    pub(super) async fn draining(&self) {
        if !self.is_draining.get() {
            self.drain.notified().await;
        }
    }
}

impl<H: Handler> Worker<H> {
    /// Returns when the listeners have closed, which closes the queue.
    async fn serve(self: &Rc<Self>, mut queue: mpsc::Receiver<Accepted>) {
        while let Some(Accepted {
            stream,
            address,
            is_tls,
            is_from_balancer,
            slot,
            file,
        }) = queue.recv().await
        {
            let Ok(stream) = TcpStream::from_std(stream) else {
                continue;
            };
            let is_trusted = is_among(&self.settings.trusted, address);
            let peer = Peer {
                is_tls,
                is_trusted,
                ..Peer::new(address, slot, file)
            };
            if is_from_balancer {
                spawn_local(Rc::clone(self).serve_proxy_protocol(stream, peer));
            } else {
                spawn_local(connection::serve(Rc::clone(self), stream, peer));
            }
        }
    }

    /// Serves a connection that begins with a PROXY header. Such a balancer passes on any HTTP
    /// headers that it is sent, so only the client that it names can be a trusted proxy, never the
    /// balancer itself.
    async fn serve_proxy_protocol(self: Rc<Self>, mut stream: TcpStream, mut peer: Peer) {
        let header = timeout(
            self.settings.limits.header_timeout,
            proxy_protocol::read(&mut stream),
        )
        .await;
        let client = match header.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
            Ok(client) => client.map(|client| client.to_canonical()),
            // Balancers check that the port is open, and hang up.
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset
                ) =>
            {
                return;
            }
            Err(error) => {
                return warn_throttled!(balancer = %peer.address, "no usable PROXY header: {error}");
            }
        };
        peer.is_trusted = client.is_some_and(|client| is_among(&self.settings.trusted, client));
        peer.address = client.unwrap_or(peer.address);
        peer.forwarded_for = headers::value(peer.address.to_string());
        connection::serve(self, stream, peer).await;
    }

    async fn shut_down(&self, open: &AtomicUsize, state: &watch::Sender<WorkerState>) {
        let deadline = Instant::now() + self.settings.limits.drain_timeout;
        let wait_until_empty = async |time: Instant| {
            while open.load(Relaxed) > 0 && Instant::now() < time.min(deadline) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        self.is_draining.set(true);
        self.drain.notify_waiters();
        wait_until_empty(Instant::now() + connection::SHUTDOWN_GRACE + GOAWAY_GRACE).await;
        state.send_replace(WorkerState::Closed);
        wait_until_empty(deadline).await;
        if let connections @ 1.. = open.load(Relaxed) {
            tracing::warn!(
                connections,
                "cutting off what has not finished within --drain-timeout"
            );
        }
        state.send_replace(WorkerState::Ended);
    }
}
