//! The decision log: JSON Lines, appended in batches, in files named for when each was begun.
//!
//! A request only copies its line into a buffer. If the disk cannot keep up, lines are dropped and
//! counted rather than made to slow traffic.

mod batch;
mod line;
mod lookup;
pub(crate) mod record;

use std::cell::RefCell;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;

use self::batch::Backlog;
pub(crate) use self::batch::Batch;
pub(crate) use self::lookup::find;
pub(super) use self::lookup::find_among;
use self::record::Record;
use super::folder;
use crate::util::clock::{HOUR, MINUTE, Time, Timer};

const MAX_BUFFER: usize = 32 << 20;
const MAX_FILE: u64 = 64 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Retention {
    pub(crate) age: Duration,
    pub(crate) bytes: u64,
}

pub(crate) struct DecisionLog {
    pub(crate) folder: PathBuf,
    pub(crate) retention: Retention,
    buffer: Mutex<Vec<u8>>,
    writer: Mutex<Writer>,
    /// The batches that have yet to be saved in a shared ledger.
    backlog: Mutex<Option<Backlog>>,
    dropped: Counter,
}

#[derive(Default)]
struct Writer {
    file: Option<OpenFile>,
    spare: Vec<u8>,
    /// The time of the last write.
    written: Time,
    /// Why the last write failed, if it did.
    error: Option<String>,
    pruned: Timer,
}

struct OpenFile {
    file: File,
    begun: Time,
    length: u64,
}

impl DecisionLog {
    pub(crate) fn open(
        folder: PathBuf,
        retention: Retention,
        dropped: Counter,
    ) -> io::Result<Self> {
        folder::make_private(&folder)?;
        Ok(Self {
            folder,
            retention,
            buffer: Mutex::default(),
            writer: Mutex::default(),
            backlog: Mutex::default(),
            dropped,
        })
    }

    /// From now on, what is flushed also waits for [`Self::next_batch`].
    pub(crate) fn share(&self) {
        *self.backlog.lock() = Some(Backlog::default());
    }

    /// The oldest batch, which stays until [`Self::forget_batch`].
    pub(crate) fn next_batch(&self) -> Option<Arc<Batch>> {
        self.backlog.lock().as_ref()?.batches.front().cloned()
    }

    pub(crate) fn forget_batch(&self, saved: &Batch) {
        if let Some(backlog) = self.backlog.lock().as_mut() {
            backlog.batches.retain(|batch| batch.id != saved.id);
        }
    }

    pub(crate) fn append(&self, record: &Record<'_>) {
        thread_local!(static LINE: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        LINE.with_borrow_mut(|line| {
            line.clear();
            line::write(record, line);
            let mut buffer = self.buffer.lock();
            if buffer.len() < MAX_BUFFER {
                buffer.extend_from_slice(line);
            } else {
                self.dropped.inc();
            }
        });
    }

    /// Writes what is waiting. It blocks, so call it away from the workers. After a failed write
    /// it fails until a write succeeds, so that having nothing to write does not look like recovery.
    pub(crate) fn flush(&self) -> io::Result<()> {
        let mut writer = self.writer.lock();
        let now = Time::now();
        let mut lines = std::mem::take(&mut writer.spare);
        std::mem::swap(&mut lines, &mut self.buffer.lock());
        if !lines.is_empty() {
            let written = self.write(&mut writer, &lines, now);
            writer.error = written.err().map(|error| error.to_string());
        }
        // With a shared ledger, a line is lost only if the backlog has no room for it.
        let lost = match self.backlog.lock().as_mut() {
            Some(backlog) => backlog.add(&lines),
            None if writer.error.is_some() => memchr::memchr_iter(b'\n', &lines).count() as u64,
            None => 0,
        };
        self.dropped.inc_by(lost);
        lines.clear();
        lines.shrink_to(4 << 20);
        writer.spare = lines;
        if writer.pruned.is_due(MINUTE) {
            writer.pruned.restart();
            let open = writer
                .file
                .as_ref()
                .map(|open| self.folder.join(name(open.begun)));
            self.prune(Time::earliest(), open.as_deref())?;
        }
        match &writer.error {
            Some(error) => Err(io::Error::other(error.clone())),
            None => Ok(()),
        }
    }

    fn write(&self, writer: &mut Writer, lines: &[u8], now: Time) -> io::Result<()> {
        // A look-up searches the files begun before a record's time, so start a new file when the
        // clock steps back.
        let has_stepped_back = now < writer.written;
        writer.written = now;
        let is_usable = |open: &OpenFile| {
            !has_stepped_back && open.length < MAX_FILE && now.since(open.begun) < HOUR
        };
        let mut open = match writer.file.take() {
            Some(open) if is_usable(&open) => open,
            _ => {
                let path = self.folder.join(name(now));
                OpenFile {
                    file: folder::private().append(true).open(path)?,
                    begun: now,
                    length: 0,
                }
            }
        };
        let written = open.file.write_all(lines);
        if written.is_ok() {
            open.length += lines.len() as u64;
        } else {
            // A full disk must not leave half a line behind.
            open.file.set_len(open.length)?;
        }
        writer.file = Some(open);
        written
    }

    /// Removes the files that are too old, and then the oldest until the rest fit. After a step back
    /// the `open` file is not the last by name.
    fn prune(&self, now: Time, open: Option<&Path>) -> io::Result<()> {
        let mut kept = 0;
        for (index, path) in files(&self.folder)?.iter().rev().enumerate() {
            let meta = fs::metadata(path)?;
            kept += meta.len();
            let is_in_use = index == 0 || open == Some(path.as_path());
            if modified(&meta)? < now - self.retention.age
                || (kept > self.retention.bytes && !is_in_use)
            {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }
}

fn modified(meta: &fs::Metadata) -> io::Result<Time> {
    Ok(Time(0)
        + meta
            .modified()?
            .duration_since(std::time::UNIX_EPOCH)
            .unwrap_or_default())
}

pub(super) fn name(begun: Time) -> String {
    begun.compact() + ".jsonl"
}

/// The log's files, the oldest first.
pub(crate) fn files(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = fs::read_dir(folder)?
        .map(|entry| Ok(entry?.path()))
        .collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|end| end == "jsonl"));
    paths.sort();
    Ok(paths)
}
