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
mod cookie_owners;
pub(crate) mod decisions;
mod following;
pub(crate) mod fraud;
pub(crate) mod holds;
mod keys;
mod lockouts;
mod messages;
pub(crate) mod nodes;
pub(crate) mod outbox;
pub(crate) mod profiles;
mod reschedule;
pub(crate) mod sessions;
mod sign_outs;
mod sweep;
pub(crate) mod users;
pub(crate) mod write_check;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use self::backup::root;
use self::cache::{CacheUpdate, LedgerCache};
use self::change_feed::{ChangeFeed, WaitFor};
use self::sign_outs::SignOuts;
use self::sweep::{SWEEP_BATCH, Swept};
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
        include_str!("ledger/schema_1/fraud.sql")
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
    updates: Vec<CacheUpdate>,
    /// The sign-outs that this node has yet to write.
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
        ledger.report(|tx| tx.load_cache()).await?;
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
        feed.poll(timeout * super::database::REPORT_TIMEOUT_FACTOR)
            .await?;
        ledger.feed = Some(feed);
        // Make sure that the change feed has a row, by which a node can tell that it has missed
        // nothing.
        ledger.write(|tx| tx.publish(WaitFor::Nobody)).await?;
        Ok(ledger)
    }

    async fn open(database: Database, master: &Secret) -> Result<Self, StoreError> {
        let master = Sealer::new(master)?;
        let root = database
            .run(
                Lane::Write,
                move |sql| root::open_or_create(sql, &master),
                |_| (),
            )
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
        let with_large_cache = |tx: &mut Tx<'_>| {
            tx.sql.set_large_cache(true);
            let done = work(tx);
            tx.sql.set_large_cache(false);
            done
        };
        self.run(Lane::Bulk, with_large_cache).await
    }

    /// For look-ups by key.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.run(Lane::Read, work).await
    }

    /// For a shared ledger's maintenance, which does not take the writers' lock. Each statement
    /// commits by itself, and has to be safe to repeat.
    async fn autocommit<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.run(Lane::Read, work).await
    }

    /// For scans, which have their own thread so that they cannot delay holds and releases.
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
        let vault = Arc::clone(&self.vault);
        let cache = Arc::clone(&self.cache);
        let is_shared = self.is_shared();
        let before = Arc::clone(&cache);
        let work = move |sql: &mut dyn Sql| {
            let sign_outs = Some(&before.sign_outs);
            let mut tx = Tx {
                sql,
                vault: &vault,
                now: Time::now(),
                updates: Vec::new(),
                sign_outs,
            };
            let value = work(&mut tx)?;
            let mut published = None;
            if is_shared
                && let Some(wait_for) = tx
                    .updates
                    .iter()
                    .map(|update| update.wait_for(&before))
                    .max()
            {
                let id = tx.publish(wait_for)?;
                published = Some((id, wait_for));
            }
            Ok::<_, E>((value, published, tx.updates))
        };
        let committed = move |(.., updates): &mut (T, _, Vec<CacheUpdate>)| {
            cache.broadcast_own_holds(updates);
            if !is_shared {
                cache.apply(std::mem::take(updates));
            }
        };
        let (value, published, _) = self.database.run(lane, work, committed).await?;
        if let Some((id, wait_for)) = published
            && wait_for > WaitFor::Nobody
        {
            Box::pin(self.propagate(id, wait_for)).await;
        }
        Ok(value)
    }
}

impl Tx<'_> {
    /// Queues the updates that fill an empty [`LedgerCache`].
    fn load_cache(&mut self) -> Result<(), StoreError> {
        self.load_keys()?;
        self.load_flags()?;
        self.load_rewind()?;
        self.load_withheld()?;
        self.load_cookie_owners()?;
        self.load_sessions()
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
    super::database::run_outside_runtime(|| open_vault(&mut *connect()?, master))
}

fn open_vault(sql: &mut dyn Sql, master: &Secret) -> Result<Vault, StoreError> {
    let Some((root, _)) = root::unseal(sql, &Sealer::new(master)?)? else {
        return Err(StoreError::Unavailable("the ledger is empty".to_owned()));
    };
    Ok(Vault::new(&root)?)
}
