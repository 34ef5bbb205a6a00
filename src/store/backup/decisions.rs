//! The decision log, which is files in a state folder and batches of lines in PostgreSQL.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use super::archive::{Lines, Part};
use super::location::Location;
use super::{BackupError, at};
use crate::store::decision_log::{self, Batch};
use crate::store::ledger::backup::LedgerConnection;
use crate::store::sql::args;
use crate::store::{StoreError, folder};
use crate::util::clock::Time;
use crate::util::crypto;

const PIECE: u64 = 512 << 10;
const FILE: usize = 64 << 20;

type Take<'a> = &'a mut dyn FnMut(Part) -> Result<(), BackupError>;

/// Passes the whole log to `take`, the oldest lines first.
pub(super) fn export(
    location: &Location,
    ledger: &mut LedgerConnection,
    take: Take<'_>,
) -> Result<(), BackupError> {
    if location.postgres.is_some() {
        return export_batches(ledger, take);
    }
    let folder = location.state.join(folder::DECISIONS);
    let paths = unless_gone(decision_log::files(&folder)).map_err(at(&folder))?;
    paths
        .iter()
        .flatten()
        .try_for_each(|path| export_file(path, take))
}

/// A gateway removes old files at any time.
fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

fn export_file(path: &Path, take: Take<'_>) -> Result<(), BackupError> {
    let Some(file) = unless_gone(File::open(path)).map_err(at(path))? else {
        return Ok(());
    };
    let meta = file.metadata().map_err(at(path))?;
    let modified = Time(0)
        + meta
            .modified()
            .map_err(at(path))?
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let mut from = BufReader::new(file.take(meta.len()));
    loop {
        let mut text = Vec::new();
        from.by_ref()
            .take(PIECE)
            .read_to_end(&mut text)
            .map_err(at(path))?;
        from.read_until(b'\n', &mut text).map_err(at(path))?;
        // The last line may be in the middle of being written.
        text.truncate(memchr::memrchr(b'\n', &text).map_or(0, |end| end + 1));
        if text.is_empty() {
            return Ok(());
        }
        let batch = hex::encode(crypto::first::<16>(&crypto::sha256(&text)));
        take(Part::Decisions(Lines {
            file: name.clone().into_owned(),
            modified,
            batch,
            text,
        }))?;
    }
}

/// A look-up needs each file's name to be later than every decision in the files before it.
fn export_batches(ledger: &mut LedgerConnection, take: Take<'_>) -> Result<(), BackupError> {
    let statement = "SELECT latest, id, lines FROM decisions
        WHERE latest >= ?1 AND (latest > ?1 OR id > ?2) ORDER BY latest, id LIMIT 16";
    let sql = ledger.autocommit();
    let mut file = decision_log::name(Time(
        sql.number("SELECT MIN(earliest) FROM decisions", &[])?,
    ));
    let mut last = Time(0);
    let mut batch = String::new();
    let mut size = 0;
    loop {
        let rows = sql.query(statement, args![last, &batch])?;
        if rows.is_empty() {
            return Ok(());
        }
        for mut row in rows {
            let latest = row.time()?;
            if size >= FILE && latest > last {
                file = decision_log::name(Time(last.0 + 1));
                size = 0;
            }
            last = latest;
            batch = row.text()?;
            let text = row.text()?.into_bytes();
            size += text.len();
            take(Part::Decisions(Lines {
                file: file.clone(),
                modified: latest,
                batch: batch.clone(),
                text,
            }))?;
        }
    }
}

/// The destination of a restore or a move. It skips the files or batches that it already has.
pub(super) enum Log<'a> {
    Files(PathBuf, Option<Draft>),
    Batches(&'a mut LedgerConnection),
}

/// A file is renamed into place once it is complete, so that a rerun does not skip a partial one.
pub(super) struct Draft {
    path: PathBuf,
    file: File,
}

impl<'a> Log<'a> {
    pub(super) fn open(
        location: &Location,
        ledger: &'a mut LedgerConnection,
    ) -> Result<Self, BackupError> {
        if location.postgres.is_some() {
            return Ok(Self::Batches(ledger));
        }
        let folder = location.state.join(folder::DECISIONS);
        folder::make_private(&folder).map_err(at(&folder))?;
        Ok(Self::Files(folder, None))
    }

    pub(super) fn fill(&mut self, lines: &Lines) -> Result<(), BackupError> {
        match self {
            Self::Files(folder, draft) => {
                let plain = Path::new(&lines.file)
                    .file_name()
                    .filter(|name| *name == lines.file.as_str());
                let name = plain
                    .ok_or_else(|| StoreError::Damaged("a log file's name is a path".to_owned()))?;
                let path = folder.join(name);
                append(draft, &path, lines).map_err(at(&path))
            }
            Self::Batches(ledger) => {
                let batch = Batch {
                    id: lines.batch.clone(),
                    ..Batch::of(&lines.text)
                };
                Ok(crate::store::ledger::decisions::add(
                    ledger.autocommit(),
                    &batch,
                )?)
            }
        }
    }

    pub(super) fn finish(self) -> Result<(), BackupError> {
        match self {
            Self::Files(folder, Some(draft)) => draft.finish().map_err(at(folder)),
            Self::Files(_, None) | Self::Batches(_) => Ok(()),
        }
    }
}

fn append(draft: &mut Option<Draft>, path: &Path, lines: &Lines) -> io::Result<()> {
    if let Some(previous) = draft.take_if(|draft| draft.path != path) {
        previous.finish()?;
    }
    if draft.is_none() && !path.exists() {
        let file = folder::private()
            .write(true)
            .truncate(true)
            .open(path.with_added_extension("part"))?;
        *draft = Some(Draft {
            path: path.to_owned(),
            file,
        });
    }
    let Some(Draft { file, .. }) = draft else {
        return Ok(());
    };
    file.write_all(&lines.text)?;
    // Its age decides when it is removed.
    file.set_modified(UNIX_EPOCH + lines.modified.since(Time(0)))
}

impl Draft {
    fn finish(self) -> io::Result<()> {
        self.file.sync_all()?;
        fs::rename(self.path.with_added_extension("part"), &self.path)
    }
}
