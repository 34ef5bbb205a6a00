//! Idle HTTP/1 connections, kept as no more than their sockets.
//!
//! A parked connection has no task, timer, buffer or parser. One task on each worker watches them
//! all, and starts one anew when bytes come or when it is to end.

use std::cell::RefCell;
use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::io::{AsyncRead, ReadBuf};
use tokio::sync::Notify;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};

use super::{ClientConnection, Ending};
use crate::proxy::socket::{READ_AHEAD, Socket, Transport};
use crate::proxy::watchdog::{self, Watchdog};
use crate::proxy::worker::Worker;
use crate::proxy::{Handler, Peer};

/// A worker's parked connections. `--max-connections` bounds their number.
#[derive(Default)]
pub(in crate::proxy) struct ParkedConnections {
    parked: RefCell<FuturesUnordered<Parked>>,
    has_arrivals: Notify,
}

struct Parked {
    io: Option<Box<dyn Transport>>,
    peer: Rc<Peer>,
    since: Instant,
    ending: Ending,
    waker: Waker,
}

impl ParkedConnections {
    pub(super) fn park(&self, socket: &Socket, peer: &Rc<Peer>) {
        let parked = Parked {
            io: Some(socket.take_transport()),
            peer: Rc::clone(peer),
            since: Instant::now(),
            ending: Ending::No,
            waker: Waker::noop().clone(),
        };
        self.parked.borrow().push(parked);
        self.has_arrivals.notify_one();
    }

    fn end(&self, ending: Ending, is_due: impl Fn(&Parked) -> bool) {
        for parked in self
            .parked
            .borrow_mut()
            .iter_mut()
            .filter(|parked| is_due(parked))
        {
            parked.ending = ending;
            parked.waker.wake_by_ref();
        }
    }
}

impl Future for Parked {
    /// `None` if the connection has failed.
    type Output = Option<(Socket, Rc<Peer>, Ending)>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.waker.clone_from(cx.waker());
        let mut space = [MaybeUninit::uninit(); READ_AHEAD];
        let mut start = ReadBuf::uninit(&mut space);
        if let (Ending::No, Some(io)) = (self.ending, &mut self.io)
            && ready!(Pin::new(io).poll_read(cx, &mut start)).is_err()
        {
            return Poll::Ready(None);
        }
        let Some(io) = self.io.take() else {
            return Poll::Ready(None);
        };
        let socket = Socket::boxed(io);
        socket.unread(start.filled());
        Poll::Ready(Some((socket, Rc::clone(&self.peer), self.ending)))
    }
}

/// Resumes parked connections that become readable or are due to close. Runs for as long as the
/// worker does.
pub(in crate::proxy) async fn watch<H: Handler>(worker: Rc<Worker<H>>) {
    let connections = &worker.parked;
    let limits = &worker.settings.limits;
    let mut tick = pin!(sleep(watchdog::period(limits)));
    let mut draining = pin!(worker.draining().fuse());
    loop {
        tokio::select! {
            biased;
            () = &mut draining => connections.end(Ending::Soon, |_| true),
            () = &mut tick => {
                let now = Instant::now();
                tick.as_mut().reset(now + watchdog::period(limits));
                connections.end(Ending::Now, |parked| parked.since + limits.idle_timeout <= now);
            }
            Some(woken) = poll_fn(|cx| connections.parked.borrow_mut().poll_next_unpin(cx)) => {
                let Some((socket, peer, ending)) = woken else { continue };
                let watchdog = Watchdog::resumed(socket);
                let client = ClientConnection::new(Rc::clone(&worker), peer, watchdog, ending);
                spawn_local(client.run());
            }
            () = connections.has_arrivals.notified() => {}
        }
    }
}
