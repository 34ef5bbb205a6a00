//! One HTTP/1.1 connection to an app.
//!
//! hyper's connection is driven by whichever request is using it rather than by a task of its
//! own, which saves two task switches each way.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep};

use super::Fault;
use super::bell::Bell;
use super::body::{Outgoing, Stage, Upload};
use super::tape::{Tape, Taped};
use super::upstream::{Server, Upstream};

pub(crate) struct Link {
    sender: http1::SendRequest<Outgoing>,
    /// Gone once the connection has ended.
    driver: Option<Pin<Box<dyn Future<Output = hyper::Result<()>>>>>,
    /// Kept across requests: moving a deadline later costs far less than a new timer.
    timer: Pin<Box<Sleep>>,
    bell: Arc<Bell>,
    /// Rings the bell.
    waker: Waker,
    pub(super) tape: Arc<Tape>,
    pub(super) usable_until: Instant,
}

/// A failed exchange. It gives the request back if no byte of it was written.
pub(super) struct Broken {
    pub(super) fault: Fault,
    pub(super) unsent: Option<Box<Request<Outgoing>>>,
}

impl Link {
    pub(super) async fn open(upstream: &Upstream, server: &Server, http: &http1::Builder) -> Result<Self, Fault> {
        let opening = async {
            let addresses = tokio::net::lookup_host((server.host.as_str(), server.port)).await;
            let addresses: Vec<_> = addresses.map_err(|_| Fault::Dns)?.collect();
            let stream = TcpStream::connect(addresses.as_slice()).await.map_err(|_| Fault::Refused)?;
            stream.set_nodelay(true).map_err(|_| Fault::Terminated)?;
            if !server.is_tls {
                return Self::over(stream, http).await;
            }
            let name = ServerName::try_from(server.host.clone()).map_err(|_| Fault::Dns)?;
            let connector = tokio_rustls::TlsConnector::from(upstream.tls.clone().ok_or(Fault::Tls)?);
            let stream = connector.connect(name, stream).await.map_err(|error| {
                match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                    Some(rustls::Error::InvalidCertificate(_)) => Fault::Certificate,
                    _ => Fault::Tls,
                }
            })?;
            Self::over(stream, http).await
        };
        tokio::time::timeout(upstream.connect_timeout, opening).await.map_err(|_| Fault::ConnectTimeout)?
    }

    async fn over(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        http: &http1::Builder,
    ) -> Result<Self, Fault> {
        let (bell, tape) = (Arc::<Bell>::default(), Arc::default());
        let (sender, driver) =
            http.handshake(TokioIo::new(Taped(stream, Arc::clone(&tape)))).await.map_err(|_| Fault::Terminated)?;
        let now = Instant::now();
        Ok(Self {
            sender,
            driver: Some(Box::pin(driver.with_upgrades())),
            timer: Box::pin(tokio::time::sleep_until(now)),
            waker: Arc::clone(&bell).into(),
            bell,
            tape,
            usable_until: now,
        })
    }

    /// Lets the connection read and write what it can.
    fn drive(&mut self) {
        self.bell.attend();
        let mut own = Context::from_waker(&self.waker);
        if self.driver.as_mut().is_some_and(|driver| driver.as_mut().poll(&mut own).is_ready()) {
            self.driver = None;
        }
    }

    /// Drives the connection, then polls `step` for something that only driving or the link's
    /// timer can bring about.
    pub(super) fn pump<T>(
        &mut self,
        cx: &Context<'_>,
        step: impl FnOnce(&mut Context<'_>, Pin<&mut Sleep>) -> Poll<T>,
    ) -> Poll<T> {
        self.drive();
        let polled = step(&mut Context::from_waker(&self.waker), self.timer.as_mut());
        if polled.is_pending() {
            self.bell.wait(cx.waker());
        }
        polled
    }

    /// For looking whether a channel of this link has something, without driving it.
    pub(super) fn context(&self) -> Context<'_> {
        Context::from_waker(&self.waker)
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
        if self.bell.has_rung() || !self.sender.is_ready() {
            self.drive();
        }
        self.is_open() && self.sender.is_ready()
    }

    /// Sends a request and waits for the head of the answer, for `patience` after the last byte.
    pub(super) async fn exchange(
        &mut self,
        request: Request<Outgoing>,
        upload: Option<&Upload>,
        now: Instant,
        patience: Duration,
    ) -> Result<Response<Incoming>, Broken> {
        self.timer.as_mut().reset(now + patience);
        let mut answer = pin!(self.sender.try_send_request(request));
        let client_at_fault =
            || upload.is_some_and(|it| matches!(it.stage.get(), Stage::Broken | Stage::AwaitingClient));
        let mut step = |cx: &mut Context<'_>, mut timer: Pin<&mut Sleep>| {
            if let Poll::Ready(answer) = answer.as_mut().poll(cx) {
                return Poll::Ready(answer.map_err(|mut failed| {
                    let unsent = failed.take_message().map(Box::new);
                    let fault = match failed.into_error() {
                        _ if upload.is_some_and(|it| it.stage.get() == Stage::Broken) => Fault::Upload,
                        error if error.is_parse_too_large() => Fault::HeadTooLarge,
                        error if error.is_parse() => Fault::Protocol,
                        _ => Fault::Terminated,
                    };
                    Broken { fault, unsent }
                }));
            }
            while timer.as_mut().poll(cx).is_ready() {
                let later = upload.map(|upload| upload.last_moved.get() + patience);
                let Some(later) = later.filter(|later| *later > timer.deadline()) else {
                    let fault = if client_at_fault() { Fault::Upload } else { Fault::ResponseTimeout };
                    return Poll::Ready(Err(Broken { fault, unsent: None }));
                };
                timer.as_mut().reset(later);
            }
            Poll::Pending
        };
        std::future::poll_fn(|cx| self.pump(cx, &mut step)).await
    }
}
