//! One client connection, from the handshake to its end.

mod early_error;
mod http1;
mod http2;
pub(super) mod parking;

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use super::socket::Socket;
use super::tunnel::Tunnel;
use super::waker::WakeFlag;
use super::watchdog::{self, TimeoutKind, Watchdog, WatchdogAction};
use super::worker::Worker;
use super::{Handler, Peer, Protocol};
use crate::util::limits::warn_throttled;

/// How long an idle connection stays open at shutdown, because its client may be sending a request
/// at that moment. The response to that request tells the client to close.
pub(super) const SHUTDOWN_GRACE: Duration = Duration::from_secs(1);

/// The state that a client connection's protocol driver and its watchdog share.
struct ClientConnection<H> {
    worker: Rc<Worker<H>>,
    peer: Rc<Peer>,
    watchdog: Rc<Watchdog>,
    ending: Cell<Ending>,
    /// The watchdog has ticked since this was last cleared.
    has_ticked: Cell<bool>,
}

/// When the connection is to close.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Ending {
    No,
    /// With the next response.
    Soon,
    /// As soon as no request is in flight.
    Now,
}

/// What to do with the socket once hyper has finished with it.
enum Next {
    Close,
    /// It is closed, but the client may still be sending.
    Linger,
    Park,
    Tunnel(Box<Tunnel>),
}

pub(super) async fn serve<H: Handler>(worker: Rc<Worker<H>>, stream: TcpStream, mut peer: Peer) {
    // The handshake's future is boxed, so that its memory is freed for the rest of the connection.
    let Some((socket, is_http2)) = Box::pin(handshake(&worker, stream, peer.is_tls)).await else {
        return;
    };
    if is_http2 {
        peer.protocol = Protocol::Http2;
    }
    let watchdog = Watchdog::new(socket, !is_http2);
    let client = ClientConnection::new(worker, Rc::new(peer), watchdog, Ending::No);
    client.run().await;
}

/// Does the TLS handshake, if any. Returns the socket, and whether the client uses HTTP/2.
async fn handshake<H>(
    worker: &Worker<H>,
    stream: TcpStream,
    is_tls: bool,
) -> Option<(Socket, bool)> {
    let handshaking = async {
        if is_tls && let Some(acceptor) = &worker.settings.tls {
            let stream = Box::pin(acceptor.accept(stream)).await.ok()?;
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            return Some((Socket::new(stream), is_http2));
        }
        let socket = Socket::new(stream);
        let start = poll_fn(|cx| socket.poll_peek(cx));
        // Clients that know of HTTP/2 beforehand, as balancers do, open with `PRI * HTTP/2.0`.
        let is_http2 = start.await.ok()?.starts_with(b"PRI ");
        Some((socket, is_http2))
    };
    timeout(worker.settings.limits.header_timeout, handshaking)
        .await
        .ok()?
}

impl<H: Handler> ClientConnection<H> {
    fn new(worker: Rc<Worker<H>>, peer: Rc<Peer>, watchdog: Watchdog, ending: Ending) -> Self {
        Self {
            worker,
            peer,
            watchdog: Rc::new(watchdog),
            ending: Cell::new(ending),
            has_ticked: Cell::new(false),
        }
    }

    async fn run(self) {
        let socket = &self.watchdog.socket;
        match self.supervise().await {
            Ok(Next::Tunnel(tunnel)) => Box::pin(tunnel.run(socket.clone())).await,
            Ok(Next::Park) => self.worker.parked.park(socket, &self.peer),
            Ok(Next::Linger) => Box::pin(early_error::linger(socket)).await,
            Ok(Next::Close) | Err(TimeoutKind::Inactive) => {}
            Err(TimeoutKind::SlowHead) => Box::pin(early_error::slow_head(socket)).await,
            Err(TimeoutKind::SlowReader) => {
                warn_throttled!("cut off a client that read nothing for --send-timeout")
            }
        }
    }

    /// Runs the connection until it ends or times out. The watchdog has a waker of its own, so that
    /// its timers are not polled for each request.
    async fn supervise(&self) -> Result<Next, TimeoutKind> {
        let mut serving = pin!(self.serve_http());
        let wake_flag = Arc::new(WakeFlag::new_set());
        let waker = Waker::from(Arc::clone(&wake_flag));
        let mut watching = pin!(self.watch());
        poll_fn(|cx| {
            if wake_flag.is_woken() {
                wake_flag.clear();
                if let Poll::Ready(reason) =
                    watching.as_mut().poll(&mut Context::from_waker(&waker))
                {
                    return Poll::Ready(Err(reason));
                }
                wake_flag.arm(cx.waker());
            }
            serving.as_mut().poll(cx).map(Ok)
        })
        .await
    }

    /// Asks the connection to close when it is idle or at shutdown. Returns when it has timed out.
    async fn watch(&self) -> TimeoutKind {
        let limits = &self.worker.settings.limits;
        let period = watchdog::period(limits);
        let mut tick = pin!(tokio::time::sleep(period));
        let mut draining = pin!(self.worker.draining().fuse());
        loop {
            tokio::select! {
                () = &mut draining => {
                    self.ending.update(|ending| ending.max(Ending::Soon));
                    tick.as_mut().reset(Instant::now() + SHUTDOWN_GRACE.min(period));
                }
                () = &mut tick => {
                    tick.as_mut().reset(Instant::now() + period);
                    self.has_ticked.set(true);
                    // An upload that goes on after its response has deadlines of its own.
                    if self.peer.uploads.any() && self.watchdog.is_between_requests() {
                        self.watchdog.note_activity();
                    }
                    match self.watchdog.tick(limits) {
                        WatchdogAction::TimedOut(reason) => return reason,
                        WatchdogAction::Continue if self.ending.get() == Ending::No => {}
                        WatchdogAction::Continue | WatchdogAction::Idle => {
                            self.ending.set(Ending::Now);
                        }
                    }
                }
            }
        }
    }

    async fn serve_http(&self) -> Next {
        let ended = if self.watchdog.is_http1 {
            http1::serve(self).await
        } else {
            Box::pin(http2::serve(self)).await
        };
        let mut next = Next::Close;
        match ended {
            Ok(closing @ (Next::Close | Next::Linger)) => next = closing,
            Ok(next) => return next,
            Err(error) if error.is_parse_too_large() => {
                warn_throttled!("refused a request past --max-header-bytes or --max-header-lines");
                Box::pin(early_error::large_head(&self.watchdog.socket)).await;
            }
            Err(error) if http2::is_flood(&error) => {
                warn_throttled!("cut off an HTTP/2 client past --max-resets")
            }
            Err(error) => tracing::debug!(%error, "a client connection broke"),
        }
        let _ = poll_fn(|cx| self.watchdog.socket.poll_close(cx)).await;
        next
    }
}
