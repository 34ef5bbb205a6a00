//! Where an installation is kept, and whether a gateway is using it.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::{BackupError, at};
use crate::domain::token::vault::{Sealer, Secret};
use crate::store::folder::{self, Folder};
use crate::store::ledger::backup::LedgerConnection;
use crate::store::ledger::backup::root::{self, Slot};
use crate::store::ledger::nodes::{SILENCE, count_up};
use crate::store::postgres::{self, Address};
use crate::store::sql::Sql;
use crate::store::sqlite;
use crate::util::clock::HOUR;

const TO_CONNECT: Duration = Duration::from_secs(20);
/// One statement may have to empty a table of a hundred million rows.
const PER_STATEMENT: Duration = HOUR;
/// The schema version from which nodes report themselves.
const HAS_NODES: usize = 2;

pub(crate) struct Location {
    pub(crate) state: PathBuf,
    pub(crate) postgres: Option<Address>,
    pub(crate) redis: Option<String>,
    pub(crate) given_key: Option<String>,
}

impl Location {
    /// The state folder alone.
    pub(super) fn embedded(&self) -> Self {
        Self {
            state: self.state.clone(),
            postgres: None,
            redis: None,
            given_key: self.given_key.clone(),
        }
    }

    pub(crate) fn keeps_own_key(&self) -> bool {
        self.postgres.is_none() && self.given_key.is_none()
    }

    pub(crate) fn master_key(&self) -> Result<Secret, BackupError> {
        let has_file =
            self.keeps_own_key() && folder::read(&self.state, folder::MASTER_KEY)?.is_some();
        if self.given_key.is_none() && !has_file {
            return Err(BackupError::NoKey(self.to_string()));
        }
        Ok(folder::master_key(&self.state, self.given_key.as_deref())?)
    }

    /// Connects to the ledger, and creates the state folder if it is missing.
    pub(super) fn connect(&self) -> Result<LedgerConnection, BackupError> {
        let Some(address) = &self.postgres else {
            folder::make_private(&self.state).map_err(at(&self.state))?;
            let mut sql = sqlite::connect(&self.state.join(folder::LEDGER), true)()?;
            sql.set_large_cache(true);
            return Ok(LedgerConnection::new(sql, true));
        };
        let mut sql = postgres::connect(address, TO_CONNECT)()?;
        // Check under the short timeout that the server answers, before the long one applies.
        sql.script("SELECT 1")?;
        sql.set_timeout(PER_STATEMENT);
        Ok(LedgerConnection::new(sql, false))
    }

    /// Connects to a ledger that must exist, and returns its schema version too.
    pub(super) fn existing_ledger(&self) -> Result<(LedgerConnection, usize), BackupError> {
        if self.postgres.is_none() && !self.state.join(folder::LEDGER).is_file() {
            return Err(BackupError::Missing(self.to_string()));
        }
        let mut ledger = self.connect()?;
        match ledger.version()? {
            0 => Err(BackupError::Missing(self.to_string())),
            version => Ok((ledger, version)),
        }
    }

    pub(super) fn root_key(
        &self,
        sql: &mut dyn Sql,
        master: &Sealer,
    ) -> Result<(Secret, Slot), BackupError> {
        root::unseal(sql, master)?.ok_or_else(|| BackupError::Missing(self.to_string()))
    }

    /// Fails if a gateway is running. None can start on a folder while the result is kept.
    pub(super) fn claim(
        &self,
        ledger: &mut LedgerConnection,
    ) -> Result<Option<Folder>, BackupError> {
        if self.postgres.is_none() {
            return Ok(Some(Folder::claim(&self.state)?));
        }
        if ledger.version()? >= HAS_NODES && ledger.snapshot(count_up)? > 0 {
            let help = format!(
                "stop every node first; one that was killed counts for {} s more",
                SILENCE.as_secs()
            );
            return Err(BackupError::Refused(format!(
                "a gateway is using {self}; {help}"
            )));
        }
        Ok(None)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.postgres {
            Some(_) => f.write_str("the PostgreSQL database"),
            None => write!(f, "the state folder {}", self.state.display()),
        }
    }
}
