//! The loop that each database thread runs.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::{Connect, FinishedJob, Health, Job};
use crate::store::StoreError;
use crate::store::progress::ExchangeOutcome;
use crate::store::sql::Sql;

const MAX_BATCH: usize = 256;
/// A batch commits after this long, so that the writers of other nodes get their turn.
const MAX_TURN: Duration = Duration::from_millis(100);

/// Runs jobs until the queue is closed, and reconnects after an error.
pub(super) fn serve(
    jobs: &Mutex<mpsc::Receiver<Job>>,
    connect: &Connect,
    health: &Health,
    is_write: bool,
    timeout: Duration,
) {
    let batch_size = if is_write { MAX_BATCH } else { 1 };
    let mut connection: Option<Box<dyn Sql>> = None;
    let mut waiting = Vec::new().into_iter();
    loop {
        if waiting.len() == 0 {
            let mut batch = Vec::new();
            let received = jobs.lock().blocking_recv_many(&mut batch, batch_size);
            if received == 0 {
                return;
            }
            waiting = batch.into_iter();
        }

        let mut done: Vec<FinishedJob> = Vec::new();
        health.progress.begin();
        let connected = connection.take().map_or_else(|| connect(), Ok);
        let result = connected.and_then(|mut sql| {
            sql.set_timeout(timeout);
            let outcome = if is_write {
                commit(&mut *sql, &mut waiting, &mut done)?;
                ExchangeOutcome::Answered
            } else {
                read(&mut *sql, &mut waiting, &mut done)
            };
            // A connection on which anything has gone wrong is dropped, which also rolls back.
            if outcome != ExchangeOutcome::Failed {
                connection = Some(sql);
            }
            Ok(outcome)
        });
        health.progress.end(match result {
            Ok(outcome) => outcome,
            Err(_) => ExchangeOutcome::of(&result),
        });

        let result = result.map(|_| ());
        if let Err(error) = &result {
            if error.is_outage() {
                *health.last_error.lock() = Some(error.clone());
            }
            for job in waiting.by_ref() {
                done.push(job(Err(error.clone())));
            }
        }
        for job in done {
            (job.finish)(result.clone());
        }
        if is_write && let Some(sql) = &mut connection {
            sql.after_commit();
        }
    }
}

/// Runs the next job, outside any transaction.
fn read(
    sql: &mut dyn Sql,
    jobs: &mut std::vec::IntoIter<Job>,
    done: &mut Vec<FinishedJob>,
) -> ExchangeOutcome {
    let Some(job) = jobs.next() else {
        return ExchangeOutcome::Skipped;
    };
    let ran = job(Ok(sql));
    let outcome = ran.outcome;
    done.push(ran);
    outcome
}

/// Runs jobs in one transaction. Those that do not start within [`MAX_TURN`] stay in `jobs`.
fn commit(
    sql: &mut dyn Sql,
    jobs: &mut std::vec::IntoIter<Job>,
    done: &mut Vec<FinishedJob>,
) -> Result<(), StoreError> {
    sql.begin()?;
    let began = Instant::now();
    sql.script("SAVEPOINT job")?;
    while let Some(job) = jobs.next() {
        let ran = job(Ok(sql));
        // Releasing fails in a transaction that PostgreSQL has aborted, where a commit would seem to work.
        let ending = if ran.outcome == ExchangeOutcome::Answered {
            "RELEASE job"
        } else {
            "ROLLBACK TO job; RELEASE job"
        };
        done.push(ran);
        if jobs.len() == 0 || began.elapsed() >= MAX_TURN {
            return sql.script(&format!("{ending}; COMMIT"));
        }
        sql.script(&format!("{ending}; SAVEPOINT job"))?;
    }
    sql.script("COMMIT")
}
