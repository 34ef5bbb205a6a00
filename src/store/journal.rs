//! The decision log: JSON Lines, appended in batches, in files named for when each was begun.
//!
//! A request only copies its line into a buffer. If the disk cannot keep up, lines are dropped and
//! counted rather than made to slow traffic.

mod line;
pub(crate) mod record;

use std::cell::RefCell;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;

use self::record::{DecisionId, Record};
use super::folder;
use crate::clock::{HOUR, MINUTE, Time};

const MAX_BUFFER: usize = 32 << 20;
const MAX_FILE: u64 = 64 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Retention {
    pub(crate) age: Duration,
    pub(crate) bytes: u64,
}

pub(crate) struct Journal {
    pub(crate) folder: PathBuf,
    retention: Retention,
    buffer: Mutex<Vec<u8>>,
    writer: Mutex<Writer>,
    dropped: Counter,
}

#[derive(Default)]
struct Writer {
    /// The open file, when it was begun and how long it is.
    file: Option<(File, Time, u64)>,
    spare: Vec<u8>,
    pruned: Time,
}

impl Journal {
    pub(crate) fn open(folder: PathBuf, retention: Retention, dropped: Counter) -> io::Result<Self> {
        folder::make_private(&folder)?;
        Ok(Self { folder, retention, buffer: Mutex::default(), writer: Mutex::default(), dropped })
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
        let written = if lines.is_empty() { Ok(()) } else { self.write(&mut writer, &lines, now) };
        if written.is_err() {
            self.dropped.inc_by(memchr::memchr_iter(b'\n', &lines).count() as u64);
        }
        lines.clear();
        lines.shrink_to(4 << 20);
        writer.spare = lines;
        if now.since(writer.pruned) >= MINUTE {
            writer.pruned = now;
            self.prune(now)?;
        }
        written
    }

    fn write(&self, writer: &mut Writer, lines: &[u8], now: Time) -> io::Result<()> {
        let (mut file, begun, length) = match writer.file.take() {
            Some(open) if open.2 < MAX_FILE && now.since(open.1) < HOUR => open,
            _ => (folder::private().append(true).open(self.folder.join(name(now)))?, now, 0),
        };
        let written = file.write_all(lines);
        // A full disk must not leave half a line behind.
        let length =
            if written.is_ok() { length + lines.len() as u64 } else { file.set_len(length).map(|()| length)? };
        writer.file = Some((file, begun, length));
        written
    }

    /// Removes the files that are too old, and then the oldest until the rest fit.
    fn prune(&self, now: Time) -> io::Result<()> {
        let mut kept = 0;
        for (place, path) in files(&self.folder)?.iter().rev().enumerate() {
            let meta = fs::metadata(path)?;
            kept += meta.len();
            let age = meta.modified()?.duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
            if Time(0) + age < now - self.retention.age || (kept > self.retention.bytes && place > 0) {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }
}

fn name(begun: Time) -> String {
    begun.to_string().replace([':', '-'], "") + ".jsonl"
}

/// The log's files, the oldest first.
pub(crate) fn files(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|end| end == "jsonl"));
    paths.sort();
    Ok(paths)
}

/// Looks a decision up in the files that were being written at its time. It blocks.
pub(crate) fn find(folder: &Path, id: DecisionId) -> io::Result<Option<Record<'static>>> {
    let paths = files(folder)?;
    let begun_by = |time| paths.partition_point(|path| *path <= folder.join(name(time)));
    let needle = format!("\"id\":\"{}\"", id.text());
    // A record is written a little after its id is made, and so possibly to a later file.
    for path in paths.iter().take(begun_by(id.time() + MINUTE * 2)).skip(begun_by(id.time()).saturating_sub(1)) {
        let text = fs::read(path)?;
        if let Some(at) = memchr::memmem::find(&text, needle.as_bytes()) {
            let start = memchr::memrchr(b'\n', text.split_at(at).0).map_or(0, |end| end + 1);
            let line = text.split_at(start).1.split(|&byte| byte == b'\n').next().unwrap_or_default();
            return Ok(Some(serde_json::from_slice(line)?));
        }
    }
    Ok(None)
}
