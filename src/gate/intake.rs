//! Reads a body into memory, within its own limit, a deadline, and one budget for all bodies.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

use super::refusal::Refusal;
use super::visit::Visit;
use crate::inspect::Unreadable;

/// Bodies up to this size may use the last eighth of the budget, so large ones cannot starve them.
const SMALL: usize = 64 << 10;
/// How much of a body that nobody wants is still read, and for how long.
const DISCARD_BYTES: usize = 64 << 20;
const DISCARD_TIME: Duration = Duration::from_secs(10);

/// Bytes that count against the budget for as long as anything refers to them.
struct Budgeted {
    bytes: Vec<u8>,
    in_use: Arc<AtomicUsize>,
}

impl Budgeted {
    /// Gives the total that is now in use.
    fn extend(&mut self, data: &[u8]) -> usize {
        self.bytes.extend_from_slice(data);
        self.in_use.fetch_add(data.len(), Relaxed) + data.len()
    }
}

impl AsRef<[u8]> for Budgeted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Budgeted {
    fn drop(&mut self) {
        self.in_use.fetch_sub(self.bytes.len(), Relaxed);
    }
}

impl Visit<'_> {
    pub(super) fn has_body(&self) -> bool {
        !self.read.is_empty() || self.unread.as_ref().is_some_and(|body| !body.is_end_stream())
    }

    /// The whole body. After a failure nothing is lost: it can still be streamed on.
    pub(super) async fn body(&mut self, max: usize) -> Result<Bytes, Refusal> {
        let node = self.node();
        let Some(body) = self.unread.as_mut().filter(|body| !body.is_end_stream()) else {
            return Ok(self.read.clone());
        };
        let declared = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
        if declared.saturating_add(self.read.len()) > max {
            return Err(Unreadable::TooLarge(max).into());
        }
        // Most bodies come in one piece with their head, and need no copy, budget or timer.
        let first = match self.read.is_empty() && declared <= SMALL {
            true => ready_frame(body).await?,
            false => std::mem::take(&mut self.read),
        };
        if body.is_end_stream() && first.len() <= max {
            self.read = first;
            return Ok(self.read.clone());
        }
        let mut kept = Budgeted { bytes: Vec::with_capacity(declared), in_use: Arc::clone(&node.body_bytes) };
        let reading = async {
            let mut data = first;
            loop {
                let in_use = kept.extend(&data);
                let budget = node.limits.body_memory;
                if kept.bytes.len() > max {
                    return Err(Unreadable::TooLarge(max).into());
                }
                if in_use > if kept.bytes.len() > SMALL { budget - budget / 8 } else { budget } {
                    return Err(Refusal::Overloaded("the memory for request bodies is in use (--body-memory)"));
                }
                let Some(frame) = body.frame().await else { return Ok(()) };
                data = frame.map_err(|_| Refusal::Malformed("the body broke off"))?.into_data().unwrap_or_default();
            }
        };
        let result = tokio::time::timeout(node.limits.body_timeout, reading).await.unwrap_or(Err(Refusal::SlowBody));
        self.read = Bytes::from_owner(kept);
        result?;
        self.unread = None;
        Ok(self.read.clone())
    }
}

/// The body's first piece if it is there already. hyper hands it over on the task's next turn.
async fn ready_frame(body: &mut Incoming) -> Result<Bytes, Refusal> {
    let mut frame = body.frame().now_or_never();
    if frame.is_none() {
        let mut has_yielded = false;
        std::future::poll_fn(|cx| {
            if std::mem::replace(&mut has_yielded, true) {
                return std::task::Poll::Ready(());
            }
            cx.waker().wake_by_ref();
            std::task::Poll::Pending
        })
        .await;
        frame = body.frame().now_or_never();
    }
    let frame = frame.flatten().transpose().map_err(|_| Refusal::Malformed("the body broke off"))?;
    Ok(frame.and_then(|frame| frame.into_data().ok()).unwrap_or_default())
}

/// Reads on in the background. Closing with a body unread would reset the connection, and the
/// client would never see the answer that says why.
pub(super) fn discard(body: Option<Incoming>) {
    let Some(mut body) = body.filter(|body| !body.is_end_stream()) else { return };
    tokio::task::spawn_local(tokio::time::timeout(DISCARD_TIME, async move {
        let mut left = DISCARD_BYTES;
        while let Some(Ok(frame)) = body.frame().await
            && left > 0
        {
            left = left.saturating_sub(frame.data_ref().map_or(0, Bytes::len));
        }
    }));
}
