//! The decision log: JSON Lines, appended in batches, in files named for when each was begun.
//!
//! A request only copies its line into a buffer. If the disk cannot keep up, lines are dropped and
//! counted rather than made to slow traffic.

mod batch;
mod line;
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
use self::record::{DecisionId, Record};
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
    /// What a shared ledger has yet to be given.
    backlog: Mutex<Option<Backlog>>,
    dropped: Counter,
}

#[derive(Default)]
struct Writer {
    /// The open file, when it was begun and how long it is.
    file: Option<(File, Time, u64)>,
    spare: Vec<u8>,
    /// The time of the last write.
    written: Time,
    pruned: Timer,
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
        self.backlog
            .lock()
            .iter_mut()
            .for_each(|backlog| backlog.batches.retain(|batch| batch.id != saved.id));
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

    /// Writes what is waiting. It blocks, so call it away from the workers.
    pub(crate) fn flush(&self) -> io::Result<()> {
        let (mut writer, now) = (self.writer.lock(), Time::now());
        let mut lines = std::mem::take(&mut writer.spare);
        std::mem::swap(&mut lines, &mut self.buffer.lock());
        let written = if lines.is_empty() {
            Ok(())
        } else {
            self.write(&mut writer, &lines, now)
        };
        let unwritten = || {
            written.as_ref().map_or_else(
                |_| memchr::memchr_iter(b'\n', &lines).count() as u64,
                |()| 0,
            )
        };
        self.dropped.inc_by(
            self.backlog
                .lock()
                .as_mut()
                .map_or_else(unwritten, |backlog| backlog.add(&lines)),
        );
        lines.clear();
        lines.shrink_to(4 << 20);
        writer.spare = lines;
        if writer.pruned.is_due(MINUTE) {
            writer.pruned.restart();
            let open = writer
                .file
                .as_ref()
                .map(|(_, begun, _)| self.folder.join(name(*begun)));
            self.prune(Time::earliest(), open.as_deref())?;
        }
        written
    }

    fn write(&self, writer: &mut Writer, lines: &[u8], now: Time) -> io::Result<()> {
        // Records are looked for in files that were begun before them, so a step back starts a new one.
        let has_stepped_back = now < writer.written;
        writer.written = now;
        let (mut file, begun, length) = match writer.file.take() {
            Some(open) if !has_stepped_back && open.2 < MAX_FILE && now.since(open.1) < HOUR => {
                open
            }
            _ => (
                folder::private()
                    .append(true)
                    .open(self.folder.join(name(now)))?,
                now,
                0,
            ),
        };
        let written = file.write_all(lines);
        // A full disk must not leave half a line behind.
        let length = if written.is_ok() {
            length + lines.len() as u64
        } else {
            file.set_len(length).map(|()| length)?
        };
        writer.file = Some((file, begun, length));
        written
    }

    /// Removes the files that are too old, and then the oldest until the rest fit. After a step back
    /// the `open` file is not the last by name.
    fn prune(&self, now: Time, open: Option<&Path>) -> io::Result<()> {
        let mut kept = 0;
        for (place, path) in files(&self.folder)?.iter().rev().enumerate() {
            let meta = fs::metadata(path)?;
            kept += meta.len();
            let is_in_use = place == 0 || open == Some(path.as_path());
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

/// Looks a decision up in the files that were being written at its time. It blocks.
pub(crate) fn find(folder: &Path, id: DecisionId) -> io::Result<Option<Record<'static>>> {
    let paths = files(folder)?;
    let begun_by = |time| paths.partition_point(|path| *path <= folder.join(name(time)));
    // A record is written a little after its id is made, and so possibly to a later file.
    let candidates = paths
        .iter()
        .enumerate()
        .take(begun_by(id.time() + MINUTE * 2));
    let first = begun_by(id.time()).saturating_sub(1);
    for (place, path) in candidates.rev() {
        // Where the clock has stepped back, an earlier file covers the same time.
        let overlaps = || {
            fs::metadata(path)
                .and_then(|meta| modified(&meta))
                .is_ok_and(|end| end >= id.time())
        };
        if place < first && !overlaps() {
            continue;
        }
        if let Some(record) = find_among(&fs::read(path)?, id)? {
            return Ok(Some(record));
        }
    }
    Ok(None)
}

pub(super) fn find_among(
    lines: &[u8],
    id: DecisionId,
) -> serde_json::Result<Option<Record<'static>>> {
    let needle = format!("\"id\":\"{}\"", id.text());
    let Some(at) = memchr::memmem::find(lines, needle.as_bytes()) else {
        return Ok(None);
    };
    let start = memchr::memrchr(b'\n', lines.split_at(at).0).map_or(0, |end| end + 1);
    serde_json::from_slice(
        lines
            .split_at(start)
            .1
            .split(|&byte| byte == b'\n')
            .next()
            .unwrap_or_default(),
    )
    .map(Some)
}
