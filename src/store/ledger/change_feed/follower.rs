//! The thread that polls the change feed. It has its own connection, so that load cannot delay it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use super::{CURRENT_FOR, FeedState, Poll};
use crate::domain::token::vault::Vault;
use crate::store::StoreError;
use crate::store::database::{Connect, REPORT_TIMEOUT_FACTOR};
use crate::store::ledger::Tx;
use crate::store::ledger::cache::{CacheUpdate, LedgerCache};
use crate::store::progress::ExchangeOutcome;
use crate::store::sql::{Sql, args};

const PAUSE: Duration = Duration::from_millis(100);
const PAGE: i64 = 1000;

pub(super) struct Follower {
    state: Arc<FeedState>,
    vault: Arc<Vault>,
    cache: Arc<LedgerCache>,
    timeout: Duration,
    /// The id and random nonce of the last row applied. `None` means that the cache has to be
    /// reloaded.
    cursor: Option<(i64, i64)>,
    /// Another node may be waiting to hear how far this one has come.
    must_confirm: bool,
}

/// The result of reading one page of the feed.
enum Advance {
    /// Everything up to this id is applied, and there is nothing after it.
    UpToDate(i64),
    More,
    /// Some updates are missing or unreadable, so the whole cache has to be reloaded.
    Gap,
}

impl Follower {
    pub(super) fn new(
        state: &Arc<FeedState>,
        vault: &Arc<Vault>,
        cache: &Arc<LedgerCache>,
        timeout: Duration,
    ) -> Self {
        Self {
            state: Arc::clone(state),
            vault: Arc::clone(vault),
            cache: Arc::clone(cache),
            timeout,
            cursor: None,
            must_confirm: false,
        }
    }

    /// Runs until the sender of `woken` is dropped.
    pub(super) fn spawn(mut self, connect: Connect, woken: Receiver<()>) -> Result<(), StoreError> {
        let follow = move || {
            let mut connection = None;
            while woken.recv_timeout(PAUSE) != Err(RecvTimeoutError::Disconnected) {
                let mut began = Instant::now();
                self.state.progress.begin();
                let connected = connection.take().map_or_else(|| connect(), Ok);
                let last_applied = connected.and_then(|mut sql| {
                    let last_applied = self.poll(&mut *sql, &mut began)?;
                    connection = Some(sql);
                    Ok(last_applied)
                });
                self.state.progress.end(ExchangeOutcome::of(&last_applied));
                self.state.is_reloading.store(false, SeqCst);
                if last_applied.is_ok() {
                    let until = began.duration_since(self.state.born) + CURRENT_FOR;
                    self.state
                        .current_until
                        .store(until.as_millis() as u64, SeqCst);
                }
                self.state.last.send_replace(Poll {
                    began,
                    last_applied,
                });
            }
        };
        let spawned = thread::Builder::new()
            .name("notices".to_owned())
            .spawn(follow);
        spawned
            .map(drop)
            .map_err(|error| StoreError::Unavailable(error.to_string()))
    }

    /// Applies all that is new. `began` ends up as a time before the last query.
    fn poll(&mut self, sql: &mut dyn Sql, began: &mut Instant) -> Result<i64, StoreError> {
        let vault = Arc::clone(&self.vault);
        let mut tx = Tx::without_feed(sql, &vault);
        let last_applied = loop {
            let cursor = match self.cursor {
                Some(cursor) => cursor,
                None => self.reload(&mut tx)?,
            };
            *began = Instant::now();
            tx.sql.set_timeout(self.timeout);
            match self.advance(&mut tx, cursor)? {
                Advance::UpToDate(id) => break id,
                Advance::More => {}
                Advance::Gap => self.cursor = None,
            }
        };
        if std::mem::take(&mut self.must_confirm) {
            // If this fails, the other node just waits for its full second.
            let _ = tx.confirm_updates(&self.state.node, last_applied);
        }
        Ok(last_applied)
    }

    /// Reloads the cache. The cursor is read first, so a change made meanwhile is applied twice
    /// rather than missed.
    fn reload(&mut self, tx: &mut Tx<'_>) -> Result<(i64, i64), StoreError> {
        self.state.current_until.store(0, SeqCst);
        tx.sql.set_timeout(self.timeout);
        let last = tx
            .sql
            .row("SELECT id, mark FROM notices ORDER BY id DESC LIMIT 1", &[])?;
        let cursor = match last {
            Some(mut row) => (row.int()?, row.int()?),
            None => (0, 0),
        };
        self.state.is_reloading.store(true, SeqCst);
        tx.sql.set_timeout(self.timeout * REPORT_TIMEOUT_FACTOR);
        tx.load_cache()?;
        self.cache.replace(std::mem::take(&mut tx.updates));
        self.cursor = Some(cursor);
        self.must_confirm = true;
        Ok(cursor)
    }

    /// Applies one page of updates.
    fn advance(
        &mut self,
        tx: &mut Tx<'_>,
        (mut id, mut nonce): (i64, i64),
    ) -> Result<Advance, StoreError> {
        // A pooler can move a connection to a standby, which may be arbitrarily far behind.
        let statement = "SELECT pg_is_in_recovery(), id, mark, CASE WHEN id > ?1 THEN data END
            FROM notices WHERE id >= ?1 ORDER BY id LIMIT ?2";
        let mut rows = tx.sql.query(statement, args![id, PAGE])?;
        if rows.iter_mut().any(|row| row.maybe_int() != Some(0)) {
            return Err(StoreError::Unavailable(
                "PostgreSQL: the server is a standby".to_owned(),
            ));
        }
        self.state.progress.note(ExchangeOutcome::Answered);
        let is_last = (rows.len() as i64) < PAGE;
        let mut rows = rows.into_iter();
        let mut updates = Vec::new();
        // An error from here on also leads to a reload.
        self.cursor = None;
        if id > 0 {
            // The first row is the one that was applied last, unless it was pruned or replaced.
            let first = rows
                .next()
                .map(|mut row| (row.maybe_int(), row.maybe_int()));
            if first != Some((Some(id), Some(nonce))) {
                return Ok(Advance::Gap);
            }
        }
        for mut row in rows {
            let next = row.int()?;
            nonce = row.int()?;
            // What a newer release wrote and this one cannot read is a gap too.
            match tx.open::<(bool, Vec<CacheUpdate>)>("notices", &nonce.to_string(), row.blob()?) {
                Ok((is_awaited, more)) if next == id + 1 => {
                    self.must_confirm |= is_awaited;
                    updates.extend(more);
                }
                _ => return Ok(Advance::Gap),
            }
            id = next;
        }
        self.cache.apply(updates);
        self.cursor = Some((id, nonce));
        Ok(if is_last {
            Advance::UpToDate(id)
        } else {
            Advance::More
        })
    }
}
