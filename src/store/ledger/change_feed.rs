//! The change feed, which keeps [`LedgerCache`] current on every node that shares a ledger.
//!
//! A write adds its [`CacheUpdate`]s to the `notices` table. Writers take turns, so the ids are in
//! commit order. A thread on each node polls the table and applies them in that order, its own
//! node's too. After a successful poll, the cache counts as current for one second from when the
//! poll began.

mod follower;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};

use self::follower::Follower;
use super::cache::{CacheUpdate, LedgerCache};
use super::{Ledger, Tx};
use crate::domain::token::vault::Vault;
use crate::store::StoreError;
use crate::store::database::Connect;
use crate::store::progress::ExchangeCounter;
use crate::store::sql::args;
use crate::util::crypto;

const CURRENT_FOR: Duration = Duration::from_secs(1);
const ASK_AGAIN: Duration = Duration::from_millis(20);

pub(super) struct ChangeFeed {
    state: Arc<FeedState>,
    wake: mpsc::SyncSender<()>,
    max_wait: Duration,
    /// Locked during a report, so that none lands after the node has left.
    pub(super) has_left: Mutex<bool>,
}

struct FeedState {
    /// Names this process in the table of nodes.
    node: String,
    born: Instant,
    /// Milliseconds after `born`.
    current_until: AtomicU64,
    last: watch::Sender<Poll>,
    progress: ExchangeCounter,
    /// The node is reading everything again, which takes longer the more clients have stored.
    is_reloading: AtomicBool,
}

#[derive(Clone)]
struct Poll {
    began: Instant,
    /// The id of the last update that is applied.
    last_applied: Result<i64, StoreError>,
}

/// What a write has to wait for once it is committed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum WaitFor {
    Nobody,
    OwnNode,
    /// The client's next request, wherever it lands, depends on the change.
    EveryNode,
}

impl ChangeFeed {
    pub(super) fn start(
        connect: &Connect,
        vault: &Arc<Vault>,
        cache: &Arc<LedgerCache>,
        max_wait: Duration,
    ) -> Result<Self, StoreError> {
        let (wake, woken) = mpsc::sync_channel(1);
        let born = Instant::now();
        let last = watch::Sender::new(Poll {
            began: born,
            last_applied: Ok(0),
        });
        let state = Arc::new(FeedState {
            node: crypto::random_id(),
            born,
            current_until: 0.into(),
            last,
            progress: ExchangeCounter::default(),
            is_reloading: false.into(),
        });
        Follower::new(&state, vault, cache, max_wait).spawn(Arc::clone(connect), woken)?;
        Ok(Self {
            state,
            wake,
            max_wait,
            has_left: false.into(),
        })
    }

    pub(super) fn node(&self) -> &str {
        &self.state.node
    }

    pub(super) fn last_applied(&self) -> i64 {
        self.state.last.borrow().last_applied.clone().unwrap_or(0)
    }

    fn is_current(&self) -> bool {
        self.state.born.elapsed().as_millis() < self.state.current_until.load(SeqCst).into()
    }

    /// Waits for a poll that begins after this call.
    pub(super) async fn poll(&self, max_wait: Duration) -> Result<(), StoreError> {
        let asked = Instant::now();
        let mut polls = self.state.last.subscribe();
        let start = self.state.progress.snapshot();
        let _ = self.wake.try_send(());
        match timeout(max_wait, polls.wait_for(|poll| poll.began > asked)).await {
            Ok(Ok(poll)) => poll.last_applied.clone().map(drop),
            _ if self.state.is_reloading.load(SeqCst) => Err(StoreError::Busy),
            _ => Err(self.state.progress.deadline_error(start)),
        }
    }
}

impl Ledger {
    /// Fails unless [`LedgerCache`] has every change that is more than a second old. It makes no
    /// query while that is so, and fails at once while the database is known to be unavailable.
    pub(crate) async fn ensure_current(&self) -> Result<(), StoreError> {
        let Some(feed) = self.feed.as_ref().filter(|feed| !feed.is_current()) else {
            return Ok(());
        };
        let last = feed.state.last.borrow().last_applied.clone();
        last?;
        Box::pin(self.catch_up()).await
    }

    /// Brings every change that is committed by now into [`LedgerCache`].
    pub(crate) async fn catch_up(&self) -> Result<(), StoreError> {
        match &self.feed {
            Some(feed) => feed.poll(feed.max_wait).await,
            None => Ok(()),
        }
    }

    /// Waits until the nodes that need a committed update have applied it. A second is enough: by
    /// then, a node that has not applied it knows that its cache is stale.
    pub(super) async fn propagate(&self, id: i64, wait_for: WaitFor) {
        let propagate = async {
            let _ = self.catch_up().await;
            while wait_for == WaitFor::EveryNode && self.nodes_behind(id).await.ok() != Some(0) {
                sleep(ASK_AGAIN).await;
            }
        };
        let _ = timeout(CURRENT_FOR, propagate).await;
    }
}

impl Tx<'_> {
    /// Adds this write's updates to the table, and gives their id.
    pub(super) fn publish(&mut self, wait_for: WaitFor) -> Result<i64, StoreError> {
        let nonce = i64::from_be_bytes(crypto::random());
        let data = self.seal(
            "notices",
            &nonce.to_string(),
            &(wait_for == WaitFor::EveryNode, &self.updates),
        )?;
        let statement = "INSERT INTO notices (id, mark, time, data)
            SELECT COALESCE(MAX(id), 0) + 1, ?1, ?2, ?3 FROM notices RETURNING id";
        self.sql.number(statement, args![nonce, self.now, data])
    }
}

impl CacheUpdate {
    pub(super) fn wait_for(&self, cache: &LedgerCache) -> WaitFor {
        match self {
            Self::Hold(_) => WaitFor::Nobody,
            Self::Keys(_) => WaitFor::EveryNode,
            Self::Cookie(cookie, until) if cache.withheld.contains(cookie) != until.is_some() => {
                WaitFor::EveryNode
            }
            Self::Cookie(..) | Self::Session(..) | Self::UserFlags(..) => WaitFor::OwnNode,
        }
    }
}
