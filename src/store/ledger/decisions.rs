//! The decision logs of all the nodes that share the ledger, in batches of lines.

use std::sync::Arc;

use super::{Ledger, SWEEP_BATCH, Tx};
use crate::store::database::run_outside_runtime;
use crate::store::decision_log::record::{DecisionId, Record};
use crate::store::decision_log::{self, Batch, Retention};
use crate::store::sql::{Sql, args};
use crate::store::{StoreError, postgres};
use crate::util::clock::{HOUR, MINUTE, Time};

pub(crate) fn add(
    sql: &mut dyn Sql,
    Batch {
        id,
        earliest,
        latest,
        lines,
    }: &Batch,
) -> Result<(), StoreError> {
    let statement =
        "INSERT INTO decisions (id, earliest, latest, size, lines) VALUES (?1, ?2, ?3, ?4, ?5)
        ON CONFLICT (id) DO NOTHING";
    sql.execute(
        statement,
        args![id, *earliest, *latest, lines.len() as i64, lines],
    )?;
    Ok(())
}

impl Ledger {
    pub(crate) async fn add_decisions(&self, batch: Arc<Batch>) -> Result<(), StoreError> {
        self.autocommit(move |tx| add(tx.sql, &batch)).await
    }

    pub(crate) async fn find_decision(
        &self,
        id: DecisionId,
    ) -> Result<Option<Record<'static>>, StoreError> {
        self.report(move |tx| find(tx.sql, id)).await
    }

    /// Removes the batches that are too old, and then the oldest until the rest fit.
    pub(crate) async fn prune_decisions(&self, retention: Retention) -> Result<(), StoreError> {
        let statement = "SELECT MAX(latest) FROM
            (SELECT latest, SUM(size) OVER (ORDER BY latest DESC) AS kept FROM decisions) AS sizes WHERE kept > ?1";
        let most = i64::try_from(retention.bytes).unwrap_or(i64::MAX);
        let overflow = self
            .report(move |tx| tx.sql.number(statement, args![most]))
            .await?;
        let last = Time(overflow).max(Time::earliest() - retention.age);
        let statement = "DELETE FROM decisions WHERE id IN (SELECT id FROM decisions WHERE latest <= ?1 LIMIT ?2)";
        loop {
            let delete = move |tx: &mut Tx<'_>| tx.sql.execute(statement, args![last, SWEEP_BATCH]);
            if self.autocommit(delete).await? == 0 {
                return Ok(());
            }
        }
    }
}

/// For a command that reads the ledger without being one of its nodes. It blocks.
pub(crate) fn find_at(
    address: &postgres::Address,
    id: DecisionId,
) -> Result<Option<Record<'static>>, StoreError> {
    run_outside_runtime(|| find(&mut *postgres::connect(address, MINUTE / 2)()?, id))
}

fn find(sql: &mut dyn Sql, id: DecisionId) -> Result<Option<Record<'static>>, StoreError> {
    let statement = "SELECT id FROM decisions WHERE latest >= ?1 AND latest < ?2 AND earliest <= ?1 ORDER BY latest LIMIT 10000";
    for mut batch in sql.query(statement, args![id.time(), id.time() + HOUR])? {
        let row = sql.row(
            "SELECT lines FROM decisions WHERE id = ?1",
            args![&batch.text()?],
        )?;
        let lines = row.and_then(|mut row| row.maybe_text()).unwrap_or_default();
        if let Some(record) = decision_log::find_among(lines.as_bytes(), id)? {
            return Ok(Some(record));
        }
    }
    Ok(None)
}
