//! The PostgreSQL back end.
//!
//! It keeps no state in a session and prepares no named statement, so a pooler may hand each
//! transaction to another server connection. Writers take turns on one advisory lock.

mod address;
mod link;
mod tls;
mod values;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};

pub(crate) use self::address::Address;
use self::link::{Failure, Link};
use super::StoreError;
use super::database::Connect;
use super::sql::{Row, Sql, Value};

/// The two halves of the writers' lock: "step" and "gate" in ASCII.
const LOCK: (i32, i32) = (0x7374_6570, 0x6761_7465);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Connections block their thread, which must not be one that runs async tasks.
pub(crate) fn connect(address: &Address, timeout: Duration) -> Connect {
    let server = Arc::new(Server {
        address: address.clone(),
        timeout,
        refusal: Mutex::default(),
    });
    Arc::new(move || {
        let runtime = Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| match super::is_out_of_files(&error) {
            true => StoreError::Busy,
            false => StoreError::Unavailable(error.to_string()),
        })?;
        let server = Arc::clone(&server);
        Ok(Box::new(Postgres {
            server,
            runtime: Some(runtime),
            link: None,
            timeout,
            is_in_transaction: false,
        }))
    })
}

struct Server {
    address: Address,
    timeout: Duration,
    /// Why the last try to connect failed, when, and how long all threads pause after it.
    refusal: Mutex<Option<(StoreError, Instant, Duration)>>,
}

impl Server {
    fn link(&self, runtime: &Runtime) -> Result<Link, StoreError> {
        let pause = match &*self.refusal.lock() {
            Some((error, at, pause)) if at.elapsed() < *pause => return Err(error.clone()),
            Some((.., pause)) => (*pause * 2).min(LONGEST_PAUSE),
            None => FIRST_PAUSE,
        };
        let link = runtime.block_on(Link::open(&self.address, self.timeout));
        *self.refusal.lock() = link
            .as_ref()
            .err()
            .map(|error| (error.clone(), Instant::now(), pause));
        link
    }
}

struct Postgres {
    server: Arc<Server>,
    runtime: Option<Runtime>,
    link: Option<Link>,
    /// The time that one statement may take.
    timeout: Duration,
    is_in_transaction: bool,
}

impl Postgres {
    /// Outside a transaction, a call that finds its connection closed is repeated on a new one.
    /// Inside one it never is: what went before is lost, or its commit has an unknown result.
    fn call<T>(
        &mut self,
        call: impl AsyncFn(&tokio_postgres::Client) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T, Failure> {
        let runtime = self
            .runtime
            .as_ref()
            .ok_or(Failure::Lost(StoreError::Busy))?;
        let mut kept = self.link.take();
        if self.is_in_transaction && kept.is_none() {
            return Err(Failure::Lost(StoreError::Unavailable(
                "PostgreSQL: the connection was lost".to_owned(),
            )));
        }
        loop {
            let may_repeat = kept.is_some() && !self.is_in_transaction;
            let mut link = kept
                .take()
                .map_or_else(|| self.server.link(runtime), Ok)
                .map_err(Failure::Lost)?;
            match runtime.block_on(link.call(self.timeout, &call)) {
                Err(Failure::Lost(StoreError::Unavailable(_))) if may_repeat => {}
                Err(lost @ Failure::Lost(_)) => return Err(lost),
                result => {
                    self.link = Some(link);
                    return result;
                }
            }
        }
    }

    fn batch(&mut self, statements: &str) -> Result<(), Failure> {
        self.call(async |client| client.batch_execute(statements).await)
    }
}

impl Sql for Postgres {
    fn execute(&mut self, statement: &str, args: &[Value<'_>]) -> Result<u64, StoreError> {
        let (statement, args) = (statement.replace('?', "$"), values::escaped(args));
        Ok(self.call(async |client| {
            client
                .execute_typed(&statement, &values::typed(&args))
                .await
        })?)
    }

    fn query(&mut self, statement: &str, args: &[Value<'_>]) -> Result<Vec<Row>, StoreError> {
        let (statement, args) = (statement.replace('?', "$"), values::escaped(args));
        let rows =
            self.call(async |client| client.query_typed(&statement, &values::typed(&args)).await)?;
        rows.iter().map(values::row).collect()
    }

    fn script(&mut self, statements: &str) -> Result<(), StoreError> {
        // Texts compare byte by byte, as in SQLite, whatever the database's locale is.
        self.batch(&statements.replace(" TEXT", " TEXT COLLATE \"C\""))?;
        if statements.starts_with("BEGIN") {
            self.is_in_transaction = true;
        }
        if statements.ends_with("COMMIT") || statements.ends_with("ROLLBACK") {
            self.is_in_transaction = false;
        }
        Ok(())
    }

    /// The server ends the transaction of a node that falls silent between statements. One that
    /// stalls within a statement is beyond that timer, so whoever waits for the lock ends it.
    fn begin(&mut self) -> Result<(), StoreError> {
        let (stall, most) = (
            (self.server.timeout / 2).as_millis().max(1),
            self.timeout.as_millis().max(1),
        );
        let (began, (high, low)) = (Instant::now(), LOCK);
        let begin = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE; SET LOCAL statement_timeout = {most};
             SET LOCAL idle_in_transaction_session_timeout = {stall}; SET LOCAL lock_timeout = {stall};
             SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off';
             SELECT pg_advisory_xact_lock({high}, {low}); SET LOCAL lock_timeout = 0"
        );
        let evict = format!(
            "SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
             WHERE locktype = 'advisory' AND granted AND classid = {high} AND objid = {low}
             AND datname = current_database() AND wait_event_type = 'Client'
             AND state_change < clock_timestamp() - INTERVAL '{stall} milliseconds'"
        );
        // Each try is short, so a server that hangs is noticed even where the wait may be long.
        let whole = std::mem::replace(&mut self.timeout, self.server.timeout);
        loop {
            match self.batch(&begin) {
                Ok(()) => break,
                Err(Failure::Locked) if began.elapsed() < whole => {
                    self.batch("ROLLBACK")?;
                    self.batch(&evict)?;
                }
                Err(failure) => {
                    self.link = None;
                    return Err(failure.into());
                }
            }
        }
        (self.is_in_transaction, self.timeout) = (true, whole);
        Ok(())
    }

    fn allow(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }
}

impl Drop for Postgres {
    /// A name look-up that hangs must not be waited for.
    fn drop(&mut self) {
        self.link = None;
        self.runtime
            .take()
            .into_iter()
            .for_each(Runtime::shutdown_background);
    }
}
