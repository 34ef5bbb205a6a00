//! Keeps the last good policy of each file, and replaces it when the file changes and is valid.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::diagnostic::Report;
use super::files::{self, Digest};
use super::item::Reader;
use super::{App, Snapshot, parse};

/// The CEL parser recurses deeply.
const STACK_SIZE: usize = 64 << 20;

pub(crate) struct Loader {
    path: PathBuf,
    files: BTreeMap<PathBuf, File>,
    live: Option<Arc<Snapshot>>,
    /// What was wrong with the set as a whole at the last poll.
    conflict: Option<Report>,
}

#[derive(Default)]
struct File {
    /// What was last read, good or not: the file first, then those that it includes.
    seen: Vec<(PathBuf, Digest)>,
    inode: u64,
    last_good: Option<(String, Arc<App>)>,
    error: Option<Report>,
}

/// What a poll of the files found, if anything had changed.
pub(crate) struct Reloaded {
    pub(crate) snapshot: Option<Arc<Snapshot>>,
    /// All that is wrong now. The last good policy stands in for each such file.
    pub(crate) errors: Vec<Report>,
}

impl Loader {
    /// The first load, at which every file has to be valid.
    pub(crate) fn open(path: &Path) -> Result<(Self, Arc<Snapshot>), Vec<Report>> {
        let mut loader = Self {
            path: path.to_owned(),
            files: BTreeMap::new(),
            live: None,
            conflict: None,
        };
        match loader.poll() {
            Some(Reloaded {
                snapshot: Some(snapshot),
                errors,
            }) if errors.is_empty() => Ok((loader, snapshot)),
            Some(Reloaded { errors, .. }) if !errors.is_empty() => Err(errors),
            _ => Err(vec![Report::whole(
                path,
                "the folder has no *.yaml or *.yml file",
                "`stepgate init` writes a starter policy",
            )]),
        }
    }

    /// `None` if no file has changed.
    pub(crate) fn poll(&mut self) -> Option<Reloaded> {
        for path in files::list(&self.path).unwrap_or_default() {
            self.files.entry(path).or_default();
        }
        let mut has_changed = false;
        for (path, file) in &mut self.files {
            has_changed |= file.reload_if_changed(path);
        }
        if !has_changed {
            return None;
        }
        self.forget_moved();
        let apps = self
            .files
            .iter()
            .filter_map(|(path, file)| Some((path.as_path(), &file.last_good.as_ref()?.1)));
        let snapshot = Snapshot::new(apps).map(Arc::new);
        self.conflict = snapshot.as_ref().err().cloned();
        let is_new = |new: &Arc<Snapshot>| {
            self.live
                .as_ref()
                .is_none_or(|live| live.version != new.version)
        };
        let snapshot = snapshot.ok().filter(is_new);
        self.live = snapshot.clone().or(self.live.take());
        let errors = self
            .files
            .values()
            .filter_map(|file| file.error.clone())
            .chain(self.conflict.clone());
        Some(Reloaded {
            snapshot,
            errors: errors.collect(),
        })
    }

    /// A missing file keeps its app alive, unless it was never served or another file has taken
    /// its place.
    fn forget_moved(&mut self) {
        let present = self.files.iter().filter(|(path, _)| path.exists());
        let names: Vec<_> = present
            .filter_map(|(_, file)| Some(file.last_good.as_ref()?.1.name.clone()))
            .collect();
        let is_live = |app: &Arc<App>| {
            self.live
                .iter()
                .flat_map(|live| &live.apps)
                .any(|live| Arc::ptr_eq(live, app))
        };
        self.files.retain(|path, file| {
            let is_needed = file
                .last_good
                .as_ref()
                .is_some_and(|(_, app)| is_live(app) && !names.contains(&app.name));
            is_needed || path.exists() || *path == self.path
        });
    }
}

impl File {
    /// Returns whether it had changed.
    fn reload_if_changed(&mut self, path: &Path) -> bool {
        let is_same =
            |(path, digest): &(PathBuf, Digest)| files::digest(&files::read_text(path)) == *digest;
        let inode = path.metadata().map_or(0, |meta| meta.ino());
        if !self.seen.is_empty()
            && self.seen.iter().all(is_same)
            && (inode == self.inode || self.error.is_none())
        {
            self.inode = inode;
            return false;
        }
        let text = files::read_text(path);
        self.seen = vec![(path.to_owned(), files::digest(&text))];
        // A new inode straight after an old one means that a whole file was renamed into place.
        let was_renamed = self.inode != 0 && self.inode != inode;
        self.inode = inode;
        let loaded = text
            .map_err(|cause| Report::whole(path, cause, "`stepgate init` writes a starter policy"));
        let loaded = loaded.and_then(|text| {
            let app = compile(path, &text, &mut self.seen)?;
            match &self.last_good {
                Some(old) if !was_renamed && looks_truncated(old, &text, &app) => Err(Report::whole(
                    path,
                    "the file has lost its ending, as a half-written one would",
                    "if that is meant, end the file with a line of `...`, or rename it into place",
                )),
                _ => Ok((text, Arc::new(app))),
            }
        });
        self.error = loaded.as_ref().err().cloned();
        self.last_good = loaded.ok().or(self.last_good.take());
        true
    }
}

pub(super) fn compile(
    path: &Path,
    text: &str,
    included: &mut Vec<(PathBuf, Digest)>,
) -> Result<App, Report> {
    let work = || {
        let reader = Reader::new(path, text);
        let app = reader.read(path, parse::app);
        let own = reader.included.take();
        let parts =
            std::iter::once(text.as_bytes()).chain(own.iter().map(|(_, digest)| digest.as_slice()));
        let version = super::version_of(parts);
        included.extend(own);
        app.map(|app| App { version, ..app })
    };
    let compiled = std::thread::scope(|scope| {
        let thread = std::thread::Builder::new()
            .stack_size(STACK_SIZE)
            .spawn_scoped(scope, work)
            .ok()?;
        thread.join().ok()
    });
    compiled.unwrap_or_else(|| {
        Err(Report::whole(
            path,
            "the file could not be compiled",
            "simplify its longest expression",
        ))
    })
}

/// The first half of a policy is often a valid policy that guards less, so it must not load.
fn looks_truncated((old_text, old): &(String, Arc<App>), text: &str, new: &App) -> bool {
    let has_end_marker = |text: &str| text.trim_end().ends_with("\n...");
    if has_end_marker(text) {
        return false;
    }
    let code = |text: &str| {
        let lines = text
            .lines()
            .map(str::trim_end)
            .filter(|line| !line.trim_start().starts_with('#'));
        lines
            .filter(|line| !line.is_empty())
            .collect::<Vec<_>>()
            .join("\n")
    };
    let old_code = code(old_text);
    let new_code = code(text);
    let old = old.guards();
    let new = new.guards();
    let kept: std::collections::HashSet<_> = new.iter().collect();
    let survivors = old.iter().take_while(|guard| kept.contains(guard)).count();
    let lost_only_the_tail = survivors > 0
        && old
            .iter()
            .skip(survivors)
            .all(|guard| !kept.contains(guard));
    has_end_marker(old_text)
        || (old_code.len() > new_code.len() && old_code.starts_with(&new_code))
        || (new.len() < old.len() && lost_only_the_tail)
}
