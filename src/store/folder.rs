//! The state folder: one process at a time, and readable by its owner alone.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use base64::Engine;

use crate::domain::token::vault::Secret;
use crate::util::crypto;

pub(crate) const LEDGER: &str = "ledger.db";
pub(crate) const HISTORY: &str = "history.db";
pub(crate) const DECISIONS: &str = "decisions";
pub(crate) const MASTER_KEY: &str = "master.key";
pub(crate) const ADMIN_TOKEN: &str = "admin.token";
pub(crate) const ADMIN_URL: &str = "admin.url";

#[derive(Debug, thiserror::Error)]
pub(crate) enum FolderError {
    #[error("another stepgate process is using the state folder {}; give each its own --state", .0.display())]
    InUse(PathBuf),
    #[error("cannot use {}: {}", .0.display(), .1)]
    Io(PathBuf, io::Error),
    #[error("the master key must be 32 bytes in base64; `openssl rand -base64 32` makes one")]
    MalformedKey,
    #[error("{} has a ledger but no master.key; set STEPGATE_MASTER_KEY to the key that it was made with", .0.display())]
    MissingKey(PathBuf),
}

/// A state folder that this process has to itself.
pub(crate) struct Folder {
    pub(crate) path: PathBuf,
    _lock: File,
}

impl Folder {
    pub(crate) fn claim(path: &Path) -> Result<Self, FolderError> {
        Self::lock(path, "lock")
    }

    /// For changing the key files, which a gateway that is running does not read again.
    pub(crate) fn claim_keys(path: &Path) -> Result<Self, FolderError> {
        Self::lock(path, "keys.lock")
    }

    fn lock(path: &Path, name: &str) -> Result<Self, FolderError> {
        let io = |error| FolderError::Io(path.to_owned(), error);
        make_private(path).map_err(io)?;
        let lock = private().write(true).open(path.join(name)).map_err(io)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self {
                path: path.to_owned(),
                _lock: lock,
            }),
            Err(TryLockError::WouldBlock) => Err(FolderError::InUse(path.to_owned())),
            Err(TryLockError::Error(error)) => Err(io(error)),
        }
    }

    /// The secret in a file of the folder. If there is none, a new one is made and kept there.
    pub(crate) fn secret(
        &self,
        name: &str,
        make: impl FnOnce() -> String,
    ) -> Result<String, FolderError> {
        if let Some(secret) = read(&self.path, name)? {
            return Ok(secret);
        }
        let secret = make();
        self.write(name, &secret)?;
        Ok(secret)
    }

    /// Replaces a file in one step, so that a crash leaves the old text or the new.
    pub(crate) fn write(&self, name: &str, line: &str) -> Result<(), FolderError> {
        let draft = format!("{name}.new");
        let written = private()
            .write(true)
            .truncate(true)
            .open(self.path.join(&draft))
            .and_then(|mut file| {
                writeln!(file, "{line}")?;
                file.sync_all()
            });
        written.map_err(|error| FolderError::Io(self.path.join(name), error))?;
        self.rename(&draft, name)
    }

    /// The new name is on the disk when it returns.
    pub(crate) fn rename(&self, from: &str, to: &str) -> Result<(), FolderError> {
        let renamed = fs::rename(self.path.join(from), self.path.join(to));
        renamed
            .and_then(|()| File::open(&self.path)?.sync_all())
            .map_err(|error| FolderError::Io(self.path.join(to), error))
    }

    /// The master key that was given, or else the folder's own, which a new installation makes.
    pub(crate) fn master_key(&self, given: Option<&str>) -> Result<Secret, FolderError> {
        if given.is_none() && !self.path.join(LEDGER).exists() {
            self.secret(MASTER_KEY, new_master_key)?;
        }
        master_key(&self.path, given)
    }
}

pub(crate) fn new_master_key() -> String {
    base64::engine::general_purpose::STANDARD.encode(crypto::random::<32>())
}

/// The master key that was given, or else the one in the folder.
pub(crate) fn master_key(folder: &Path, given: Option<&str>) -> Result<Secret, FolderError> {
    let text = match given {
        Some(text) => text.to_owned(),
        None => {
            read(folder, MASTER_KEY)?.ok_or_else(|| FolderError::MissingKey(folder.to_owned()))?
        }
    };
    crypto::from_any_base64(&text)
        .and_then(|bytes| bytes.try_into().ok())
        .ok_or(FolderError::MalformedKey)
}

/// The line in a file of a state folder, which another process may be using.
pub(crate) fn read(folder: &Path, name: &str) -> Result<Option<String>, FolderError> {
    match fs::read_to_string(folder.join(name)) {
        Ok(text) => Ok(Some(text.trim().to_owned()).filter(|text| !text.is_empty())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(FolderError::Io(folder.join(name), error)),
    }
}

/// Options that create a file for its owner alone.
pub(crate) fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.create(true).mode(0o600);
    options
}

pub(crate) fn make_private(folder: &Path) -> io::Result<()> {
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)
}

/// Creates an empty file unless there is one. An existing database must not be opened here:
/// closing any descriptor of it would release the locks that SQLite holds.
pub(super) fn touch_private(path: &Path) -> io::Result<()> {
    match private().write(true).create_new(true).open(path) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}
