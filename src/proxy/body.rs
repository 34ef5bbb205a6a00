//! The bodies that go out: to the app, and back to the client.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::Stream;
use http_body_util::BodyExt;
use hyper::body::{Frame, Incoming, SizeHint};
use tokio::time::Instant;

use super::Fault;
use super::relay::Relay;
use super::tunnel::Tunnel;

/// How much of a streamed request body [`Outgoing::copied`] keeps.
const MAX_COPY: usize = 64 << 10;

pub(crate) type Polled = Poll<Option<Result<Frame<Bytes>, Fault>>>;

/// A response body.
pub(crate) enum Body {
    Whole(Bytes),
    Relayed(Relay),
    Made(Pin<Box<dyn Stream<Item = Result<Bytes, Fault>>>>),
    /// So many bytes that never come, since they are to be sent past hyper.
    Withheld(u64),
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
            Self::Made(stream) => stream.as_mut().poll_next(cx).map_ok(Frame::data),
            Self::Withheld(_) => Poll::Pending,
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
            Self::Made(_) => SizeHint::new(),
            Self::Withheld(length) => SizeHint::with_exact(*length),
            Self::Tunnel(_) => SizeHint::with_exact(0),
        }
    }
}

fn take_whole(bytes: &mut Bytes) -> Polled {
    Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))))
}

/// A request body on its way to the app.
pub(crate) enum Outgoing {
    Whole(Bytes),
    /// What has been read and not yet passed on, and the rest.
    Streamed(Bytes, Incoming, Rc<Upload>),
}

/// How far a streamed request body has come.
pub(crate) struct Upload {
    last_moved: Cell<Instant>,
    /// How long the client may send nothing.
    timeout: Duration,
    pub(super) stage: Cell<Stage>,
    copy: RefCell<Option<Vec<u8>>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Flowing,
    AwaitingClient,
    Broken,
    Done,
}

impl Outgoing {
    /// A body of which `start` has been read already.
    pub(crate) fn streamed(start: Bytes, rest: Incoming, timeout: Duration) -> Self {
        if hyper::body::Body::is_end_stream(&rest) {
            return Self::Whole(start);
        }
        let upload = Upload {
            last_moved: Cell::new(Instant::now()),
            timeout,
            stage: Cell::new(Stage::Flowing),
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
        upload.note(&[], true);
        *self = Self::Whole(Bytes::new());
        Ok(())
    }

    /// The body if it is whole. A streamed one starts to keep a copy, for [`Upload::take_copy`].
    pub(crate) fn copied(&self) -> Result<Bytes, Rc<Upload>> {
        match self {
            Self::Whole(bytes) => Ok(bytes.clone()),
            Self::Streamed(.., upload) => {
                upload.copy.replace(Some(Vec::new()));
                Err(Rc::clone(upload))
            }
        }
    }
}

impl Upload {
    /// The whole body, if it has passed and was small enough to keep.
    pub(crate) fn take_copy(&self) -> Option<Vec<u8>> {
        self.copy.take().filter(|_| self.stage.get() == Stage::Done)
    }

    /// When whichever side has the turn has been silent for too long.
    pub(super) fn deadline(&self, began: Instant, for_app: Duration) -> Instant {
        self.last_moved.get().max(began)
            + if self.stage.get() == Stage::AwaitingClient {
                self.timeout
            } else {
                for_app
            }
    }

    fn note(&self, data: &[u8], is_last: bool) {
        self.last_moved.set(Instant::now());
        self.stage
            .set(if is_last { Stage::Done } else { Stage::Flowing });
        let mut copy = self.copy.borrow_mut();
        match copy.as_mut() {
            Some(kept) if kept.len() + data.len() <= MAX_COPY => kept.extend_from_slice(data),
            _ => *copy = None,
        }
    }
}

impl hyper::body::Body for Outgoing {
    type Data = Bytes;
    type Error = Fault;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let (piece, rest, upload) = match self.get_mut() {
            Self::Whole(bytes) => return take_whole(bytes),
            Self::Streamed(piece, rest, upload) => (piece, rest, upload),
        };
        if upload.stage.get() == Stage::Done {
            return Poll::Ready(None);
        }
        loop {
            // The last declared byte completes the request for the app. In HTTP/2 only the end of
            // the stream does, and a reset or more data may come instead.
            let awaits_end = rest.size_hint().exact() == Some(0) && !rest.is_end_stream();
            if !piece.is_empty() && !awaits_end {
                upload.note(piece, rest.is_end_stream());
                return take_whole(piece);
            }
            if upload.stage.replace(Stage::AwaitingClient) != Stage::AwaitingClient {
                upload.last_moved.set(Instant::now());
            }
            let frame = ready!(Pin::new(&mut *rest).poll_frame(cx));
            match frame.map(|frame| frame.map(Frame::into_data)) {
                Some(Ok(Ok(data))) if data.is_empty() => {}
                Some(Ok(Ok(data))) if piece.is_empty() => *piece = data,
                Some(Ok(Ok(_)) | Err(_)) => {
                    upload.stage.set(Stage::Broken);
                    return Poll::Ready(Some(Err(Fault::Upload)));
                }
                // Trailers are dropped: some apps merge them into the headers, past our checks.
                Some(Ok(Err(_))) | None => {
                    upload.note(piece, true);
                    return take_whole(piece);
                }
            }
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
