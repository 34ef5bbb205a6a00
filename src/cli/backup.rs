//! `stepgate backup`, `restore`, `migrate` and `master-key`, which work on the stores themselves.

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use super::CommandError;
use crate::domain::token::vault::Secret;
use crate::server::options::{self, DEFAULT_STATE};
use crate::server::stores::Cluster;
use crate::store::StoreError;
use crate::store::backup::location::Location;
use crate::store::backup::restore::{self, Restored};
use crate::store::backup::{BackupError, create, master_key, transfer};
use crate::store::folder::{self, FolderError};
use crate::store::ledger::backup::rewound::Trust;
use crate::store::ledger::backup::root::Slot;
use crate::store::postgres::Address;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Write everything to one sealed file, while gateways go on running
    Backup(Backup),
    /// Bring a backup back, without making anything usable twice
    Restore(Restore),
    /// Move the installation in a state folder into PostgreSQL and Redis
    Migrate(Stores),
    /// Change the key that seals the installation
    #[command(subcommand)]
    MasterKey(MasterKey),
}

#[derive(clap::Args)]
pub(super) struct Stores {
    /// The state folder of the embedded store
    #[arg(long, env = "STEPGATE_STATE", value_name = "DIR", default_value = DEFAULT_STATE)]
    state: PathBuf,
    #[command(flatten)]
    cluster: Cluster,
}

#[derive(clap::Args)]
pub(super) struct Backup {
    /// A file that does not exist yet; `-` is standard output
    file: PathBuf,
    /// Leave out the decision log, which is usually the largest part
    #[arg(long, env = "STEPGATE_NO_DECISIONS", value_parser = clap::builder::BoolishValueParser::new())]
    no_decisions: bool,
    #[command(flatten)]
    stores: Stores,
}

#[derive(clap::Args)]
pub(super) struct Restore {
    /// The backup. STEPGATE_BACKUP_MASTER_KEY opens one from before a change of the master key
    #[arg(required_unless_present = "in_place")]
    file: Option<PathBuf>,
    /// Check the whole file and the key, and change nothing
    #[arg(long, conflicts_with_all = ["replace", "trust"])]
    dry_run: bool,
    /// Discard the ledger that is there, whatever it has; gateways must be stopped
    #[arg(long)]
    replace: bool,
    /// Take no file, and make safe a ledger that was set back by other means, such as pg_restore
    #[arg(long, conflicts_with_all = ["file", "dry_run", "replace"])]
    in_place: bool,
    /// What you know was not used or withdrawn after the backup; repeatable
    #[arg(long, value_name = "WHAT", value_delimiter = ',')]
    trust: Vec<Trust>,
    #[command(flatten)]
    stores: Stores,
}

#[derive(clap::Subcommand)]
pub(super) enum MasterKey {
    /// Let STEPGATE_NEW_MASTER_KEY open the installation too; with neither key set, replace master.key
    Rotate(Stores),
    /// Keep only the new key, which STEPGATE_MASTER_KEY must be by now
    Finish(Stores),
    /// Keep only the old key, which STEPGATE_MASTER_KEY must still be
    Cancel(Stores),
}

impl Command {
    pub(super) async fn run(self) -> Result<(), CommandError> {
        let work = move || match self {
            Self::Backup(backup) => backup.run(),
            Self::Restore(restore) => restore.run(),
            Self::Migrate(stores) => migrate(&stores),
            Self::MasterKey(command) => command.run(),
        };
        let message = tokio::task::spawn_blocking(work)
            .await
            .map_err(io::Error::other)??;
        if let Some(message) = message {
            writeln!(io::stdout(), "{message}")?;
        }
        Ok(())
    }
}

impl Stores {
    fn location(&self) -> Result<Location, CommandError> {
        Ok(Location {
            state: self.state.clone(),
            postgres: self
                .cluster
                .postgres
                .as_deref()
                .map(Address::parse)
                .transpose()
                .map_err(CommandError::Failed)?,
            redis: self.cluster.redis.clone(),
            given_key: options::secret("STEPGATE_MASTER_KEY"),
        })
    }

    fn key(&self, variable: &str) -> Result<Option<Secret>, CommandError> {
        let key =
            options::secret(variable).map(|text| folder::master_key(&self.state, Some(&text)));
        key.transpose()
            .map_err(|error| CommandError::Failed(format!("{variable}: {error}")))
    }
}

impl Backup {
    fn run(self) -> Result<Option<String>, CommandError> {
        let location = self.stores.location()?;
        if self.file != Path::new("-") {
            let amounts = create::to_file(&location, &self.file, !self.no_decisions)?;
            return Ok(Some(format!(
                "Wrote {amounts} to {}. Keep the master key apart from it.",
                self.file.display()
            )));
        }
        if io::stdout().is_terminal() {
            return Err(CommandError::Failed(
                "a backup is not text; send it to a file or a pipe".to_owned(),
            ));
        }
        create::write(&location, io::stdout().lock(), !self.no_decisions)?;
        Ok(None)
    }
}

impl Restore {
    fn run(self) -> Result<Option<String>, CommandError> {
        let location = self.stores.location()?;
        let ended = |holds| {
            format!(
                "{holds} open hold(s) are now outcome_unknown, and everyone has to sign in and verify again."
            )
        };
        let Some(file) = &self.file else {
            return Ok(Some(ended(restore::in_place(&location, &self.trust)?)));
        };
        let key = self
            .stores
            .key("STEPGATE_BACKUP_MASTER_KEY")?
            .map_or_else(|| location.master_key(), Ok)?;
        let checked = restore::check(file, &key)?;
        let about = format!("The backup of {} has {}.", checked.created, checked.amounts);
        if self.dry_run {
            return Ok(Some(format!("{about} It is whole. Nothing was changed.")));
        }
        Ok(Some(
            match checked.restore(&location, self.replace, &self.trust)? {
                Restored::Refilled { rows } => format!(
                    "{about}\nPut back {rows} user(s) and lost record(s). The ledger keeps what has happened since."
                ),
                Restored::Replaced { open_holds } => {
                    format!("{about}\nRestored it. {}", ended(open_holds))
                }
            },
        ))
    }
}

fn migrate(stores: &Stores) -> Result<Option<String>, CommandError> {
    if stores.cluster.postgres.is_none() {
        return Err(CommandError::Failed(
            "name the cluster with --postgres, and --redis if it has one".to_owned(),
        ));
    }
    let done = transfer::run(&stores.location()?)?;
    let done = done.map_or(
        "This folder is already in this cluster".to_owned(),
        |amounts| format!("Moved {amounts}"),
    );
    Ok(Some(format!(
        "{done}. Start the nodes with this installation's master key in STEPGATE_MASTER_KEY."
    )))
}

impl MasterKey {
    fn run(self) -> Result<Option<String>, CommandError> {
        let (stores, slot) = match self {
            Self::Rotate(stores) => return rotate(&stores).map(Some),
            Self::Finish(stores) => (stores, Slot::Next),
            Self::Cancel(stores) => (stores, Slot::Present),
        };
        let location = stores.location()?;
        let was_rotating = master_key::keep_only(&location, &location.master_key()?, slot)?;
        let before = if was_rotating {
            ""
        } else {
            "No rotation is under way. "
        };
        Ok(Some(format!(
            "{before}Only this master key opens the installation."
        )))
    }
}

fn rotate(stores: &Stores) -> Result<String, CommandError> {
    let location = stores.location()?;
    match stores.key("STEPGATE_NEW_MASTER_KEY")? {
        Some(new) => {
            master_key::add(&location, &location.master_key()?, &new)?;
            Ok(
            "Both keys open the installation. Restart each gateway with the new one in STEPGATE_MASTER_KEY, \
             then run `stepgate master-key finish` with it.".to_owned())
        }
        None if location.keeps_own_key() => {
            let old = master_key::rotate_file(&location)?;
            Ok(format!(
                "master.key is new. Earlier backups need the old key, so move {} to a safe place.",
                old.display()
            ))
        }
        None => Err(CommandError::Failed(
            "set STEPGATE_NEW_MASTER_KEY; `openssl rand -base64 32` makes a key".to_owned(),
        )),
    }
}

impl From<BackupError> for CommandError {
    fn from(error: BackupError) -> Self {
        let text = error.to_string();
        match error {
            BackupError::Missing(_) => Self::NotFound(text),
            BackupError::Refused(_)
            | BackupError::Folder(FolderError::InUse(_))
            | BackupError::Store(StoreError::Moved(_)) => Self::Conflict(text),
            BackupError::Store(
                StoreError::Unavailable(_) | StoreError::Timeout | StoreError::Busy,
            ) => Self::Unavailable(text),
            BackupError::Store(_)
            | BackupError::Folder(_)
            | BackupError::Backup(_)
            | BackupError::NoKey(_) => Self::Failed(text),
        }
    }
}
