//! Reads a body into memory, within its own limit, a deadline, and one budget for all bodies.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::sync::Mutex;

use crate::gate::refusal::Refusal;
use crate::proxy::{Outgoing, next_turn};
use crate::util::limits::{SMALL_BODY, share};

/// A body up to this size costs no more than its connection's buffer, and is never turned away.
const TINY_BODY: usize = 8 << 10;
/// Bodies are kept in pieces of one size, which the allocator can reuse for any other body.
const PIECE: usize = 64 << 10;
/// How many pieces are joined before other requests get a turn.
const PIECES_A_TURN: usize = 16;
/// How long a body waits for others to be joined, before it is joined beside them.
const JOIN_WAIT: Duration = Duration::from_secs(5);
/// How much of a body that nobody wants is still read, and for how long.
const DISCARD_BYTES: usize = 64 << 20;
const DISCARD_TIME: Duration = Duration::from_secs(10);

/// The memory for all guarded bodies.
#[derive(Clone)]
pub(crate) struct BodyBudget {
    size: usize,
    in_use: Arc<AtomicUsize>,
    /// A body takes twice its size while its pieces are joined, so long bodies take turns at that.
    joining: Arc<Mutex<()>>,
}

impl BodyBudget {
    pub(crate) fn new(size: usize) -> Self {
        Self {
            size,
            in_use: Arc::default(),
            joining: Arc::default(),
        }
    }

    /// Counts what was read out of a body. Once inflated, it can be a thousand times the body.
    pub(in crate::gate) fn charge(&self, bytes: usize) -> Result<Option<Charge>, Refusal> {
        if bytes <= TINY_BODY {
            return Ok(None);
        }
        let mut charge = self.empty_charge();
        charge.add(bytes);
        charge.check(0)?;
        Ok(Some(charge))
    }

    fn empty_charge(&self) -> Charge {
        Charge {
            bytes: 0,
            budget: self.clone(),
        }
    }
}

/// A part of the budget, which is given back when this is dropped.
pub(in crate::gate) struct Charge {
    bytes: usize,
    budget: BodyBudget,
}

impl Charge {
    fn add(&mut self, bytes: usize) {
        self.bytes += bytes;
        self.budget.in_use.fetch_add(bytes, Relaxed);
    }

    /// Fails unless the budget has room for what is charged, and for `coming` bytes more.
    fn check(&self, coming: usize) -> Result<(), Refusal> {
        let size = self.bytes + coming;
        let in_use = self.budget.in_use.load(Relaxed);
        if size > TINY_BODY && in_use + coming > share(self.budget.size, size) {
            return Err(Refusal::Overloaded(
                "the memory for request bodies is in use (--body-memory)",
            ));
        }
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.in_use.fetch_sub(self.bytes, Relaxed);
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
            self.full
                .push(std::mem::replace(&mut self.last, Vec::with_capacity(PIECE)));
            data = rest;
        }
        self.last.extend_from_slice(data);
    }

    async fn into_bytes(mut self) -> Bytes {
        if self.full.is_empty() {
            return Bytes::from_owner(self);
        }
        let joining = Arc::clone(&self.charge.budget.joining);
        let _turn = if self.full.len() < PIECES_A_TURN {
            None
        } else {
            tokio::time::timeout(JOIN_WAIT, joining.lock()).await.ok()
        };
        let mut whole = Vec::with_capacity(self.charge.bytes);
        for (index, piece) in std::mem::take(&mut self.full).into_iter().enumerate() {
            whole.extend_from_slice(&piece);
            if (index + 1) % PIECES_A_TURN == 0 {
                tokio::task::yield_now().await;
            }
        }
        whole.extend_from_slice(&self.last);
        self.last = whole;
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Budgeted {
    fn as_ref(&self) -> &[u8] {
        &self.last
    }
}

/// A request's body: what has been read of it, and the rest.
pub(in crate::gate) struct RequestBody {
    read: Bytes,
    unread: Option<Incoming>,
    /// hyper reports a fault in a body once, and after that the body seems to have ended.
    is_broken: bool,
}

impl RequestBody {
    pub(super) fn new(body: Incoming) -> Self {
        Self {
            read: Bytes::new(),
            unread: Some(body),
            is_broken: false,
        }
    }

    pub(in crate::gate) fn is_empty(&self) -> bool {
        self.read.is_empty() && self.unread.as_ref().is_none_or(Incoming::is_end_stream)
    }

    pub(in crate::gate) fn read_so_far(&self) -> &[u8] {
        &self.read
    }

    /// The whole body. After a failure other than [`Refusal::BrokenBody`] nothing is lost: it can
    /// still be streamed on.
    pub(super) async fn read(
        &mut self,
        max: usize,
        timeout: Duration,
        budget: &BodyBudget,
    ) -> Result<Bytes, Refusal> {
        if self.is_broken {
            return Err(Refusal::BrokenBody);
        }
        let result = self.fill(max, timeout, budget).await;
        self.is_broken = matches!(result, Err(Refusal::BrokenBody));
        result?;
        Ok(self.read.clone())
    }

    async fn fill(
        &mut self,
        max: usize,
        timeout: Duration,
        budget: &BodyBudget,
    ) -> Result<(), Refusal> {
        let declared = self
            .unread
            .as_ref()
            .map_or(0, |body| body.size_hint().lower());
        if declared.saturating_add(self.read.len() as u64) > max as u64 {
            return Err(Refusal::TooLarge(max));
        }
        let Some(body) = self.unread.as_mut().filter(|body| !body.is_end_stream()) else {
            return Ok(());
        };
        // Most bodies come in one piece with their head, and need no copy, budget or timer.
        if self.read.is_empty() && declared <= SMALL_BODY as u64 {
            self.read = ready_frame(body).await?;
        }
        if body.is_end_stream() && self.read.len() <= max {
            return Ok(());
        }
        let mut kept = Budgeted {
            full: Vec::new(),
            last: Vec::new(),
            charge: budget.empty_charge(),
        };
        kept.extend(&std::mem::take(&mut self.read));
        let reading = async {
            while kept.charge.bytes <= max {
                kept.charge.check(body.size_hint().lower() as usize)?;
                let Some(frame) = body.frame().await else {
                    return Ok(());
                };
                let frame = frame.map_err(|_| Refusal::BrokenBody)?;
                kept.extend(&frame.into_data().unwrap_or_default());
            }
            Err(Refusal::TooLarge(max))
        };
        let result = tokio::time::timeout(timeout, reading)
            .await
            .unwrap_or(Err(Refusal::SlowBody));
        if matches!(result, Err(Refusal::BrokenBody)) {
            return result;
        }
        self.read = kept.into_bytes().await;
        result?;
        self.unread = None;
        Ok(())
    }

    /// The body for the app. Nothing if it broke off, since it must never look whole.
    pub(in crate::gate) fn take(&mut self, timeout: Duration) -> Option<Outgoing> {
        if self.is_broken {
            return None;
        }
        let start = std::mem::take(&mut self.read);
        Some(match self.unread.take() {
            Some(rest) => Outgoing::streamed(start, rest, timeout),
            None => Outgoing::Whole(start),
        })
    }

    pub(super) fn discard(self) {
        if let Some(rest) = self.unread {
            discard(rest);
        }
    }
}

/// The body's first piece if it is there already. hyper hands it over on the task's next turn.
async fn ready_frame(body: &mut Incoming) -> Result<Bytes, Refusal> {
    let mut frame = body.frame().now_or_never();
    if frame.is_none() {
        next_turn().await;
        frame = body.frame().now_or_never();
    }
    let frame = frame
        .flatten()
        .transpose()
        .map_err(|_| Refusal::BrokenBody)?;
    Ok(frame
        .and_then(|frame| frame.into_data().ok())
        .unwrap_or_default())
}

/// Reads on in the background. Closing with a body unread would reset the connection, and the
/// client would never see the answer that says why.
pub(in crate::gate) fn discard(mut body: Incoming) {
    if body.is_end_stream() {
        return;
    }
    tokio::task::spawn_local(tokio::time::timeout(DISCARD_TIME, async move {
        let mut left = DISCARD_BYTES;
        while let Some(Ok(frame)) = body.frame().await
            && left > 0
        {
            left = left.saturating_sub(frame.data_ref().map_or(0, Bytes::len));
        }
    }));
}
