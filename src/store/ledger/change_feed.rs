//! Keeps [`LedgerCache`] in step on every node that shares a ledger.
//!
//! A write adds its [`Notice`]s to a table. Writers take turns, so the ids are in the order of the
//! commits. A thread on each node applies them in that order, its own node's too. A look at the
//! table vouches for the node's view for one second from when the look began.

mod follower;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};

use self::follower::Follower;
use super::cache::{LedgerCache, Notice};
use super::{Ledger, Tx};
use crate::domain::token::vault::Vault;
use crate::store::StoreError;
use crate::store::database::Connect;
use crate::store::progress::Progress;
use crate::store::sql::args;
use crate::util::crypto;

const VOUCHED_FOR: Duration = Duration::from_secs(1);
const ASK_AGAIN: Duration = Duration::from_millis(20);

pub(super) struct ChangeFeed {
    view: Arc<View>,
    wake: mpsc::SyncSender<()>,
    max_wait: Duration,
    /// Locked during a report, so that none lands after the node has left.
    pub(super) has_left: Mutex<bool>,
}

struct View {
    /// Names this process in the table of nodes.
    node: String,
    born: Instant,
    /// Milliseconds after `born`.
    current_until: AtomicU64,
    last: watch::Sender<Look>,
    progress: Progress,
    /// The node is reading everything again, which takes longer the more clients have stored.
    is_reloading: AtomicBool,
}

#[derive(Clone)]
struct Look {
    began: Instant,
    /// The id of the last notice that is applied.
    reached: Result<i64, StoreError>,
}

/// What a write has to wait for once it is committed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reach {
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
        let ((wake, woken), born) = (mpsc::sync_channel(1), Instant::now());
        let last = watch::Sender::new(Look {
            began: born,
            reached: Ok(0),
        });
        let view = Arc::new(View {
            node: crypto::random_id(),
            born,
            current_until: 0.into(),
            last,
            progress: Progress::default(),
            is_reloading: false.into(),
        });
        Follower::new(&view, vault, cache, max_wait).spawn(Arc::clone(connect), woken)?;
        Ok(Self {
            view,
            wake,
            max_wait,
            has_left: false.into(),
        })
    }

    pub(super) fn node(&self) -> &str {
        &self.view.node
    }

    pub(super) fn reached(&self) -> i64 {
        self.view.last.borrow().reached.clone().unwrap_or(0)
    }

    fn is_current(&self) -> bool {
        self.view.born.elapsed().as_millis() < self.view.current_until.load(SeqCst).into()
    }

    /// Waits for a look that begins after this call.
    pub(super) async fn look(&self, max_wait: Duration) -> Result<(), StoreError> {
        let (asked, mut looks) = (Instant::now(), self.view.last.subscribe());
        let start = self.view.progress.snapshot();
        let _ = self.wake.try_send(());
        match timeout(max_wait, looks.wait_for(|look| look.began > asked)).await {
            Ok(Ok(look)) => look.reached.clone().map(drop),
            _ if self.view.is_reloading.load(SeqCst) => Err(StoreError::Busy),
            _ => Err(self.view.progress.deadline_error(start)),
        }
    }
}

impl Ledger {
    /// Fails unless [`LedgerCache`] has every change that is more than a second old. It asks nothing of
    /// the database while that is so, and does not wait while the database is known to be away.
    pub(crate) async fn ensure_current(&self) -> Result<(), StoreError> {
        let Some(feed) = self.feed.as_ref().filter(|feed| !feed.is_current()) else {
            return Ok(());
        };
        let last = feed.view.last.borrow().reached.clone();
        last?;
        Box::pin(self.catch_up()).await
    }

    /// Brings every change that is committed by now into [`LedgerCache`].
    pub(crate) async fn catch_up(&self) -> Result<(), StoreError> {
        match &self.feed {
            Some(feed) => feed.look(feed.max_wait).await,
            None => Ok(()),
        }
    }

    /// Waits until a committed notice has gone as far as it must. After a second, a node that has
    /// not confirmed it knows that its own view is stale.
    pub(super) async fn spread(&self, id: i64, reach: Reach) {
        let spread = async {
            let _ = self.catch_up().await;
            while reach == Reach::EveryNode && self.nodes_behind(id).await.ok() != Some(0) {
                sleep(ASK_AGAIN).await;
            }
        };
        let _ = timeout(VOUCHED_FOR, spread).await;
    }
}

impl Tx<'_> {
    /// Adds this write's notices to the table, and gives their id.
    pub(super) fn publish(&mut self, reach: Reach) -> Result<i64, StoreError> {
        let mark = i64::from_be_bytes(crypto::random());
        let data = self.seal(
            "notices",
            &mark.to_string(),
            &(reach == Reach::EveryNode, &self.notices),
        )?;
        let statement = "INSERT INTO notices (id, mark, time, data)
            SELECT COALESCE(MAX(id), 0) + 1, ?1, ?2, ?3 FROM notices RETURNING id";
        self.sql.number(statement, args![mark, self.now, data])
    }
}

impl Notice {
    pub(super) fn reach(&self, cache: &LedgerCache) -> Reach {
        match self {
            Self::Hold(_) => Reach::Nobody,
            Self::Keys(_) => Reach::EveryNode,
            Self::Cookie(cookie, until) if cache.withheld.contains(cookie) != until.is_some() => {
                Reach::EveryNode
            }
            Self::Cookie(..) | Self::Session(..) | Self::UserFlags(..) => Reach::OwnNode,
        }
    }
}
