//! Runs blocking SQL on threads of its own, with a deadline on every wait.
//!
//! One thread writes. It takes all the writes that are waiting, runs each under a savepoint, and
//! commits them together, so many holds share one flush to disk and none sees another half done.

mod worker;

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use self::worker::serve;
use super::StoreError;
use super::progress::{ExchangeCounter, ExchangeOutcome};
use super::sql::{Sql, args};

const QUEUE: usize = 4096;
const READERS: usize = 2;
/// Reports and exports may take this many times as long as other operations.
pub(super) const REPORT_TIMEOUT_FACTOR: u32 = 20;

pub(crate) type Connect = Arc<dyn Fn() -> Result<Box<dyn Sql>, StoreError> + Send + Sync>;

/// A queued operation. It is given a connection, or the error that prevented one.
type Job = Box<dyn FnOnce(Result<&mut dyn Sql, StoreError>) -> FinishedJob + Send>;

struct FinishedJob {
    /// Only the changes of a job that was `Answered` are kept.
    outcome: ExchangeOutcome,
    /// Called with the result of the commit.
    finish: Box<dyn FnOnce(Result<(), StoreError>)>,
}

#[derive(Clone, Copy)]
pub(crate) enum Lane {
    Write,
    /// A write that an operator asked for, and that may take long.
    Bulk,
    /// Look-ups by key, which requests wait for.
    Read,
    /// Scans, which must not hold up either of the others.
    Report,
}

pub(crate) struct Database {
    writes: Queue,
    reads: Queue,
    reports: Queue,
    timeout: Duration,
}

struct Queue {
    jobs: mpsc::Sender<Job>,
    health: Arc<Health>,
}

/// What the threads of one queue have found out about the database.
#[derive(Default)]
struct Health {
    progress: ExchangeCounter,
    /// The last error of a connection or a commit, until [`Database::take_write_error`] takes it.
    last_error: Mutex<Option<StoreError>>,
}

impl Database {
    /// Connects, and applies those of `migrations` that the database has not had.
    pub(crate) fn open(
        name: &'static str,
        connect: &Connect,
        migrations: &[&str],
        timeout: Duration,
    ) -> Result<Self, StoreError> {
        Self::with_readers(READERS, name, connect, migrations, timeout)
    }

    pub(super) fn with_readers(
        readers: usize,
        name: &'static str,
        connect: &Connect,
        migrations: &[&str],
        timeout: Duration,
    ) -> Result<Self, StoreError> {
        run_outside_runtime(|| {
            let mut sql = connect()?;
            // Another node may be in the middle of a long migration.
            sql.set_timeout(timeout * REPORT_TIMEOUT_FACTOR);
            migrate(name, &mut *sql, migrations)
        })?;
        let lane = |threads, is_write, timeout| {
            let (sender, receiver) = mpsc::channel(QUEUE);
            let receiver = Arc::new(Mutex::new(receiver));
            let health = Arc::<Health>::default();
            for _ in 0..threads {
                let receiver = Arc::clone(&receiver);
                let connect = Arc::clone(connect);
                let health = Arc::clone(&health);
                let spawned = thread::Builder::new()
                    .name(name.to_owned())
                    .spawn(move || serve(&receiver, &connect, &health, is_write, timeout));
                spawned.map_err(|error| StoreError::Unavailable(error.to_string()))?;
            }
            Ok::<_, StoreError>(Queue {
                jobs: sender,
                health,
            })
        };
        Ok(Self {
            writes: lane(1, true, timeout)?,
            reads: lane(readers, false, timeout)?,
            reports: lane(1, false, timeout * REPORT_TIMEOUT_FACTOR)?,
            timeout,
        })
    }

    /// Runs `work`. On the write lane it is atomic, undone if it fails, and durable on return;
    /// `committed` then runs on the writer's thread, in the order of the writes.
    ///
    /// After `Timeout` or `Busy` the work may still have been done.
    pub(crate) async fn run<T, E>(
        &self,
        lane: Lane,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, E> + Send + 'static,
        committed: impl FnOnce(&mut T) + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        let (reply, answer) = oneshot::channel();
        let job: Job = Box::new(move |connection| {
            let is_abandoned = reply.is_closed();
            let result = match connection {
                Ok(_) if is_abandoned => Err(StoreError::Busy.into()),
                Ok(connection) => work(connection),
                Err(error) => Err(error.into()),
            };
            let outcome = match &result {
                Ok(_) => ExchangeOutcome::Answered,
                Err(_) if is_abandoned => ExchangeOutcome::Skipped,
                Err(_) => ExchangeOutcome::Failed,
            };
            // Even an error may depend on an earlier write of the same batch, so it waits for the
            // commit.
            let finish = move |commit: Result<(), StoreError>| {
                let mut result = commit.map_err(E::from).and(result);
                if let Ok(value) = &mut result {
                    committed(value);
                }
                let _ = reply.send(result);
            };
            FinishedJob {
                outcome,
                finish: Box::new(finish),
            }
        });
        let (queue, timeout) = match lane {
            Lane::Write => (&self.writes, self.timeout),
            Lane::Bulk => (&self.writes, self.timeout * REPORT_TIMEOUT_FACTOR),
            Lane::Read => (&self.reads, self.timeout),
            Lane::Report => (&self.reports, self.timeout * REPORT_TIMEOUT_FACTOR),
        };
        let progress = &queue.health.progress;
        let start = progress.snapshot();
        queue.jobs.try_send(job).map_err(|error| match error {
            mpsc::error::TrySendError::Full(_) => StoreError::Busy,
            mpsc::error::TrySendError::Closed(_) => stopped(),
        })?;
        let answer = tokio::time::timeout(timeout, answer)
            .await
            .map_err(|_| progress.deadline_error(start))?;
        answer.map_err(|_| stopped())?
    }

    /// For a caller that has one deadline for several look-ups.
    pub(super) fn read_progress(&self) -> &ExchangeCounter {
        &self.reads.health.progress
    }

    /// Why a write has failed since the last call, if one has.
    pub(super) fn take_write_error(&self) -> Option<StoreError> {
        self.writes.health.last_error.lock().take()
    }
}

fn stopped() -> StoreError {
    StoreError::Unavailable("its thread has stopped".to_owned())
}

/// Runs `work` on a thread that has no async runtime, since a connection may need its own.
pub(super) fn run_outside_runtime<T: Send>(
    work: impl FnOnce() -> Result<T, StoreError> + Send,
) -> Result<T, StoreError> {
    let done = thread::scope(|scope| {
        thread::Builder::new()
            .spawn_scoped(scope, work)
            .ok()?
            .join()
            .ok()
    });
    done.unwrap_or_else(|| Err(stopped()))
}

pub(super) fn migrate(
    name: &'static str,
    sql: &mut dyn Sql,
    migrations: &[&str],
) -> Result<(), StoreError> {
    sql.begin()?;
    sql.script("CREATE TABLE IF NOT EXISTS schema_version (version BIGINT NOT NULL)")?;
    let found = sql.number("SELECT MAX(version) FROM schema_version", &[])?;
    let known = migrations.len() as i64;
    if found > known {
        return Err(StoreError::Newer { name, found, known });
    }
    for (version, statements) in (1..)
        .zip(migrations)
        .filter(|(version, _)| *version > found)
    {
        sql.script(statements)?;
        sql.execute(
            "INSERT INTO schema_version (version) VALUES (?1)",
            args![version],
        )?;
    }
    sql.script("COMMIT")
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use futures_util::FutureExt;
    use futures_util::future::join_all;

    use super::*;

    /// A database with one reader, and the number of connections that it has opened.
    fn open(timeout: Duration) -> (Database, Arc<AtomicUsize>) {
        let opened = Arc::new(AtomicUsize::new(0));
        let counter = Arc::clone(&opened);
        let connect: Connect = Arc::new(move || {
            counter.fetch_add(1, SeqCst);
            Ok(Box::new(rusqlite::Connection::open_in_memory()?))
        });
        (
            Database::with_readers(1, "test", &connect, &[], timeout).unwrap(),
            opened,
        )
    }

    async fn work_for(database: &Database, lane: Lane, time: Duration) -> Result<(), StoreError> {
        let work = move |_: &mut dyn Sql| {
            thread::sleep(time);
            Ok(())
        };
        database.run(lane, work, |()| ()).await
    }

    #[tokio::test]
    async fn a_deadline_that_passes_in_a_moving_queue_is_no_outage() {
        for lane in [Lane::Read, Lane::Write] {
            let (database, _) = open(Duration::from_secs(1));
            let results =
                join_all((0..200).map(|_| work_for(&database, lane, Duration::from_millis(20))))
                    .await;
            let errors: Vec<_> = results.into_iter().filter_map(Result::err).collect();
            assert!(!errors.is_empty());
            assert!(
                errors.iter().all(|error| matches!(error, StoreError::Busy)),
                "{errors:?}"
            );
        }
    }

    #[tokio::test]
    async fn a_database_that_hangs_is_an_outage_for_all_who_wait() {
        for lane in [Lane::Read, Lane::Write] {
            let (database, _) = open(Duration::from_secs(1));
            let results =
                join_all((0..20).map(|_| work_for(&database, lane, Duration::from_secs(60)))).await;
            assert!(
                results
                    .iter()
                    .all(|result| matches!(result, Err(StoreError::Timeout))),
                "{results:?}"
            );
        }
    }

    #[tokio::test]
    async fn callers_that_go_away_cost_no_connection() {
        let (database, opened) = open(Duration::from_secs(30));
        work_for(&database, Lane::Read, Duration::ZERO)
            .await
            .unwrap();
        let before = opened.load(SeqCst);
        for _ in 0..50 {
            work_for(&database, Lane::Read, Duration::from_millis(20)).now_or_never();
        }
        work_for(&database, Lane::Read, Duration::ZERO)
            .await
            .unwrap();
        assert_eq!(opened.load(SeqCst), before);
    }
}
