//! The durable store. Each submodule adds one table's operations to [`Tx`].
//!
//! A record's searchable parts are columns. The rest is JSON, sealed under a context that names
//! the row, so that rows cannot be swapped for one another.

pub(crate) mod attempts;
pub(crate) mod backup;
pub(crate) mod cache;
mod change_feed;
pub(crate) mod checks;
mod cookie_map;
pub(crate) mod decisions;
pub(crate) mod fraud;
pub(crate) mod holds;
mod keys;
mod lockouts;
pub(crate) mod nodes;
pub(crate) mod outbox;
pub(crate) mod profiles;
mod reschedule;
pub(crate) mod sessions;
mod sign_outs;
pub(crate) mod users;
pub(crate) mod write_check;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use self::backup::root;
use self::cache::{LedgerCache, Notice};
use self::change_feed::{ChangeFeed, Reach};
use self::sign_outs::SignOuts;
use super::database::{Database, Lane};
use super::sql::{Sql, args};
use super::{StoreError, postgres, sqlite};
use crate::domain::token::vault::{Sealer, Secret, Vault};
use crate::util::clock::Time;

/// Each entry is one schema version. A released entry never changes.
const MIGRATIONS: [&str; 2] = [
    concat!(
        include_str!("ledger/schema_1/core.sql"),
        include_str!("ledger/schema_1/outbox.sql"),
        include_str!("ledger/schema_1/checks.sql"),
        include_str!("ledger/schema_1/desk.sql")
    ),
    include_str!("ledger/schema_2/cluster.sql"),
];
/// Connections for look-ups, from each node of a cluster.
const SHARED_READERS: usize = 4;

pub(crate) struct Ledger {
    database: Arc<Database>,
    /// Only where other nodes write too.
    feed: Option<ChangeFeed>,
    pub(crate) vault: Arc<Vault>,
    pub(crate) cache: Arc<LedgerCache>,
}

/// The ledger, for the length of one operation.
pub(crate) struct Tx<'a> {
    sql: &'a mut dyn Sql,
    pub(crate) vault: &'a Vault,
    pub(crate) now: Time,
    notices: Vec<Notice>,
    /// Those that this node has yet to write.
    sign_outs: Option<&'a SignOuts>,
}

impl Ledger {
    pub(crate) async fn embedded(
        path: &Path,
        master: &Secret,
        timeout: Duration,
    ) -> Result<Self, StoreError> {
        let database =
            Database::open("ledger", &sqlite::connect(path, true), &MIGRATIONS, timeout)?;
        let ledger = Self::open(database, master).await?;
        ledger.report(|tx| tx.recall()).await?;
        Ok(ledger)
    }

    pub(crate) async fn shared(
        address: &postgres::Address,
        master: &Secret,
        timeout: Duration,
    ) -> Result<Self, StoreError> {
        let connect = postgres::connect(address, timeout);
        let database =
            Database::with_readers(SHARED_READERS, "ledger", &connect, &MIGRATIONS, timeout)?;
        let mut ledger = Self::open(database, master).await?;
        let feed = ChangeFeed::start(&connect, &ledger.vault, &ledger.cache, timeout)?;
        feed.look(timeout * super::database::REPORT_TIMEOUT_FACTOR)
            .await?;
        ledger.feed = Some(feed);
        // From here on the table has a row, by which a node can tell that it has missed nothing.
        ledger.write(|tx| tx.publish(Reach::Nobody)).await?;
        Ok(ledger)
    }

    async fn open(database: Database, master: &Secret) -> Result<Self, StoreError> {
        let master = Sealer::new(master)?;
        let root = database
            .run(Lane::Write, move |sql| root::admit(sql, &master), |_| ())
            .await?;
        let vault = Arc::new(Vault::new(&root)?);
        let ledger = Self {
            database: Arc::new(database),
            feed: None,
            vault,
            cache: Arc::default(),
        };
        ledger.write(|tx| tx.ensure_keys()).await?;
        Ok(ledger)
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.feed.is_some()
    }

    /// Runs `work` atomically. It is durable on return, and undone if it fails.
    pub(crate) async fn write<T, E>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        self.run(Lane::Write, work).await
    }

    /// As [`Self::write`], with a deadline long enough for an import. Other writes wait meanwhile.
    pub(crate) async fn bulk<T, E>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        let with_room = |tx: &mut Tx<'_>| {
            tx.sql.make_room(true);
            let done = work(tx);
            tx.sql.make_room(false);
            done
        };
        self.run(Lane::Bulk, with_room).await
    }

    /// For look-ups by key.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.run(Lane::Read, work).await
    }

    /// For a shared ledger's housekeeping, which does not wait for the writers' turn. Each of its
    /// statements commits by itself, and has to be safe to repeat.
    async fn aside<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.run(Lane::Read, work).await
    }

    /// For scans, which run apart from holds and releases.
    pub(crate) async fn report<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.run(Lane::Report, work).await
    }

    async fn run<T, E>(
        &self,
        lane: Lane,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        let (vault, cache, is_shared) = (
            Arc::clone(&self.vault),
            Arc::clone(&self.cache),
            self.is_shared(),
        );
        let before = Arc::clone(&cache);
        let work = move |sql: &mut dyn Sql| {
            let sign_outs = Some(&before.sign_outs);
            let mut tx = Tx {
                sql,
                vault: &vault,
                now: Time::now(),
                notices: Vec::new(),
                sign_outs,
            };
            let value = work(&mut tx)?;
            let reach = tx
                .notices
                .iter()
                .filter(|_| is_shared)
                .map(|notice| notice.reach(&before))
                .max();
            let published = reach
                .map(|reach| tx.publish(reach).map(|id| (id, reach)))
                .transpose()?;
            Ok::<_, E>((value, published, tx.notices))
        };
        let committed = move |(.., notices): &mut (T, _, Vec<Notice>)| {
            cache.tell_own(notices);
            if !is_shared {
                cache.apply(std::mem::take(notices));
            }
        };
        let (value, published, _) = self.database.run(lane, work, committed).await?;
        if let Some((id, reach)) = published.filter(|(_, reach)| *reach > Reach::Nobody) {
            Box::pin(self.spread(id, reach)).await;
        }
        Ok(value)
    }

    /// Ends the holds whose time is up, and drops what no longer matters.
    pub(crate) async fn sweep(&self) -> Result<(), StoreError> {
        self.cache.forget_lapsed(Time::now(), Time::earliest());
        if self.read(|tx| tx.has_lapsed()).await? {
            while self.write(|tx| tx.sweep()).await? {}
        }
        if self.cache.keys.load().has_retired_keys(Time::now()) {
            self.write(|tx| tx.drop_retired_keys()).await?;
        }
        self.reschedule().await
    }
}

/// Rows of each table that one sweep deals with, so that it never holds up the writer for long.
const SWEEP: i64 = 200;

impl Tx<'_> {
    /// Makes the notices that fill an empty [`LedgerCache`].
    fn recall(&mut self) -> Result<(), StoreError> {
        self.recall_keys()?;
        self.recall_flags()?;
        self.recall_rewind()?;
        self.recall_withheld()
    }

    fn seal(&self, table: &str, id: &str, record: &impl Serialize) -> Result<Vec<u8>, StoreError> {
        Ok(self.vault.records.seal(
            format!("{table}/{id}").as_bytes(),
            &serde_json::to_vec(record)?,
        )?)
    }

    fn open<T: DeserializeOwned>(
        &self,
        table: &str,
        id: &str,
        sealed: Vec<u8>,
    ) -> Result<T, StoreError> {
        Ok(serde_json::from_slice(
            &self
                .vault
                .records
                .open(format!("{table}/{id}").as_bytes(), sealed)?,
        )?)
    }

    /// Adds to a named counter, and gives its new value.
    fn count(&mut self, name: &str, change: i64) -> Result<i64, StoreError> {
        let statement = "INSERT INTO counters (name, value) VALUES (?1, ?2)
            ON CONFLICT (name) DO UPDATE SET value = counters.value + excluded.value RETURNING value";
        self.sql.number(statement, args![name, change])
    }

    fn has_lapsed(&mut self) -> Result<bool, StoreError> {
        let statement =
            "SELECT CAST(1 AS BIGINT) WHERE EXISTS (SELECT 1 FROM holds WHERE is_open = 1 AND expires <= ?1)
            OR EXISTS (SELECT 1 FROM held WHERE expires <= ?1)
            OR EXISTS (SELECT 1 FROM sessions WHERE expires <= ?1 AND (state <> 'withheld' OR expires <= ?2))
            OR EXISTS (SELECT 1 FROM standings WHERE expires <= ?2)";
        Ok(self
            .sql
            .row(statement, args![self.now, Time::earliest()])?
            .is_some())
    }

    /// Says whether there may be more. Revocations, lockouts and withheld cookies protect users, so a
    /// step forward of the clock, which may be a mistake, does not drop them.
    fn sweep(&mut self) -> Result<bool, StoreError> {
        let (now, earliest) = (self.now, Time::earliest());
        let more = [
            self.expire_holds()?,
            self.drop_some(
                "sessions",
                "cookie",
                "expires <= ?1 AND state <> 'withheld'",
                now,
            )?,
            self.drop_some("sessions", "cookie", "expires <= ?1", earliest)?,
            self.drop_some("standings", "id", "expires <= ?1", earliest)?,
        ];
        Ok(more.contains(&true))
    }

    /// Deletes some rows whose `expires` has passed, and says whether there may be more.
    fn drop_lapsed(&mut self, table: &'static str, key: &'static str) -> Result<bool, StoreError> {
        self.drop_some(table, key, "expires <= ?1", self.now)
    }

    /// The same for any condition, in which `?1` is `time`.
    fn drop_some(
        &mut self,
        table: &'static str,
        key: &'static str,
        condition: &'static str,
        time: Time,
    ) -> Result<bool, StoreError> {
        let statement = format!(
            "DELETE FROM {table} WHERE {key} IN (SELECT {key} FROM {table} WHERE {condition} LIMIT {SWEEP})"
        );
        Ok(self.sql.execute(&statement, args![time])? == SWEEP.unsigned_abs())
    }
}

/// The vault of an embedded ledger that exists, and that a running gateway may be using.
pub(crate) fn vault_of(path: &Path, master: &Secret) -> Result<Vault, StoreError> {
    if !path.is_file() {
        return Err(StoreError::Unavailable(format!(
            "{} is missing",
            path.display()
        )));
    }
    open_vault(&mut *sqlite::connect(path, true)()?, master)
}

/// The same for a shared ledger. It blocks.
pub(crate) fn vault_at(address: &postgres::Address, master: &Secret) -> Result<Vault, StoreError> {
    let connect = postgres::connect(address, crate::util::clock::MINUTE / 2);
    super::database::apart(|| open_vault(&mut *connect()?, master))
}

fn open_vault(sql: &mut dyn Sql, master: &Secret) -> Result<Vault, StoreError> {
    let root = root::unseal(sql, &Sealer::new(master)?)?;
    Ok(Vault::new(
        &root
            .ok_or_else(|| StoreError::Unavailable("the ledger is empty".to_owned()))?
            .0,
    )?)
}
