//! Finds one decision in the log by its id.

use std::path::Path;
use std::{fs, io};

use super::record::{DecisionId, Record};
use super::{files, modified, name};
use crate::util::clock::MINUTE;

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
    for (index, path) in candidates.rev() {
        // Where the clock has stepped back, an earlier file covers the same time.
        let overlaps = || {
            fs::metadata(path)
                .and_then(|meta| modified(&meta))
                .is_ok_and(|end| end >= id.time())
        };
        if index < first && !overlaps() {
            continue;
        }
        if let Some(record) = find_among(&fs::read(path)?, id)? {
            return Ok(Some(record));
        }
    }
    Ok(None)
}

pub(crate) fn find_among(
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
