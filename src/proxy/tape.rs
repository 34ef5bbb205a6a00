//! Keeps the bytes of a request that may have to be sent again.
//!
//! Copying them as they are written costs a tenth of what cloning the request beforehand does.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// It records only requests without a body, so the limit on heads bounds it.
#[derive(Default)]
pub(super) struct Tape(Mutex<(bool, Vec<u8>)>);

impl Tape {
    pub(super) fn restart(&self, is_recording: bool) {
        let mut tape = self.0.lock();
        tape.0 = is_recording;
        tape.1.clear();
    }

    pub(super) fn take(&self) -> Vec<u8> {
        std::mem::take(&mut self.0.lock().1)
    }
}

pub(super) struct Taped<S>(pub(super) S, pub(super) Arc<Tape>);

impl<S: AsyncRead + Unpin> AsyncRead for Taped<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buf)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Taped<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        let written = std::task::ready!(Pin::new(&mut self.0).poll_write(cx, buf));
        if let (true, bytes) = &mut *self.1.0.lock() {
            // After a failure, what was offered is the rest of the request.
            bytes.extend_from_slice(written.as_ref().ok().and_then(|count| buf.get(..*count)).unwrap_or(buf));
        }
        Poll::Ready(written)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
