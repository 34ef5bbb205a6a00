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
use super::waker::Bell;
use super::watchdog::{self, Progress, Stall, Verdict};
use super::worker::Worker;
use super::{Handler, Peer, Protocol};
use crate::util::limits::warn_seldom;

/// At shutdown a client may be sending a request just as its idle connection would be closed, so
/// it gets this long to. The answer to that request tells it to close.
pub(super) const LAST_CALL: Duration = Duration::from_secs(1);

/// What a connection's parts share.
struct Client<H> {
    worker: Rc<Worker<H>>,
    peer: Rc<Peer>,
    progress: Rc<Progress>,
    ending: Cell<Ending>,
    /// The watchdog has looked since this was last cleared.
    has_ticked: Cell<bool>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Ending {
    No,
    /// With the next answer.
    Soon,
    /// As soon as no request is in flight.
    Now,
}

/// What becomes of a connection that no longer speaks HTTP.
enum Next {
    Close,
    /// It is closed, but the client may still be sending.
    Linger,
    Park,
    Tunnel(Box<Tunnel>),
}

pub(super) async fn serve<H: Handler>(worker: Rc<Worker<H>>, stream: TcpStream, mut peer: Peer) {
    // The stages are boxed, so that a connection keeps none of their memory.
    let Some((socket, is_http2)) = Box::pin(open(&worker, stream, peer.is_tls)).await else {
        return;
    };
    if is_http2 {
        peer.protocol = Protocol::Http2;
    }
    Client::new(
        worker,
        Rc::new(peer),
        Progress::new(socket, !is_http2),
        Ending::No,
    )
    .run()
    .await;
}

/// Gives the socket, and whether the client speaks HTTP/2 on it.
async fn open<H>(worker: &Worker<H>, stream: TcpStream, is_tls: bool) -> Option<(Socket, bool)> {
    let opening = async {
        if let Some(acceptor) = worker.settings.tls.as_ref().filter(|_| is_tls) {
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
    timeout(worker.settings.limits.header_timeout, opening)
        .await
        .ok()?
}

impl<H: Handler> Client<H> {
    fn new(worker: Rc<Worker<H>>, peer: Rc<Peer>, progress: Progress, ending: Ending) -> Self {
        Self {
            worker,
            peer,
            progress: Rc::new(progress),
            ending: Cell::new(ending),
            has_ticked: Cell::new(false),
        }
    }

    async fn run(self) {
        let socket = &self.progress.socket;
        match self.supervise().await {
            Ok(Next::Tunnel(tunnel)) => Box::pin(tunnel.run(socket.clone())).await,
            Ok(Next::Park) => self.worker.lot.park(socket, &self.peer),
            Ok(Next::Linger) => Box::pin(early_error::linger(socket)).await,
            Ok(Next::Close) | Err(Stall::Silence) => {}
            Err(Stall::SlowHead) => Box::pin(early_error::slow_head(socket)).await,
            Err(Stall::SlowReader) => {
                warn_seldom!("cut off a client that read nothing for --send-timeout")
            }
        }
    }

    /// Runs the connection until it ends or stalls. The timers ring a bell of their own, so that
    /// they are not polled for each request.
    async fn supervise(&self) -> Result<Next, Stall> {
        let mut speaking = pin!(self.speak());
        let bell = Arc::new(Bell::rung());
        let waker = Waker::from(Arc::clone(&bell));
        let mut watching = pin!(self.watch());
        poll_fn(|cx| {
            if bell.has_rung() {
                bell.attend();
                if let Poll::Ready(stall) = watching.as_mut().poll(&mut Context::from_waker(&waker))
                {
                    return Poll::Ready(Err(stall));
                }
                bell.wait(cx.waker());
            }
            speaking.as_mut().poll(cx).map(Ok)
        })
        .await
    }

    /// Asks the connection to end when it is idle or at shutdown. Returns when it has stalled.
    async fn watch(&self) -> Stall {
        let limits = &self.worker.settings.limits;
        let period = watchdog::period(limits);
        let mut tick = pin!(tokio::time::sleep(period));
        let mut draining = pin!(self.worker.draining().fuse());
        loop {
            tokio::select! {
                () = &mut draining => {
                    self.ending.update(|ending| ending.max(Ending::Soon));
                    tick.as_mut().reset(Instant::now() + LAST_CALL.min(period));
                }
                () = &mut tick => {
                    tick.as_mut().reset(Instant::now() + period);
                    self.has_ticked.set(true);
                    // An upload that goes on after its answer has deadlines of its own.
                    if self.peer.uploads.any() && self.progress.is_between_requests() {
                        self.progress.note_movement();
                    }
                    match self.progress.tick(limits) {
                        Verdict::Stalled(stall) => return stall,
                        Verdict::Fine if self.ending.get() == Ending::No => {}
                        Verdict::Fine | Verdict::Idle => self.ending.set(Ending::Now),
                    }
                }
            }
        }
    }

    async fn speak(&self) -> Next {
        let ended = if self.progress.is_http1 {
            http1::speak(self).await
        } else {
            Box::pin(http2::speak(self)).await
        };
        let mut next = Next::Close;
        match ended {
            Ok(closing @ (Next::Close | Next::Linger)) => next = closing,
            Ok(next) => return next,
            Err(error) if error.is_parse_too_large() => {
                warn_seldom!("refused a request past --max-header-bytes or --max-header-lines");
                Box::pin(early_error::large_head(&self.progress.socket)).await;
            }
            Err(error) if http2::is_flood(&error) => {
                warn_seldom!("cut off an HTTP/2 client past --max-resets")
            }
            Err(error) => tracing::debug!(%error, "a client connection broke"),
        }
        let _ = poll_fn(|cx| self.progress.socket.poll_close(cx)).await;
        next
    }
}
