//! The PostgreSQL back end.
//!
//! It keeps no state in a session and prepares no named statement, so a pooler may hand each
//! transaction to another server connection. Writers take turns on one advisory lock.

mod address;
mod connection;
mod tls;
mod values;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};

pub(crate) use self::address::Address;
use self::connection::{CallError, Connection};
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
        backoff: Mutex::default(),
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
            connection: None,
            timeout,
            is_in_transaction: false,
        }))
    })
}

struct Server {
    address: Address,
    timeout: Duration,
    /// Why the last try to connect failed, when, and how long all threads pause after it.
    backoff: Mutex<Option<(StoreError, Instant, Duration)>>,
}

impl Server {
    fn connect(&self, runtime: &Runtime) -> Result<Connection, StoreError> {
        let pause = match &*self.backoff.lock() {
            Some((error, at, pause)) if at.elapsed() < *pause => return Err(error.clone()),
            Some((.., pause)) => (*pause * 2).min(LONGEST_PAUSE),
            None => FIRST_PAUSE,
        };
        let connection = runtime.block_on(Connection::open(&self.address, self.timeout));
        *self.backoff.lock() = connection
            .as_ref()
            .err()
            .map(|error| (error.clone(), Instant::now(), pause));
        connection
    }
}

struct Postgres {
    server: Arc<Server>,
    runtime: Option<Runtime>,
    connection: Option<Connection>,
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
    ) -> Result<T, CallError> {
        let runtime = self
            .runtime
            .as_ref()
            .ok_or(CallError::Lost(StoreError::Busy))?;
        let mut kept = self.connection.take();
        if self.is_in_transaction && kept.is_none() {
            return Err(CallError::Lost(StoreError::Unavailable(
                "PostgreSQL: the connection was lost".to_owned(),
            )));
        }
        loop {
            let may_repeat = kept.is_some() && !self.is_in_transaction;
            let mut connection = kept
                .take()
                .map_or_else(|| self.server.connect(runtime), Ok)
                .map_err(CallError::Lost)?;
            match runtime.block_on(connection.call(self.timeout, &call)) {
                Err(CallError::Lost(StoreError::Unavailable(_))) if may_repeat => {}
                Err(lost @ CallError::Lost(_)) => return Err(lost),
                result => {
                    self.connection = Some(connection);
                    return result;
                }
            }
        }
    }

    fn batch(&mut self, statements: &str) -> Result<(), CallError> {
        self.call(async |client| client.batch_execute(statements).await)
    }
}

impl Sql for Postgres {
    fn execute(&mut self, statement: &str, args: &[Value<'_>]) -> Result<u64, StoreError> {
        let statement = statement.replace('?', "$");
        let args = values::escaped(args);
        Ok(self.call(async |client| {
            client
                .execute_typed(&statement, &values::typed(&args))
                .await
        })?)
    }

    fn query(&mut self, statement: &str, args: &[Value<'_>]) -> Result<Vec<Row>, StoreError> {
        let statement = statement.replace('?', "$");
        let args = values::escaped(args);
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
        let stall = (self.server.timeout / 2).as_millis().max(1);
        let most = self.timeout.as_millis().max(1);
        let began = Instant::now();
        let (high, low) = LOCK;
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
                Err(CallError::Locked) if began.elapsed() < whole => {
                    self.batch("ROLLBACK")?;
                    self.batch(&evict)?;
                }
                Err(error) => {
                    self.connection = None;
                    return Err(error.into());
                }
            }
        }
        self.is_in_transaction = true;
        self.timeout = whole;
        Ok(())
    }

    fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }
}

impl Drop for Postgres {
    /// A name look-up that hangs must not be waited for.
    fn drop(&mut self) {
        self.connection = None;
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
