//! Runs blocking SQL on threads of its own, with a deadline on every wait.
//!
//! One thread writes. It takes all the writes that are waiting, runs each under a savepoint, and
//! commits them together, so many holds share one flush to disk and none sees another half done.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::StoreError;
use super::sql::{Sql, args};

const QUEUE: usize = 4096;
const MAX_BATCH: usize = 256;
/// A batch commits after this long, so that the writers of other nodes get their turn.
const MAX_TURN: Duration = Duration::from_millis(100);
const READERS: usize = 2;
/// Reports and exports may take this many times as long as other operations.
pub(super) const REPORT_PATIENCE: u32 = 20;

pub(crate) type Connect = Arc<dyn Fn() -> Result<Box<dyn Sql>, StoreError> + Send + Sync>;

/// Runs with a connection, or with the reason that there is none.
type Job = Box<dyn FnOnce(Result<&mut dyn Sql, StoreError>) -> Ran + Send>;

struct Ran {
    keep: bool,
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
    writes: mpsc::Sender<Job>,
    reads: mpsc::Sender<Job>,
    reports: mpsc::Sender<Job>,
    patience: Duration,
}

impl Database {
    /// Connects, and applies those of `migrations` that the database has not had.
    pub(crate) fn open(
        name: &'static str,
        connect: &Connect,
        migrations: &[&str],
        patience: Duration,
    ) -> Result<Self, StoreError> {
        Self::with_readers(READERS, name, connect, migrations, patience)
    }

    pub(super) fn with_readers(
        readers: usize,
        name: &'static str,
        connect: &Connect,
        migrations: &[&str],
        patience: Duration,
    ) -> Result<Self, StoreError> {
        apart(|| {
            let mut sql = connect()?;
            // Another node may be in the middle of a long migration.
            sql.allow(patience * REPORT_PATIENCE);
            migrate(name, &mut *sql, migrations)
        })?;
        let lane = |threads, is_write, patience| {
            let (sender, receiver) = mpsc::channel(QUEUE);
            let receiver = Arc::new(Mutex::new(receiver));
            for _ in 0..threads {
                let (receiver, connect) = (Arc::clone(&receiver), Arc::clone(connect));
                let spawned = thread::Builder::new()
                    .name(name.to_owned())
                    .spawn(move || serve(&receiver, &connect, is_write, patience));
                spawned.map_err(|error| StoreError::Away(error.to_string()))?;
            }
            Ok::<_, StoreError>(sender)
        };
        let (writes, reads) = (lane(1, true, patience)?, lane(readers, false, patience)?);
        Ok(Self { writes, reads, reports: lane(1, false, patience * REPORT_PATIENCE)?, patience })
    }

    /// Runs `work`. On the write lane it is atomic, undone if it fails, and durable on return;
    /// `committed` then runs on the writer's thread, in the order of the writes.
    ///
    /// After a timeout the work may still have been done.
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
            let result = match connection {
                Ok(_) if reply.is_closed() => Err(StoreError::Timeout.into()),
                Ok(connection) => work(connection),
                Err(error) => Err(error.into()),
            };
            let keep = result.is_ok();
            // Even a refusal may rest on an earlier write of the same batch, so it waits too.
            let finish = move |commit: Result<(), StoreError>| {
                let mut result = commit.map_err(E::from).and(result);
                result.iter_mut().next().map(committed);
                let _ = reply.send(result);
            };
            Ran { keep, finish: Box::new(finish) }
        });
        let (queue, patience) = match lane {
            Lane::Write => (&self.writes, self.patience),
            Lane::Bulk => (&self.writes, self.patience * REPORT_PATIENCE),
            Lane::Read => (&self.reads, self.patience),
            Lane::Report => (&self.reports, self.patience * REPORT_PATIENCE),
        };
        queue.try_send(job).map_err(|_| StoreError::Busy)?;
        let answer = tokio::time::timeout(patience, answer).await.map_err(|_| StoreError::Timeout)?;
        answer.map_err(|_| StoreError::Away("its thread has stopped".to_owned()))?
    }
}

/// Runs `work` on a thread that has no async runtime, since a connection may need its own.
pub(super) fn apart<T: Send>(work: impl FnOnce() -> Result<T, StoreError> + Send) -> Result<T, StoreError> {
    let done = thread::scope(|scope| thread::Builder::new().spawn_scoped(scope, work).ok()?.join().ok());
    done.unwrap_or_else(|| Err(StoreError::Away("its thread has stopped".to_owned())))
}

pub(super) fn migrate(name: &'static str, sql: &mut dyn Sql, migrations: &[&str]) -> Result<(), StoreError> {
    sql.begin()?;
    sql.script("CREATE TABLE IF NOT EXISTS schema_version (version BIGINT NOT NULL)")?;
    let found = sql.number("SELECT MAX(version) FROM schema_version", &[])?;
    let known = migrations.len() as i64;
    if found > known {
        return Err(StoreError::Newer { name, found, known });
    }
    for (version, statements) in (1..).zip(migrations).filter(|(version, _)| *version > found) {
        sql.script(statements)?;
        sql.execute("INSERT INTO schema_version (version) VALUES (?1)", args![version])?;
    }
    sql.script("COMMIT")
}

fn serve(jobs: &Mutex<mpsc::Receiver<Job>>, connect: &Connect, is_write: bool, patience: Duration) {
    let (mut connection, mut waiting) = (None, Vec::new().into_iter());
    loop {
        if waiting.len() == 0 {
            let mut batch = Vec::new();
            if jobs.lock().blocking_recv_many(&mut batch, if is_write { MAX_BATCH } else { 1 }) == 0 {
                return;
            }
            waiting = batch.into_iter();
        }
        let mut done = Vec::new();
        let result = connection.take().map_or_else(|| connect(), Ok).and_then(|mut sql| {
            sql.allow(patience);
            if is_write {
                commit(&mut *sql, &mut waiting, &mut done)?;
            } else {
                done.extend(waiting.by_ref().map(|job| job(Ok(&mut *sql))));
            }
            // A connection on which anything has gone wrong is dropped, which also rolls back.
            connection = Some(sql).filter(|_| is_write || done.iter().all(|ran: &Ran| ran.keep));
            Ok(())
        });
        if let Err(error) = &result {
            done.extend(waiting.by_ref().map(|job| job(Err(error.clone()))));
        }
        done.into_iter().for_each(|ran| (ran.finish)(result.clone()));
        connection.iter_mut().filter(|_| is_write).for_each(|sql| sql.rest());
    }
}

/// Leaves in `jobs` those for which the turn was too short.
fn commit(sql: &mut dyn Sql, jobs: &mut std::vec::IntoIter<Job>, done: &mut Vec<Ran>) -> Result<(), StoreError> {
    sql.begin()?;
    let began = Instant::now();
    sql.script("SAVEPOINT job")?;
    while let Some(job) = jobs.next() {
        let ran = job(Ok(sql));
        // Releasing fails in a transaction that PostgreSQL has aborted, where a commit would seem to work.
        let ending = if ran.keep { "RELEASE job" } else { "ROLLBACK TO job; RELEASE job" };
        done.push(ran);
        if jobs.len() == 0 || began.elapsed() >= MAX_TURN {
            return sql.script(&format!("{ending}; COMMIT"));
        }
        sql.script(&format!("{ending}; SAVEPOINT job"))?;
    }
    sql.script("COMMIT")
}
