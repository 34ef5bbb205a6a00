//! One HTTP/1.1 connection to an app.
//!
//! hyper's connection is driven by whichever request is using it rather than by a task of its
//! own, which saves two task switches each way.

mod io;

use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use http::{Request, Response};
use hyper::body::{Body as _, Incoming};
use hyper::client::conn::{TrySendError, http1};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep};

use self::io::AppIo;
use super::Fault;
use super::body::{Outgoing, Polled, Stage, Upload};
use super::socket::Socket;
use super::waker::Bell;
use crate::util::limits::files::{Files, Purpose};
use crate::util::upstream::{Server, Upstream};

pub(crate) struct Link {
    sender: http1::SendRequest<Outgoing>,
    /// Gone once the connection has ended.
    driver: Option<http1::Connection<TokioIo<AppIo>, Outgoing>>,
    pub(super) socket: Socket,
    /// Set no later than the deadline of the moment, and moved only when it is reached.
    timer: Pin<Box<Sleep>>,
    is_timer_polled: bool,
    bell: Arc<Bell>,
    /// Rings the bell.
    waker: Waker,
    pub(super) usable_until: Instant,
    /// The last request had no body, so all of it was sent before its answer came.
    pub(super) was_bare: bool,
    /// The last request's body, if it is streamed.
    upload: Option<Rc<Upload>>,
    /// When the socket was first seen to have taken `writes` writes.
    last_write: Instant,
    writes: u64,
    http: Rc<http1::Builder>,
}

/// How far a request has been written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Writing {
    Going,
    Done,
    Cut,
}

/// How much of a request the kernel may take before the app has room for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Buffering {
    /// Several megabytes.
    Usual,
    /// For a request that is to be reported as delivered once it is written.
    Little,
}

/// A failed exchange. It gives the request back if no byte of it was written.
pub(super) struct Broken {
    pub(super) fault: Fault,
    pub(super) unsent: Option<Box<Request<Outgoing>>>,
}

impl Link {
    pub(super) async fn open(
        upstream: &Upstream,
        server: &Server,
        http: &Rc<http1::Builder>,
        buffering: Buffering,
    ) -> Result<Box<Self>, Fault> {
        let file = Files::take(1, Purpose::App).ok_or(Fault::Exhausted)?;
        let opening = async {
            let addresses = tokio::net::lookup_host((server.host.as_str(), server.port)).await;
            let addresses: Vec<_> = addresses
                .map_err(|error| Fault::of(&error, Fault::Dns))?
                .collect();
            let stream = TcpStream::connect(addresses.as_slice())
                .await
                .map_err(|error| Fault::of(&error, Fault::Refused))?;
            stream.set_nodelay(true).map_err(|_| Fault::Terminated)?;
            if buffering == Buffering::Little {
                limit_unsent(&stream);
            }
            if !server.is_tls {
                return Self::over(Socket::new(stream).holding(file), http).await;
            }
            let name = ServerName::try_from(server.host.clone()).map_err(|_| Fault::Dns)?;
            let connector =
                tokio_rustls::TlsConnector::from(upstream.tls.clone().ok_or(Fault::Tls)?);
            let stream = connector.connect(name, stream).await.map_err(|error| {
                match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                    Some(rustls::Error::InvalidCertificate(_)) => Fault::Certificate,
                    _ => Fault::Tls,
                }
            })?;
            Self::over(Socket::new(stream).holding(file), http).await
        };
        tokio::time::timeout(upstream.connect_timeout, opening)
            .await
            .map_err(|_| Fault::ConnectTimeout)?
    }

    pub(super) async fn over(
        socket: Socket,
        http: &Rc<http1::Builder>,
    ) -> Result<Box<Self>, Fault> {
        let (sender, driver) = http
            .handshake(TokioIo::new(AppIo::new(socket.clone())))
            .await
            .map_err(|_| Fault::Terminated)?;
        let (bell, now) = (Arc::new(Bell::rung()), Instant::now());
        Ok(Box::new(Self {
            sender,
            driver: Some(driver),
            socket,
            timer: Box::pin(tokio::time::sleep_until(now)),
            is_timer_polled: false,
            waker: Arc::clone(&bell).into(),
            bell,
            usable_until: now,
            was_bare: false,
            upload: None,
            last_write: now,
            writes: 0,
            http: Rc::clone(http),
        }))
    }

    /// Puts hyper away. What it has read and not handed on is the socket's to give again.
    pub(super) fn dissolve(self) -> (Socket, Rc<http1::Builder>) {
        self.driver
            .into_iter()
            .for_each(|driver| self.socket.unread(&driver.into_parts().read_buf));
        (self.socket, self.http)
    }

    /// Lets the connection read and write what it can. All that it waits for rings the bell.
    fn drive(&mut self) {
        if !self.bell.has_rung() {
            return self.bell.mute();
        }
        self.bell.attend();

        let mut own = Context::from_waker(&self.waker);
        if let Some(ended) = self
            .driver
            .take_if(|driver| Pin::new(driver).poll(&mut own).is_ready())
        {
            self.socket.unread(&ended.into_parts().read_buf);
        }
    }

    /// Drives the connection, then polls `step` for something that only driving can bring about.
    /// Gives nothing once `deadline` has passed, which is told when the app last took a write.
    pub(super) fn pump<T>(
        &mut self,
        cx: &Context<'_>,
        step: impl FnOnce(&mut Context<'_>) -> Poll<T>,
        deadline: impl FnOnce(Instant) -> Instant,
    ) -> Poll<Option<T>> {
        self.drive();
        if let Poll::Ready(value) = step(&mut Context::from_waker(Waker::noop())) {
            return Poll::Ready(Some(value));
        }
        let deadline = deadline(self.last_write());
        if self.has_passed(deadline) {
            return Poll::Ready(None);
        }
        self.bell.wait(cx.waker());
        Poll::Pending
    }

    fn last_write(&mut self) -> Instant {
        if self.writes != self.socket.writes() {
            self.writes = self.socket.writes();
            self.last_write = Instant::now();
        }
        self.last_write
    }

    fn stage(&self) -> Stage {
        self.upload
            .as_ref()
            .map_or(Stage::Done, |upload| upload.stage.get())
    }

    pub(super) fn writing(&self) -> Writing {
        if self.stage() == Stage::Done && self.socket.has_sent_all() {
            return Writing::Done;
        }
        if !self.is_open() || self.socket.send_error().is_some() {
            return Writing::Cut;
        }
        Writing::Going
    }

    /// Drives the connection until the request is written, or either side has been silent for too long.
    pub(super) fn poll_written(&mut self, cx: &Context<'_>, timeout: Duration) -> Poll<Writing> {
        self.drive();
        // The next round would send the last piece without ringing the bell.
        self.socket.send();
        let writing = self.writing();
        if writing != Writing::Going {
            return Poll::Ready(writing);
        }
        let last_write = self.last_write();
        if self.has_passed(deadline(self.upload.as_deref(), last_write, timeout)) {
            return Poll::Ready(Writing::Cut);
        }
        self.bell.wait(cx.waker());
        Poll::Pending
    }

    fn has_passed(&mut self, deadline: Instant) -> bool {
        let is_set = self.is_timer_polled && self.timer.deadline() <= deadline;
        match (is_set, self.timer.is_elapsed()) {
            (true, false) => false,
            (true, true) if self.timer.deadline() == deadline => true,
            _ => {
                self.is_timer_polled = true;
                self.timer.as_mut().reset(deadline);
                pin!(unconstrained(self.timer.as_mut()))
                    .poll(&mut Context::from_waker(&self.waker))
                    .is_ready()
            }
        }
    }

    /// Takes a piece of the answer's body if one is waiting.
    pub(super) fn take_frame(&mut self, body: &mut Incoming) -> Polled {
        self.bell.mute();
        let had_rung = self.bell.has_rung();
        let polled = Pin::new(&mut *body).poll_frame(&mut Context::from_waker(Waker::noop()));
        // Taking the last piece asks for more, of a connection that has long been between requests.
        if !had_rung && body.is_end_stream() && self.sender.is_ready() {
            self.bell.attend();
        }
        polled.map_err(|_| Fault::Incomplete)
    }

    /// Drives the connection until it is between requests, or has ended.
    pub(super) fn poll_done(&mut self, cx: &Context<'_>) -> Poll<()> {
        if self.is_free() || !self.is_open() {
            return Poll::Ready(());
        }
        self.bell.wait(cx.waker());
        Poll::Pending
    }

    pub(super) fn is_open(&self) -> bool {
        self.driver.is_some()
    }

    /// Whether the connection is open and between requests.
    pub(super) fn is_free(&mut self) -> bool {
        self.drive();
        self.is_open() && self.sender.is_ready() && self.socket.is_flushed()
    }

    /// Sends a request and waits for the head of the answer, for `patience` after the last byte.
    pub(super) async fn exchange(
        &mut self,
        request: Box<Request<Outgoing>>,
        now: Instant,
        timeout: Duration,
    ) -> Result<Response<Incoming>, Broken> {
        self.was_bare = request.body().is_end_stream();
        let upload = request.body().upload();
        self.upload.clone_from(&upload);
        // The head is about to be written, and counting it now saves a look at the clock.
        (self.last_write, self.writes) = (now, self.socket.writes() + 1);
        self.socket
            .announce_head(request.extensions().get().cloned());
        self.socket.expect_head();
        // Nothing would wake the task if tokio made this give way to others.
        let mut answer = pin!(unconstrained(self.sender.try_send_request(*request)));
        let deadline = |last_write| deadline(upload.as_deref(), last_write, timeout);
        match std::future::poll_fn(|cx| self.pump(cx, |own| answer.as_mut().poll(own), deadline))
            .await
        {
            Some(Ok(mut answer)) => {
                if let Some(spelling) = self.socket.spelling() {
                    answer.extensions_mut().insert(spelling);
                }
                Ok(answer)
            }
            Some(Err(failed)) => Err(Broken::of(failed, self.stage())),
            None => {
                let fault = match self.stage() {
                    Stage::Broken => Fault::Upload,
                    Stage::AwaitingClient => Fault::SlowUpload,
                    Stage::Flowing | Stage::Done => Fault::ResponseTimeout,
                };
                Err(Broken {
                    fault,
                    unsent: None,
                })
            }
        }
    }
}

/// When whichever side has the turn to move a request on has been silent for too long.
fn deadline(upload: Option<&Upload>, last_write: Instant, timeout: Duration) -> Instant {
    upload.map_or(last_write + timeout, |upload| {
        upload.deadline(last_write, timeout)
    })
}

#[cfg(target_os = "linux")]
fn limit_unsent(stream: &TcpStream) {
    const MAX_UNSENT: u32 = 16 << 10;
    let _ = socket2::SockRef::from(stream).set_tcp_notsent_lowat(MAX_UNSENT);
}

#[cfg(not(target_os = "linux"))]
fn limit_unsent(_: &TcpStream) {}

impl Broken {
    #[cold]
    fn of(mut failed: TrySendError<Request<Outgoing>>, upload: Stage) -> Self {
        let unsent = failed.take_message().map(Box::new);
        let fault = match failed.into_error() {
            _ if upload == Stage::Broken => Fault::Upload,
            error if error.is_parse_too_large() => Fault::HeadTooLarge,
            error if error.is_parse() => Fault::Protocol,
            _ => Fault::Terminated,
        };
        Self { fault, unsent }
    }
}
