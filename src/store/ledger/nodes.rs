//! The nodes that share the ledger, as each reports itself.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Ledger, Tx};
use crate::clock::{MINUTE, Time};
use crate::store::StoreError;
use crate::store::database::Lane;
use crate::store::sql::{Sql, args};

pub(crate) const REPORT_EVERY: Duration = Duration::from_secs(1);
/// A node that has not reported for this long is taken to be down.
pub(crate) const SILENCE: Duration = Duration::from_secs(10);
/// How long a silent node stays listed, and a notice stays to be read.
const KEPT: Duration = MINUTE.saturating_mul(10);
const MAX_LISTED: i64 = 1000;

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
        let Some(feed) = &self.feed else { return Ok(()) };
        let has_left = feed.has_left.lock().await;
        if *has_left {
            return Ok(());
        }
        let (id, seen) = (feed.node().to_owned(), feed.reached());
        self.aside(move |tx| {
            let data = tx.seal("nodes", &id, &report)?;
            let statement = "INSERT INTO nodes (id, reported, seen, data) VALUES (?1, ?2, ?3, ?4)
                ON CONFLICT (id) DO UPDATE SET reported = excluded.reported, data = excluded.data";
            tx.sql.execute(statement, args![&id, report.time, seen, data]).map(drop)
        })
        .await
    }

    pub(crate) async fn leave(&self) -> Result<(), StoreError> {
        let Some(feed) = &self.feed else { return Ok(()) };
        *feed.has_left.lock().await = true;
        let id = feed.node().to_owned();
        self.aside(move |tx| tx.sql.execute("DELETE FROM nodes WHERE id = ?1", args![&id]).map(drop)).await
    }

    pub(crate) async fn other_nodes(&self) -> Result<Vec<Report>, StoreError> {
        let Some(own) = self.feed.as_ref().map(|feed| feed.node().to_owned()) else { return Ok(Vec::new()) };
        self.read(move |tx| {
            let statement = "SELECT id, data FROM nodes WHERE id <> ?1 ORDER BY reported DESC LIMIT ?2";
            let rows = tx.sql.query(statement, args![&own, MAX_LISTED])?;
            rows.into_iter().map(|mut row| tx.open("nodes", &row.text()?, row.blob()?)).collect()
        })
        .await
    }

    /// How many nodes that are up have yet to confirm a notice.
    pub(super) async fn nodes_behind(&self, notice: i64) -> Result<i64, StoreError> {
        let statement = "SELECT COUNT(*) FROM nodes WHERE seen < ?1 AND reported > ?2";
        let count = move |sql: &mut dyn Sql| sql.number(statement, args![notice, Time::now() - SILENCE]);
        self.database.run(Lane::Read, count, |_| ()).await
    }

    /// Drops silent nodes and old notices. The last notice stays, as the place to read on from.
    pub(crate) async fn prune_cluster(&self) -> Result<(), StoreError> {
        self.aside(|tx| {
            tx.sql.execute("DELETE FROM nodes WHERE reported < ?1", args![tx.now - KEPT])?;
            let statement = "DELETE FROM notices WHERE id < (SELECT MAX(id) FROM notices WHERE time < ?1)";
            tx.sql.execute(statement, args![tx.now - KEPT]).map(drop)
        })
        .await
    }
}

impl Tx<'_> {
    pub(super) fn confirm_notices(&mut self, node: &str, seen: i64) -> Result<(), StoreError> {
        self.sql.execute("UPDATE nodes SET seen = ?2 WHERE id = ?1", args![node, seen]).map(drop)
    }
}
