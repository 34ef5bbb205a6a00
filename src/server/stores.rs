//! Choosing and opening the ledger and the history.

use super::StartError;
use super::options::{self, Options};
use crate::store::folder::{self, Folder};
use crate::store::history::embedded::Embedded;
use crate::store::{History, Ledger};

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Cluster")]
#[group(id = "cluster")]
pub(crate) struct Cluster {
    /// Keep the ledger in PostgreSQL
    #[arg(long, env = "STEPGATE_POSTGRES", value_name = "URL", hide_env_values = true)]
    pub(crate) postgres: Option<String>,
    /// Keep the history in Redis or Valkey
    #[arg(long, env = "STEPGATE_REDIS", value_name = "URL", hide_env_values = true)]
    pub(crate) redis: Option<String>,
}

pub(super) async fn open(options: &Options, folder: &Folder) -> Result<(Ledger, Box<dyn History>), StartError> {
    let master = folder.master_key(options::secret("STEPGATE_MASTER_KEY").as_deref())?;
    let ledger = Ledger::embedded(&folder.path.join(folder::LEDGER), &master, options.limits.store_timeout).await?;
    Ok((ledger, Box::new(Embedded::open(&folder.path.join(folder::HISTORY), &options.limits).await?)))
}
