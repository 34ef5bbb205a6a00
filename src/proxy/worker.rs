//! The threads that serve listening sockets, and how they stop.

mod listener;
mod overload;
mod proxy_protocol;

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{io, net, thread};

use ipnet::IpNet;
use tokio::net::TcpStream;
use tokio::sync::{Notify, mpsc, watch};
use tokio::task::{LocalSet, spawn_local};
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsAcceptor;

use self::listener::BACKLOG;
pub(crate) use self::listener::Listener;
use self::overload::Shortage;
use super::connection::parking::{self, Lot};
use super::connection::{self};
use super::{Handler, Peer, headers};
use crate::util::limits::files::{Files, Purpose};
use crate::util::limits::{Limits, warn_seldom};

/// Time for HTTP/2 requests that cross the notice of closing.
const CROSSING: Duration = Duration::from_millis(200);
/// What a thread's runtime keeps open.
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

struct Accepted {
    stream: net::TcpStream,
    address: IpAddr,
    is_tls: bool,
    is_from_balancer: bool,
    slot: Slot,
    file: Files,
}

#[derive(Clone)]
struct Inbox {
    sender: mpsc::Sender<Accepted>,
    open: Arc<AtomicUsize>,
}

/// How far a worker has come in stopping.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Stage {
    Serving,
    /// It only finishes the requests that it has.
    Closed,
    Ended,
}

/// A group of worker threads. Dropping it stops them.
pub(crate) struct Workers {
    stages: Vec<watch::Receiver<Stage>>,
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
        let channels = (0..count).map(|_| mpsc::channel(BACKLOG as usize));
        let (inboxes, receivers): (Vec<_>, Vec<_>) = channels
            .map(|(sender, receiver)| {
                (
                    Inbox {
                        sender,
                        open: Arc::default(),
                    },
                    receiver,
                )
            })
            .unzip();
        let mut stages = Vec::new();
        for (own, receiver) in inboxes.iter().zip(receivers) {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .thread_name("offload")
                .build()?;
            let listeners = std::mem::take(&mut listeners);
            let (make, settings, stopped) = (make.clone(), settings.clone(), stopped.clone());
            let (inboxes, open) = (inboxes.clone(), Arc::clone(&own.open));
            let stage = watch::Sender::new(Stage::Serving);
            stages.push(stage.subscribe());
            let work = async move || {
                for listener in listeners {
                    spawn_local(accept(
                        listener,
                        inboxes.clone(),
                        settings.limits.max_connections,
                        stopped.clone(),
                    ));
                }
                drop(inboxes);
                let (lot, is_draining, drain) = Default::default();
                let worker = Rc::new(Worker {
                    handler: make(),
                    settings,
                    lot,
                    is_draining,
                    drain,
                });
                spawn_local(parking::attend(Rc::clone(&worker)));
                worker.serve(receiver).await;
                worker.wind_down(&open, &stage).await;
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
            stages,
            open: inboxes.into_iter().map(|inbox| inbox.open).collect(),
            stop,
        })
    }

    /// Counts the open client connections, whenever it is called.
    pub(crate) fn counter(&self) -> impl Fn() -> usize + Clone + use<> {
        let open = self.open.clone();
        move || open.iter().map(|open| open.load(Relaxed)).sum()
    }

    /// Stops accepting, and waits until every worker has come to `stage`, which the drain timeout bounds.
    pub(crate) async fn stop(&self, stage: Stage) {
        self.stop.send_replace(true);
        for mut own in self.stages.iter().cloned() {
            if own.wait_for(|own| *own >= stage).await.is_err() {
                tracing::error!("a worker thread panicked");
            }
        }
    }
}

async fn accept(
    mut listener: Listener,
    inboxes: Vec<Inbox>,
    max_open: usize,
    stopped: watch::Receiver<bool>,
) {
    let (is_tls, is_admin) = (listener.is_tls, listener.is_admin);
    let balancers = std::mem::take(&mut listener.balancers);
    let find_room = || {
        let open = |inbox: &&Inbox| inbox.open.load(Relaxed);
        let is_full = inboxes.iter().map(|inbox| open(&inbox)).sum::<usize>() >= max_open;
        let inbox = inboxes
            .iter()
            .min_by_key(open)
            .filter(|_| !is_full)
            .ok_or(Shortage::Connections)?;
        if is_admin {
            return Ok((inbox, Files::force(1)));
        }
        let Some(file) = Files::take(1, Purpose::Client) else {
            warn_seldom!("turned a client away for lack of files (`ulimit -n`)");
            return Err(Shortage::Files);
        };
        Ok((inbox, file))
    };
    let assign = |stream: net::TcpStream, address: SocketAddr| match find_room() {
        Ok((inbox, file)) => {
            let (address, slot) = (address.ip().to_canonical(), Slot::take(&inbox.open));
            let is_from_balancer = is_among(&balancers, address);
            let _ = inbox.sender.try_send(Accepted {
                stream,
                address,
                is_tls,
                is_from_balancer,
                slot,
                file,
            });
        }
        Err(_) if is_tls => {}
        Err(shortage) => overload::turn_away(stream, shortage),
    };
    if let Err(error) = listener.accept(stopped, assign).await {
        tracing::error!(%error, "cannot accept connections");
    }
}

fn is_among(networks: &[IpNet], address: IpAddr) -> bool {
    networks.iter().any(|network| network.contains(&address))
}

pub(super) struct Worker<H> {
    pub(super) handler: H,
    pub(super) settings: Settings,
    pub(super) lot: Lot,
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
    /// The inbox closes when the listeners have.
    async fn serve(self: &Rc<Self>, mut inbox: mpsc::Receiver<Accepted>) {
        while let Some(Accepted {
            stream,
            address,
            is_tls,
            is_from_balancer,
            slot,
            file,
        }) = inbox.recv().await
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
                spawn_local(Rc::clone(self).serve_relayed(stream, peer));
            } else {
                spawn_local(connection::serve(Rc::clone(self), stream, peer));
            }
        }
    }

    /// Such a balancer passes on whatever headers it is sent. So it is the client that it names,
    /// and never the balancer itself, that may be a trusted proxy.
    async fn serve_relayed(self: Rc<Self>, mut stream: TcpStream, mut peer: Peer) {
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
                return warn_seldom!(balancer = %peer.address, "no usable PROXY header: {error}");
            }
        };
        peer.is_trusted = client.is_some_and(|client| is_among(&self.settings.trusted, client));
        peer.address = client.unwrap_or(peer.address);
        peer.text = headers::value(peer.address.to_string());
        connection::serve(self, stream, peer).await;
    }

    async fn wind_down(&self, open: &AtomicUsize, stage: &watch::Sender<Stage>) {
        let deadline = Instant::now() + self.settings.limits.drain_timeout;
        let empty_by = async |time: Instant| {
            while open.load(Relaxed) > 0 && Instant::now() < time.min(deadline) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        self.is_draining.set(true);
        self.drain.notify_waiters();
        empty_by(Instant::now() + connection::LAST_CALL + CROSSING).await;
        stage.send_replace(Stage::Closed);
        empty_by(deadline).await;
        if let connections @ 1.. = open.load(Relaxed) {
            tracing::warn!(
                connections,
                "cutting off what has not finished within --drain-timeout"
            );
        }
        stage.send_replace(Stage::Ended);
    }
}
