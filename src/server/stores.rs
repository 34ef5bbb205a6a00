//! Choosing and opening the ledger and the history.

use super::StartError;
use super::options::{self, Options};
use crate::store::folder::{self, Folder};
use crate::store::history::embedded::EmbeddedHistory;
use crate::store::history::shared::RedisHistory;
use crate::store::ledger::profiles::PostgresHistory;
use crate::store::postgres::Address;
use crate::store::{History, Ledger};

const NEEDS_KEY: &str = "a cluster needs STEPGATE_MASTER_KEY, the same on every node; `openssl rand -base64 32` makes one";

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Cluster")]
#[group(id = "cluster")]
pub(crate) struct Cluster {
    /// Keep the ledger in PostgreSQL
    #[arg(
        long,
        env = "STEPGATE_POSTGRES",
        value_name = "URL",
        hide_env_values = true
    )]
    pub(crate) postgres: Option<String>,
    /// Keep the history in Redis or Valkey
    #[arg(
        long,
        env = "STEPGATE_REDIS",
        value_name = "URL",
        hide_env_values = true
    )]
    pub(crate) redis: Option<String>,
}

pub(super) async fn open(
    options: &Options,
    folder: &Folder,
) -> Result<(Ledger, Box<dyn History>), StartError> {
    let Cluster { postgres, redis } = &options.cluster;
    let limits = &options.limits;
    let given = options::secret("STEPGATE_MASTER_KEY");
    let ledger = match postgres {
        Some(url) => {
            let address = Address::parse(url).map_err(StartError::Flag)?;
            let given = given.ok_or_else(|| StartError::Flag(NEEDS_KEY.to_owned()))?;
            let master = folder::master_key(&folder.path, Some(&given))?;
            Ledger::shared(&address, &master, limits.store_timeout).await?
        }
        None => {
            let master = folder.master_key(given.as_deref())?;
            Ledger::embedded(
                &folder.path.join(folder::LEDGER),
                &master,
                limits.store_timeout,
            )
            .await?
        }
    };
    let history: Box<dyn History> = match redis {
        Some(url) => Box::new(RedisHistory::open(url, &ledger.vault, limits).await?),
        // A history on each node would give each user a limit on each node.
        None if ledger.is_shared() => Box::new(PostgresHistory::open(&ledger, limits).await?),
        None => Box::new(EmbeddedHistory::open(&folder.path.join(folder::HISTORY), limits).await?),
    };
    Ok((ledger, history))
}
