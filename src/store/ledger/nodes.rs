//! The nodes that share the ledger, as each reports itself.
//!
//! Whether a node is up goes by the database's clock, since the nodes' clocks may differ.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Ledger, Tx};
use crate::store::StoreError;
use crate::store::database::Lane;
use crate::store::sql::{Sql, args};
use crate::util::clock::{MINUTE, Time};

pub(crate) const REPORT_EVERY: Duration = Duration::from_secs(1);
/// A node that has not reported for this long is taken to be down.
pub(crate) const SILENCE: Duration = Duration::from_secs(10);
/// How long a silent node stays listed, and an update stays to be read.
const KEPT: Duration = MINUTE.saturating_mul(10);
const MAX_LISTED: i64 = 1000;
/// The database's time, in milliseconds since the Unix epoch.
const NOW: &str = "CAST(EXTRACT(EPOCH FROM clock_timestamp()) * 1000 AS BIGINT)";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) name: String,
    pub(crate) release: String,
    pub(crate) time: Time,
    pub(crate) is_draining: bool,
    pub(crate) policy: String,
    pub(crate) policy_loaded: Time,
    /// Its files have mistakes, so an earlier policy is in force.
    pub(crate) has_policy_error: bool,
    /// Each app's version.
    pub(crate) apps: BTreeMap<String, String>,
}

impl Ledger {
    pub(crate) async fn report_node(&self, report: Report) -> Result<(), StoreError> {
        let Some(feed) = &self.feed else {
            return Ok(());
        };
        let has_left = feed.has_left.lock().await;
        if *has_left {
            return Ok(());
        }
        let id = feed.node().to_owned();
        let seen = feed.last_applied();
        self.autocommit(move |tx| {
            let data = tx.seal("nodes", &id, &report)?;
            let statement = format!(
                "INSERT INTO nodes (id, reported, seen, data) VALUES (?1, {NOW}, ?2, ?3)
                 ON CONFLICT (id) DO UPDATE SET reported = excluded.reported, data = excluded.data"
            );
            tx.sql.execute(&statement, args![&id, seen, data]).map(drop)
        })
        .await
    }

    pub(crate) async fn leave(&self) -> Result<(), StoreError> {
        let Some(feed) = &self.feed else {
            return Ok(());
        };
        *feed.has_left.lock().await = true;
        let id = feed.node().to_owned();
        self.autocommit(move |tx| {
            tx.sql
                .execute("DELETE FROM nodes WHERE id = ?1", args![&id])
                .map(drop)
        })
        .await
    }

    pub(crate) async fn other_nodes(&self) -> Result<Vec<Report>, StoreError> {
        let Some(own) = self.feed.as_ref().map(|feed| feed.node().to_owned()) else {
            return Ok(Vec::new());
        };
        self.read(move |tx| {
            let statement = format!(
                "SELECT id, data, ABS({NOW} - reported) FROM nodes WHERE id <> ?1 ORDER BY reported DESC LIMIT ?2"
            );
            let mut reports = Vec::new();
            for mut row in tx.sql.query(&statement, args![&own, MAX_LISTED])? {
                let report: Report = tx.open("nodes", &row.text()?, row.blob()?)?;
                let age = Duration::from_millis(row.int()?.unsigned_abs());
                reports.push(Report { time: tx.now - age, ..report });
            }
            Ok(reports)
        })
        .await
    }

    /// How many nodes that are up have yet to confirm an update.
    pub(super) async fn nodes_behind(&self, update: i64) -> Result<i64, StoreError> {
        let count = move |sql: &mut dyn Sql| count_up_and_behind(sql, update);
        self.database.run(Lane::Read, count, |_| ()).await
    }

    /// Drops silent nodes and old updates. The last old update stays, since a node's cursor may
    /// point at it.
    pub(crate) async fn prune_cluster(&self) -> Result<(), StoreError> {
        self.autocommit(|tx| {
            let silent = format!(
                "DELETE FROM nodes WHERE ABS({NOW} - reported) > {}",
                KEPT.as_millis()
            );
            tx.sql.execute(&silent, &[])?;
            let statement =
                "DELETE FROM notices WHERE id < (SELECT MAX(id) FROM notices WHERE time < ?1)";
            tx.sql.execute(statement, args![tx.now - KEPT]).map(drop)
        })
        .await
    }
}

/// How many nodes are up.
pub(crate) fn count_up(sql: &mut dyn Sql) -> Result<i64, StoreError> {
    count_up_and_behind(sql, i64::MAX)
}

fn count_up_and_behind(sql: &mut dyn Sql, update: i64) -> Result<i64, StoreError> {
    let silence = SILENCE.as_millis();
    sql.number(
        &format!(
            "SELECT COUNT(*) FROM nodes WHERE seen < ?1 AND ABS({NOW} - reported) < {silence}"
        ),
        args![update],
    )
}

impl Tx<'_> {
    pub(super) fn confirm_updates(&mut self, node: &str, seen: i64) -> Result<(), StoreError> {
        self.sql.execute(
            "UPDATE nodes SET seen = ?2 WHERE id = ?1",
            args![node, seen],
        )?;
        Ok(())
    }
}
