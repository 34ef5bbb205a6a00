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
use crate::proxy::next_turn;
use crate::server::node::Node;
use crate::util::limits::{SMALL_BODY, share};

/// A body up to this size costs no more than its connection's buffer, and is never turned away.
const TINY_BODY: usize = 8 << 10;
/// Bodies are kept in pieces of one size, which the allocator can reuse for any other body.
const PIECE: usize = 64 << 10;
/// How much of a body that nobody wants is still read, and for how long.
const DISCARD_BYTES: usize = 64 << 20;
const DISCARD_TIME: Duration = Duration::from_secs(10);

/// A part of the budget, which is given back when this is dropped.
pub(super) struct Charge {
    bytes: usize,
    in_use: Arc<AtomicUsize>,
}

impl Charge {
    fn new(node: &Node) -> Self {
        Self { bytes: 0, in_use: Arc::clone(&node.body_bytes) }
    }

    fn add(&mut self, bytes: usize) {
        self.bytes += bytes;
        self.in_use.fetch_add(bytes, Relaxed);
    }

    /// Fails unless the budget has room for what is charged, and for `coming` bytes more.
    fn check(&self, coming: usize, budget: usize) -> Result<(), Refusal> {
        let size = self.bytes + coming;
        match size <= TINY_BODY || self.in_use.load(Relaxed) + coming <= share(budget, size) {
            true => Ok(()),
            false => Err(Refusal::Overloaded("the memory for request bodies is in use (--body-memory)")),
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.in_use.fetch_sub(self.bytes, Relaxed);
    }
}

/// A body that counts against the budget for as long as anything refers to it. It takes memory
/// for the bytes that have come, never for a length that is only declared.
struct Budgeted {
    full: Vec<Vec<u8>>,
    last: Vec<u8>,
    charge: Charge,
}

impl Budgeted {
    fn extend(&mut self, mut data: &[u8]) {
        self.charge.add(data.len());
        while let Some((fitting, rest)) = data.split_at_checked(PIECE - self.last.len()) {
            self.last.extend_from_slice(fitting);
            self.full.push(std::mem::replace(&mut self.last, Vec::with_capacity(PIECE)));
            data = rest;
        }
        self.last.extend_from_slice(data);
    }

    fn into_bytes(mut self) -> Bytes {
        if !self.full.is_empty() {
            self.full.push(self.last);
            self.last = std::mem::take(&mut self.full).concat();
        }
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Budgeted {
    fn as_ref(&self) -> &[u8] {
        &self.last
    }
}

impl Visit<'_> {
    pub(super) fn has_body(&self) -> bool {
        !self.read.is_empty() || self.unread.as_ref().is_some_and(|body| !body.is_end_stream())
    }

    /// The whole body. After a failure other than [`Refusal::BrokenBody`] nothing is lost: it can
    /// still be streamed on.
    pub(super) async fn body(&mut self, max: usize) -> Result<Bytes, Refusal> {
        let body = if self.is_body_broken { Err(Refusal::BrokenBody) } else { self.read_body(max).await };
        self.is_body_broken = matches!(body, Err(Refusal::BrokenBody));
        body
    }

    async fn read_body(&mut self, max: usize) -> Result<Bytes, Refusal> {
        let node = self.node();
        let is_apps_limit = max == self.app().step_up.hold.max_body;
        let too_large = || if is_apps_limit { Unreadable::TooLarge(max).into() } else { Refusal::TooLarge(max) };
        let declared = self.unread.as_ref().map_or(0, |body| body.size_hint().lower());
        if declared.saturating_add(self.read.len() as u64) > max as u64 {
            return Err(too_large());
        }
        let Some(body) = self.unread.as_mut().filter(|body| !body.is_end_stream()) else {
            return Ok(self.read.clone());
        };
        // Most bodies come in one piece with their head, and need no copy, budget or timer.
        let first = match self.read.is_empty() && declared <= SMALL_BODY as u64 {
            true => ready_frame(body).await?,
            false => std::mem::take(&mut self.read),
        };
        if body.is_end_stream() && first.len() <= max {
            self.read = first;
            return Ok(self.read.clone());
        }
        let mut kept = Budgeted { full: Vec::new(), last: Vec::new(), charge: Charge::new(node) };
        kept.extend(&{ first });
        let reading = async {
            while kept.charge.bytes <= max {
                kept.charge.check(body.size_hint().lower() as usize, node.limits.body_memory)?;
                let Some(frame) = body.frame().await else { return Ok(()) };
                kept.extend(&frame.map_err(|_| Refusal::BrokenBody)?.into_data().unwrap_or_default());
            }
            Err(too_large())
        };
        let result = tokio::time::timeout(node.limits.body_timeout, reading).await.unwrap_or(Err(Refusal::SlowBody));
        self.read = kept.into_bytes();
        result?;
        self.unread = None;
        Ok(self.read.clone())
    }

    /// Counts what was read out of a body. Once inflated, it can be a thousand times the body.
    pub(super) fn charge(&self, bytes: usize) -> Result<Option<Charge>, Refusal> {
        if bytes <= TINY_BODY {
            return Ok(None);
        }
        let mut charge = Charge::new(self.node());
        charge.add(bytes);
        charge.check(0, self.node().limits.body_memory).map(|()| Some(charge))
    }
}

/// The body's first piece if it is there already. hyper hands it over on the task's next turn.
async fn ready_frame(body: &mut Incoming) -> Result<Bytes, Refusal> {
    let mut frame = body.frame().now_or_never();
    if frame.is_none() {
        next_turn().await;
        frame = body.frame().now_or_never();
    }
    let frame = frame.flatten().transpose().map_err(|_| Refusal::BrokenBody)?;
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
