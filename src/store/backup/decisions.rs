//! The decision log, which is files in a state folder and batches of lines in PostgreSQL.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use super::archive::{Lines, Part};
use super::location::Place;
use super::{KeepError, at};
use crate::store::decision_log::{self, Batch};
use crate::store::ledger::backup::Books;
use crate::store::sql::args;
use crate::store::{StoreError, folder};
use crate::util::clock::Time;
use crate::util::crypto;

const PIECE: u64 = 512 << 10;
const FILE: usize = 64 << 20;

type Take<'a> = &'a mut dyn FnMut(Part) -> Result<(), KeepError>;

/// Hands over the whole log, the oldest first.
pub(super) fn export(place: &Place, books: &mut Books, take: Take<'_>) -> Result<(), KeepError> {
    if place.postgres.is_some() {
        return export_batches(books, take);
    }
    let folder = place.state.join(folder::DECISIONS);
    let paths = unless_gone(decision_log::files(&folder)).map_err(at(&folder))?;
    paths
        .iter()
        .flatten()
        .try_for_each(|path| export_file(path, take))
}

/// A gateway removes old files at any time.
fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result.map(Some).or_else(|error| {
        if error.kind() == io::ErrorKind::NotFound {
            Ok(None)
        } else {
            Err(error)
        }
    })
}

fn export_file(path: &Path, take: Take<'_>) -> Result<(), KeepError> {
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
fn export_batches(books: &mut Books, take: Take<'_>) -> Result<(), KeepError> {
    let statement = "SELECT latest, id, lines FROM decisions
        WHERE latest >= ?1 AND (latest > ?1 OR id > ?2) ORDER BY latest, id LIMIT 16";
    let sql = books.aside();
    let mut file = decision_log::name(Time(
        sql.number("SELECT MIN(earliest) FROM decisions", &[])?,
    ));
    let (mut last, mut batch, mut size) = (Time(0), String::new(), 0);
    loop {
        let rows = sql.query(statement, args![last, &batch])?;
        if rows.is_empty() {
            return Ok(());
        }
        for mut row in rows {
            let latest = row.time()?;
            if size >= FILE && latest > last {
                (file, size) = (decision_log::name(Time(last.0 + 1)), 0);
            }
            (last, batch) = (latest, row.text()?);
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

/// A log that takes the files or batches that it lacks.
pub(super) enum Log<'a> {
    Files(PathBuf, Option<Draft>),
    Batches(&'a mut Books),
}

/// A file gets its name once it is whole, so that a rerun does not take half of it for all.
pub(super) struct Draft {
    path: PathBuf,
    file: File,
}

impl<'a> Log<'a> {
    pub(super) fn open(place: &Place, books: &'a mut Books) -> Result<Self, KeepError> {
        if place.postgres.is_some() {
            return Ok(Self::Batches(books));
        }
        let folder = place.state.join(folder::DECISIONS);
        folder::make_private(&folder).map_err(at(&folder))?;
        Ok(Self::Files(folder, None))
    }

    pub(super) fn fill(&mut self, lines: &Lines) -> Result<(), KeepError> {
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
            Self::Batches(books) => {
                let batch = Batch {
                    id: lines.batch.clone(),
                    ..Batch::of(&lines.text)
                };
                Ok(crate::store::ledger::decisions::add(books.aside(), &batch)?)
            }
        }
    }

    pub(super) fn finish(self) -> Result<(), KeepError> {
        match self {
            Self::Files(folder, Some(draft)) => draft.finish().map_err(at(folder)),
            Self::Files(_, None) | Self::Batches(_) => Ok(()),
        }
    }
}

fn append(draft: &mut Option<Draft>, path: &Path, lines: &Lines) -> io::Result<()> {
    draft
        .take_if(|draft| draft.path != path)
        .map(Draft::finish)
        .transpose()?;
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
