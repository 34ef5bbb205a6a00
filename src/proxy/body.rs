//! The bodies that go out: to the app, and back to the client.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::Stream;
use http::HeaderMap;
use http_body_util::BodyExt;
use hyper::body::{Frame, Incoming, SizeHint};
use tokio::time::Instant;

use super::Fault;
use super::relay::Relay;
use super::tunnel::Tunnel;
use crate::inspect::outline::Outline;

pub(crate) type Polled = Poll<Option<Result<Frame<Bytes>, Fault>>>;

/// A response body.
pub(crate) enum Body {
    Whole(Bytes),
    Relayed(Relay),
    Generated(Pin<Box<dyn Stream<Item = Result<Bytes, Fault>>>>),
    /// A length without data: hyper writes only the head, and the body is spliced afterwards.
    Spliced(u64),
    /// No body: the connection becomes a WebSocket.
    Tunnel(Box<Tunnel>),
}

impl Default for Body {
    fn default() -> Self {
        Self::Whole(Bytes::new())
    }
}

impl<T: Into<Bytes>> From<T> for Body {
    fn from(bytes: T) -> Self {
        Self::Whole(bytes.into())
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = Fault;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        match self.get_mut() {
            Self::Whole(bytes) => take_whole(bytes),
            Self::Relayed(relay) => relay.poll_frame(cx),
            Self::Generated(stream) => stream.as_mut().poll_next(cx).map_ok(Frame::data),
            Self::Spliced(_) => Poll::Pending,
            Self::Tunnel(_) => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().exact() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Relayed(relay) => relay.size_hint(),
            Self::Generated(_) => SizeHint::new(),
            Self::Spliced(length) => SizeHint::with_exact(*length),
            Self::Tunnel(_) => SizeHint::with_exact(0),
        }
    }
}

fn take_whole(bytes: &mut Bytes) -> Polled {
    if bytes.is_empty() {
        return Poll::Ready(None);
    }
    let data = std::mem::take(bytes);
    Poll::Ready(Some(Ok(Frame::data(data))))
}

/// A request body on its way to the app.
pub(crate) enum Outgoing {
    Whole(Bytes),
    /// What has been read and not yet passed on, and the rest.
    Streamed(Bytes, Incoming, Rc<Upload>),
}

/// The progress of a streamed request body.
pub(crate) struct Upload {
    last_progress: Cell<Instant>,
    /// How long the client may send nothing.
    timeout: Duration,
    pub(super) state: Cell<UploadState>,
    copy: RefCell<Option<Outline>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum UploadState {
    Flowing,
    AwaitingClient,
    Failed,
    Done,
}

impl Outgoing {
    /// A body of which `start` has been read already.
    pub(crate) fn streamed(start: Bytes, rest: Incoming, timeout: Duration) -> Self {
        if hyper::body::Body::is_end_stream(&rest) {
            return Self::Whole(start);
        }
        let upload = Upload {
            last_progress: Cell::new(Instant::now()),
            timeout,
            state: Cell::new(UploadState::Flowing),
            copy: RefCell::new(None),
        };
        Self::Streamed(start, rest, Rc::new(upload))
    }

    pub(super) fn upload(&self) -> Option<Rc<Upload>> {
        match self {
            Self::Whole(_) => None,
            Self::Streamed(.., upload) => Some(Rc::clone(upload)),
        }
    }

    /// Waits for the end of an HTTP/2 stream that declares an empty body. Its head alone would be a
    /// whole request to the app, although the stream may yet be reset.
    pub(super) async fn await_empty(&mut self) -> Result<(), Fault> {
        let Self::Streamed(_, rest, upload) = self else {
            return Ok(());
        };
        let end = async {
            while let Some(frame) = rest.frame().await {
                frame.map_err(|_| Fault::Upload)?;
            }
            Ok(())
        };
        tokio::time::timeout(upload.timeout, end)
            .await
            .unwrap_or(Err(Fault::SlowUpload))?;
        upload.record_progress(&[], true);
        *self = Self::Whole(Bytes::new());
        Ok(())
    }

    /// Keeps the body for later. Of a streamed body, an outline is made as it is sent.
    pub(crate) fn keep_copy(&self, headers: &HeaderMap) -> BodyCopy {
        match self {
            Self::Whole(bytes) => BodyCopy::Whole(bytes.clone()),
            Self::Streamed(.., upload) => {
                upload.copy.replace(Some(Outline::new(headers)));
                BodyCopy::Streamed(Rc::clone(upload))
            }
        }
    }
}

/// A request body that [`Outgoing::keep_copy`] keeps.
pub(crate) enum BodyCopy {
    Whole(Bytes),
    Streamed(Rc<Upload>),
}

impl BodyCopy {
    /// `None` for a streamed body that is unfinished, or was too large to keep.
    pub(crate) fn into_bytes(self) -> Option<Bytes> {
        match self {
            Self::Whole(bytes) => Some(bytes),
            Self::Streamed(upload) => {
                let copy = upload.copy.take()?;
                if upload.state.get() != UploadState::Done {
                    return None;
                }
                Some(Bytes::from(copy.finish()))
            }
        }
    }
}

impl Upload {
    /// When the upload times out. The timeout is that of the side being waited for.
    pub(super) fn deadline(&self, began: Instant, app_timeout: Duration) -> Instant {
        let timeout = if self.state.get() == UploadState::AwaitingClient {
            self.timeout
        } else {
            app_timeout
        };
        self.last_progress.get().max(began) + timeout
    }

    fn fail(&self) -> Polled {
        self.state.set(UploadState::Failed);
        Poll::Ready(Some(Err(Fault::Upload)))
    }

    fn record_progress(&self, data: &[u8], is_last: bool) {
        self.last_progress.set(Instant::now());
        self.state.set(if is_last {
            UploadState::Done
        } else {
            UploadState::Flowing
        });
        let mut copy = self.copy.borrow_mut();
        *copy = copy.take().and_then(|outline| outline.add(data));
    }
}

impl hyper::body::Body for Outgoing {
    type Data = Bytes;
    type Error = Fault;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let (chunk, rest, upload) = match self.get_mut() {
            Self::Whole(bytes) => return take_whole(bytes),
            Self::Streamed(chunk, rest, upload) => (chunk, rest, upload),
        };
        if upload.state.get() == UploadState::Done {
            return Poll::Ready(None);
        }
        loop {
            // The last declared byte completes the request for the app. In HTTP/2 only the end of
            // the stream does, and a reset or more data may come instead.
            let awaits_end = rest.size_hint().exact() == Some(0) && !rest.is_end_stream();
            if !chunk.is_empty() && !awaits_end {
                upload.record_progress(chunk, rest.is_end_stream());
                return take_whole(chunk);
            }
            if upload.state.get() != UploadState::AwaitingClient {
                upload.state.set(UploadState::AwaitingClient);
                upload.last_progress.set(Instant::now());
            }
            let data = match ready!(Pin::new(&mut *rest).poll_frame(cx)) {
                // Trailers are dropped: some apps merge them into the headers, past our checks.
                Some(Ok(frame)) => frame.into_data().ok(),
                Some(Err(_)) => return upload.fail(),
                None => None,
            };
            let Some(data) = data else {
                upload.record_progress(chunk, true);
                return take_whole(chunk);
            };
            if data.is_empty() {
                continue;
            }
            if !chunk.is_empty() {
                // The client has sent more than it declared.
                return upload.fail();
            }
            *chunk = data;
        }
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().exact() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Streamed(start, rest, _) => match rest.size_hint().exact() {
                Some(length) => SizeHint::with_exact(length + start.len() as u64),
                None => SizeHint::new(),
            },
        }
    }
}
