//! One HTTP/1.1 connection to an app.
//!
//! hyper's connection is driven by whichever request is using it rather than by a task of its
//! own, which saves two task switches each way.

mod connect;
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
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep};

pub(super) use self::connect::Buffering;
use self::connect::{connect, limit_unsent};
use self::io::AppIo;
use super::Fault;
use super::body::{Outgoing, Polled, Upload, UploadState};
use super::socket::Socket;
use super::waker::WakeFlag;
use crate::util::limits::files::{Files, Purpose};
use crate::util::upstream::{Server, Upstream};

pub(crate) struct UpstreamConnection {
    sender: http1::SendRequest<Outgoing>,
    /// Gone once the connection has ended.
    driver: Option<http1::Connection<TokioIo<AppIo>, Outgoing>>,
    pub(super) socket: Socket,
    /// Set no later than the deadline of the moment, and moved only when it is reached.
    timer: Pin<Box<Sleep>>,
    is_timer_polled: bool,
    wake_flag: Arc<WakeFlag>,
    /// Sets `wake_flag`.
    waker: Waker,
    pub(super) usable_until: Instant,
    /// The last request had no body, so all of it was sent before its response came.
    pub(super) had_no_body: bool,
    /// The last request's body, if it is streamed.
    upload: Option<Rc<Upload>>,
    /// When the socket was first seen to have taken `writes` writes.
    last_write: Instant,
    writes: u64,
    http: Rc<http1::Builder>,
}

/// How far a request has been written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WriteProgress {
    InProgress,
    Done,
    Cut,
}

/// A failed exchange. It gives the request back if no byte of it was written.
pub(super) struct ExchangeError {
    pub(super) fault: Fault,
    pub(super) unsent: Option<Box<Request<Outgoing>>>,
}

impl UpstreamConnection {
    pub(super) async fn open(
        upstream: &Upstream,
        server: &Server,
        http: &Rc<http1::Builder>,
        buffering: Buffering,
    ) -> Result<Box<Self>, Fault> {
        let file = Files::take(1, Purpose::App).ok_or(Fault::Exhausted)?;
        let opening = async {
            let socket = connect(upstream, server, buffering).await?;
            Self::over(socket.holding(file), http).await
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
        let wake_flag = Arc::new(WakeFlag::new_set());
        let now = Instant::now();
        Ok(Box::new(Self {
            sender,
            driver: Some(driver),
            socket,
            timer: Box::pin(tokio::time::sleep_until(now)),
            is_timer_polled: false,
            waker: Arc::clone(&wake_flag).into(),
            wake_flag,
            usable_until: now,
            had_no_body: false,
            upload: None,
            last_write: now,
            writes: 0,
            http: Rc::clone(http),
        }))
    }

    /// From now on, it is as one that was opened with [`Buffering::Minimal`].
    pub(super) fn buffer_minimally(&self) {
        self.socket.with_app_stream(limit_unsent);
    }

    /// Drops hyper's state. Bytes that it has read but not consumed go back to the socket.
    pub(super) fn into_parts(self) -> (Socket, Rc<http1::Builder>) {
        if let Some(driver) = self.driver {
            self.socket.unread(&driver.into_parts().read_buf);
        }
        (self.socket, self.http)
    }

    /// Lets hyper read and write what it can. Whatever it then waits for sets `wake_flag`.
    fn drive(&mut self) {
        if !self.wake_flag.is_woken() {
            return self.wake_flag.disarm();
        }
        self.wake_flag.clear();

        let mut own = Context::from_waker(&self.waker);
        let has_ended = match &mut self.driver {
            Some(driver) => Pin::new(driver).poll(&mut own).is_ready(),
            None => false,
        };
        if has_ended && let Some(ended) = self.driver.take() {
            self.socket.unread(&ended.into_parts().read_buf);
        }
    }

    /// Drives the connection, then polls `step`, which must depend only on that driving. `deadline`
    /// maps the time of the last write to a deadline. Returns `None` once that has passed.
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
        self.wake_flag.arm(cx.waker());
        Poll::Pending
    }

    fn last_write(&mut self) -> Instant {
        if self.writes != self.socket.writes() {
            self.writes = self.socket.writes();
            self.last_write = Instant::now();
        }
        self.last_write
    }

    fn upload_state(&self) -> UploadState {
        self.upload
            .as_ref()
            .map_or(UploadState::Done, |upload| upload.state.get())
    }

    pub(super) fn writing(&self) -> WriteProgress {
        if self.upload_state() == UploadState::Done && self.socket.has_sent_all() {
            return WriteProgress::Done;
        }
        if !self.is_open() || self.socket.send_error().is_some() {
            return WriteProgress::Cut;
        }
        WriteProgress::InProgress
    }

    /// Drives the connection until the request is written, or either side times out.
    pub(super) fn poll_written(
        &mut self,
        cx: &Context<'_>,
        timeout: Duration,
    ) -> Poll<WriteProgress> {
        self.drive();
        // The next batch would send the last bytes without setting `wake_flag`, so send them now.
        self.socket.send();
        let writing = self.writing();
        if writing != WriteProgress::InProgress {
            return Poll::Ready(writing);
        }
        let last_write = self.last_write();
        if self.has_passed(deadline(self.upload.as_deref(), last_write, timeout)) {
            return Poll::Ready(WriteProgress::Cut);
        }
        self.wake_flag.arm(cx.waker());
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

    /// Takes a piece of the response's body if one is waiting.
    pub(super) fn take_frame(&mut self, body: &mut Incoming) -> Polled {
        self.wake_flag.disarm();
        let was_woken = self.wake_flag.is_woken();
        let polled = Pin::new(&mut *body).poll_frame(&mut Context::from_waker(Waker::noop()));
        // Taking the last frame wakes hyper to read more. It is already between requests, so that
        // wake-up is discarded.
        if !was_woken && body.is_end_stream() && self.sender.is_ready() {
            self.wake_flag.clear();
        }
        polled.map_err(|_| Fault::Incomplete)
    }

    /// Drives the connection until it is between requests, or has ended.
    pub(super) fn poll_done(&mut self, cx: &Context<'_>) -> Poll<()> {
        if self.is_free() || !self.is_open() {
            return Poll::Ready(());
        }
        self.wake_flag.arm(cx.waker());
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

    /// Sends a request, and waits for the head of the response until `timeout` after the last
    /// write.
    pub(super) async fn exchange(
        &mut self,
        request: Box<Request<Outgoing>>,
        now: Instant,
        timeout: Duration,
    ) -> Result<Response<Incoming>, ExchangeError> {
        self.had_no_body = request.body().is_end_stream();
        let upload = request.body().upload();
        self.upload.clone_from(&upload);
        // The head is about to be written, and counting it now saves a look at the clock.
        self.last_write = now;
        self.writes = self.socket.writes() + 1;
        self.socket
            .announce_head(request.extensions().get().cloned());
        self.socket.expect_head();
        // Nothing would wake the task if tokio made this give way to others.
        let mut response = pin!(unconstrained(self.sender.try_send_request(*request)));
        let deadline = |last_write| deadline(upload.as_deref(), last_write, timeout);
        let Some(result) =
            std::future::poll_fn(|cx| self.pump(cx, |own| response.as_mut().poll(own), deadline))
                .await
        else {
            let fault = match self.upload_state() {
                UploadState::Failed => Fault::Upload,
                UploadState::AwaitingClient => Fault::SlowUpload,
                UploadState::Flowing | UploadState::Done => Fault::ResponseTimeout,
            };
            return Err(ExchangeError {
                fault,
                unsent: None,
            });
        };
        let mut response =
            result.map_err(|failed| ExchangeError::of(failed, self.upload_state()))?;
        if let Some(header_case) = self.socket.header_case() {
            response.extensions_mut().insert(header_case);
        }
        Ok(response)
    }
}

/// When writing a request times out.
fn deadline(upload: Option<&Upload>, last_write: Instant, timeout: Duration) -> Instant {
    upload.map_or(last_write + timeout, |upload| {
        upload.deadline(last_write, timeout)
    })
}

impl ExchangeError {
    #[cold]
    fn of(mut failed: TrySendError<Request<Outgoing>>, upload: UploadState) -> Self {
        let unsent = failed.take_message().map(Box::new);
        let fault = match failed.into_error() {
            _ if upload == UploadState::Failed => Fault::Upload,
            error if error.is_parse_too_large() => Fault::HeadTooLarge,
            error if error.is_parse() => Fault::Protocol,
            _ => Fault::Terminated,
        };
        Self { fault, unsent }
    }
}
