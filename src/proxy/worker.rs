//! Listening sockets, and the threads that serve them.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{io, net, thread};

use ipnet::IpNet;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, mpsc, watch};
use tokio::task::{LocalSet, spawn_local};
use tokio_rustls::TlsAcceptor;

use super::{Handler, Peer, connection, headers};
use crate::limits::Limits;

const BACKLOG: i32 = 4096;
const TOO_MANY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\n\
    Proxy-Status: stepgate; error=connection_limit_reached\r\n\
    Connection: close\r\nContent-Length: 0\r\n\r\n";

#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) limits: Limits,
    pub(crate) trusted: Vec<IpNet>,
    pub(crate) tls: Option<TlsAcceptor>,
}

pub(crate) struct Listener {
    socket: net::TcpListener,
    pub(crate) address: SocketAddr,
    pub(crate) is_tls: bool,
}

impl Listener {
    /// With `shared`, another process may listen on the same port, as a new version does while
    /// the old one drains.
    pub(crate) fn bind(address: SocketAddr, is_tls: bool, shared: bool) -> io::Result<Self> {
        let socket = socket2::Socket::new(socket2::Domain::for_address(address), socket2::Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_reuse_port(shared)?;
        socket.set_tcp_nodelay(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        let socket = net::TcpListener::from(socket);
        Ok(Self { address: socket.local_addr()?, socket, is_tls })
    }

    pub(crate) fn url(&self) -> String {
        format!("{}://{}", if self.is_tls { "https" } else { "http" }, self.address)
    }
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
    address: SocketAddr,
    is_tls: bool,
    slot: Slot,
}

#[derive(Clone)]
struct Inbox {
    sender: mpsc::Sender<Accepted>,
    open: Arc<AtomicUsize>,
}

/// A group of worker threads.
pub(crate) struct Workers {
    threads: Vec<thread::JoinHandle<()>>,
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
        let (stop, stopped) = watch::channel(false);
        let channels = (0..count).map(|_| mpsc::channel(BACKLOG as usize));
        let (inboxes, receivers): (Vec<_>, Vec<_>) =
            channels.map(|(sender, receiver)| (Inbox { sender, open: Arc::default() }, receiver)).unzip();
        let mut threads = Vec::new();
        for (own, receiver) in inboxes.iter().zip(receivers) {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let listeners = std::mem::take(&mut listeners);
            let (make, settings, stopped) = (make.clone(), settings.clone(), stopped.clone());
            let (inboxes, open) = (inboxes.clone(), Arc::clone(&own.open));
            let work = async move || {
                for listener in listeners {
                    spawn_local(accept(listener, inboxes.clone(), settings.limits.max_connections, stopped.clone()));
                }
                drop(inboxes);
                let worker = Worker { handler: make(), settings, is_draining: Cell::new(false), drain: Notify::new() };
                Rc::new(worker).run(receiver, &open).await;
            };
            threads.push(thread::Builder::new().name(name.to_owned()).spawn(move || {
                LocalSet::new().block_on(&runtime, work());
                runtime.shutdown_background();
            })?);
        }
        Ok(Self { threads, stop })
    }

    /// Stops accepting, lets what is in flight finish within the drain timeout, and returns.
    pub(crate) fn drain(self) {
        self.stop.send_replace(true);
        for thread in self.threads {
            if thread.join().is_err() {
                tracing::error!("a worker thread panicked");
            }
        }
    }
}

async fn accept(listener: Listener, inboxes: Vec<Inbox>, max_open: usize, mut stopped: watch::Receiver<bool>) {
    let Listener { socket, is_tls, .. } = listener;
    let hand_over = |stream: net::TcpStream, address| {
        let open = |inbox: &&Inbox| inbox.open.load(Relaxed);
        let is_full = inboxes.iter().map(|inbox| open(&inbox)).sum::<usize>() >= max_open;
        match inboxes.iter().min_by_key(open).filter(|_| !is_full) {
            Some(inbox) => {
                let _ = inbox.sender.try_send(Accepted { stream, address, is_tls, slot: Slot::take(&inbox.open) });
            }
            None if is_tls => {}
            None => drop(spawn_local(turn_away(stream))),
        }
    };
    let Ok(socket) = TcpListener::from_std(socket) else { return };
    loop {
        let accepted = tokio::select! {
            accepted = socket.accept() => accepted,
            _ = stopped.changed() => break,
        };
        match accepted.and_then(|(stream, address)| Ok((stream.into_std()?, address))) {
            Ok((stream, address)) => hand_over(stream, address),
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
    // Closing would reset the connections that the kernel has already queued for us.
    let Ok(socket) = socket.into_std() else { return };
    for (stream, address) in std::iter::from_fn(|| socket.accept().ok()).take(BACKLOG as usize) {
        if stream.set_nonblocking(true).is_ok() {
            hand_over(stream, address);
        }
    }
}

async fn turn_away(stream: net::TcpStream) {
    let Ok(mut stream) = TcpStream::from_std(stream) else { return };
    let answer = async {
        // Closing with the request unread would reset the connection before the answer is seen.
        stream.readable().await?;
        stream.try_read(&mut [0; 4096])?;
        stream.write_all(TOO_MANY).await
    };
    let _ = tokio::time::timeout(Duration::from_millis(100), answer).await;
}

pub(super) struct Worker<H> {
    pub(super) handler: H,
    pub(super) settings: Settings,
    is_draining: Cell<bool>,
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
    async fn run(self: Rc<Self>, mut inbox: mpsc::Receiver<Accepted>, open: &AtomicUsize) {
        while let Some(Accepted { stream, address, is_tls, slot }) = inbox.recv().await {
            let Ok(stream) = TcpStream::from_std(stream) else { continue };
            let address = address.ip().to_canonical();
            let is_trusted = self.settings.trusted.iter().any(|network| network.contains(&address));
            let peer = Peer { address, text: headers::value(address.to_string()), is_tls, is_trusted, _slot: slot };
            spawn_local(connection::serve(Rc::clone(&self), stream, peer));
        }
        self.is_draining.set(true);
        self.drain.notify_waiters();
        let deadline = tokio::time::Instant::now() + self.settings.limits.drain_timeout;
        while open.load(Relaxed) > 0 && tokio::time::Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}
