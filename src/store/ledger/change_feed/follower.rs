//! The thread that reads the notices. It has a connection of its own, so no load holds it up.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use super::{Look, VOUCHED_FOR, View};
use crate::domain::token::vault::Vault;
use crate::store::StoreError;
use crate::store::database::{Connect, REPORT_TIMEOUT_FACTOR};
use crate::store::ledger::Tx;
use crate::store::ledger::cache::{LedgerCache, Notice};
use crate::store::progress::Outcome;
use crate::store::sql::{Sql, args};

const PAUSE: Duration = Duration::from_millis(100);
const PAGE: i64 = 1000;

pub(super) struct Follower {
    view: Arc<View>,
    vault: Arc<Vault>,
    cache: Arc<LedgerCache>,
    timeout: Duration,
    /// The id and mark of the last notice applied. Nothing means that all has to be read again.
    place: Option<(i64, i64)>,
    /// Another node may be waiting to hear how far this one has come.
    owes_word: bool,
}

impl Follower {
    pub(super) fn new(
        view: &Arc<View>,
        vault: &Arc<Vault>,
        cache: &Arc<LedgerCache>,
        timeout: Duration,
    ) -> Self {
        let (view, vault, cache) = (Arc::clone(view), Arc::clone(vault), Arc::clone(cache));
        Self {
            view,
            vault,
            cache,
            timeout,
            place: None,
            owes_word: false,
        }
    }

    /// Runs until the sender of `woken` is dropped.
    pub(super) fn spawn(mut self, connect: Connect, woken: Receiver<()>) -> Result<(), StoreError> {
        let follow = move || {
            let mut connection = None;
            while woken.recv_timeout(PAUSE) != Err(RecvTimeoutError::Disconnected) {
                let mut began = Instant::now();
                self.view.progress.begin();
                let reached =
                    connection
                        .take()
                        .map_or_else(|| connect(), Ok)
                        .and_then(|mut sql| {
                            let reached = self.look(&mut *sql, &mut began)?;
                            connection = Some(sql);
                            Ok(reached)
                        });
                self.view.progress.end(Outcome::of(&reached));
                self.view.is_reloading.store(false, SeqCst);
                if reached.is_ok() {
                    let until = began.duration_since(self.view.born) + VOUCHED_FOR;
                    self.view
                        .current_until
                        .store(until.as_millis() as u64, SeqCst);
                }
                self.view.last.send_replace(Look { began, reached });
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
    fn look(&mut self, sql: &mut dyn Sql, began: &mut Instant) -> Result<i64, StoreError> {
        let vault = Arc::clone(&self.vault);
        let mut tx = Tx::unannounced(sql, &vault);
        let reached = loop {
            let place = self.place.map_or_else(|| self.reload(&mut tx), Ok)?;
            *began = Instant::now();
            tx.sql.allow(self.timeout);
            if let Some(reached) = self.advance(&mut tx, place)? {
                break reached;
            }
        };
        if std::mem::take(&mut self.owes_word) {
            // Without it, the other node only waits out its second.
            let _ = tx.confirm_notices(&self.view.node, reached);
        }
        Ok(reached)
    }

    /// The place is read first, so a change made meanwhile is applied twice rather than missed.
    fn reload(&mut self, tx: &mut Tx<'_>) -> Result<(i64, i64), StoreError> {
        self.view.current_until.store(0, SeqCst);
        tx.sql.allow(self.timeout);
        let last = tx
            .sql
            .row("SELECT id, mark FROM notices ORDER BY id DESC LIMIT 1", &[])?;
        let place = last.map_or(Ok((0, 0)), |mut row| {
            Ok::<_, StoreError>((row.int()?, row.int()?))
        })?;
        self.view.is_reloading.store(true, SeqCst);
        tx.sql.allow(self.timeout * REPORT_TIMEOUT_FACTOR);
        tx.recall()?;
        tx.recall_sessions()?;
        self.cache.replace(std::mem::take(&mut tx.notices));
        (self.place, self.owes_word) = (Some(place), true);
        Ok(place)
    }

    /// Applies one page of notices, and gives the last id if there are no more.
    fn advance(
        &mut self,
        tx: &mut Tx<'_>,
        (mut id, mut mark): (i64, i64),
    ) -> Result<Option<i64>, StoreError> {
        // A pooler can move a connection to a standby, which may be any way behind.
        let statement = "SELECT pg_is_in_recovery(), id, mark, CASE WHEN id > ?1 THEN data END
            FROM notices WHERE id >= ?1 ORDER BY id LIMIT ?2";
        let mut rows = tx.sql.query(statement, args![id, PAGE])?;
        if rows.iter_mut().any(|row| row.maybe_int() != Some(0)) {
            return Err(StoreError::Unavailable(
                "PostgreSQL: the server is a standby".to_owned(),
            ));
        }
        self.view.progress.note(Outcome::Answered);
        let (is_last, mut rows, mut notices) =
            ((rows.len() as i64) < PAGE, rows.into_iter(), Vec::new());
        self.place = None;
        if id > 0
            && rows
                .next()
                .is_none_or(|mut row| (row.maybe_int(), row.maybe_int()) != (Some(id), Some(mark)))
        {
            return Ok(None);
        }
        for mut row in rows {
            let next = row.int()?;
            mark = row.int()?;
            // What a newer release wrote and this one cannot read is a gap too.
            match tx.open::<(bool, Vec<Notice>)>("notices", &mark.to_string(), row.blob()?) {
                Ok((is_awaited, more)) if next == id + 1 => {
                    self.owes_word |= is_awaited;
                    notices.extend(more);
                }
                _ => return Ok(None),
            }
            id = next;
        }
        self.cache.apply(notices);
        self.place = Some((id, mark));
        Ok(is_last.then_some(id))
    }
}
