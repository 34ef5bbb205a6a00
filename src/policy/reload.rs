//! Keeps the last good policy of each file, and replaces it when the file has a better one.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::diagnostic::Report;
use super::files::{self, Digest};
use super::item::Reader;
use super::{App, Snapshot, read};

/// The CEL parser recurses deeply.
const STACK: usize = 64 << 20;

pub(crate) struct Loader {
    path: PathBuf,
    files: BTreeMap<PathBuf, File>,
    live: Option<Arc<Snapshot>>,
    /// What was wrong with the set as a whole at the last look.
    clash: Option<Report>,
}

#[derive(Default)]
struct File {
    /// What was last looked at, good or not: the file first, then those that it includes.
    seen: Vec<(PathBuf, Digest)>,
    inode: u64,
    good: Option<(String, Arc<App>)>,
    fault: Option<Report>,
}

/// What a look at the files found, if anything had changed.
pub(crate) struct Reloaded {
    pub(crate) snapshot: Option<Arc<Snapshot>>,
    /// All that is wrong now. The last good policy stands in for each such file.
    pub(crate) faults: Vec<Report>,
}

impl Loader {
    /// The first load, at which every file has to be right.
    pub(crate) fn open(path: &Path) -> Result<(Self, Arc<Snapshot>), Vec<Report>> {
        let mut loader = Self { path: path.to_owned(), files: BTreeMap::new(), live: None, clash: None };
        match loader.look() {
            Some(Reloaded { snapshot: Some(snapshot), faults }) if faults.is_empty() => Ok((loader, snapshot)),
            Some(Reloaded { faults, .. }) if !faults.is_empty() => Err(faults),
            _ => Err(vec![Report::whole(
                path,
                "the folder has no *.yaml or *.yml file",
                "`stepgate init` writes a starter policy",
            )]),
        }
    }

    pub(crate) fn look(&mut self) -> Option<Reloaded> {
        for path in files::list(&self.path).unwrap_or_default() {
            self.files.entry(path).or_default();
        }
        let changed = self.files.iter_mut().map(|(path, file)| file.look(path)).filter(|&changed| changed).count();
        if changed == 0 {
            return None;
        }
        self.forget_moved();
        let apps = self.files.iter().filter_map(|(path, file)| Some((path.as_path(), &file.good.as_ref()?.1)));
        let snapshot = Snapshot::new(apps).map(Arc::new);
        self.clash = snapshot.as_ref().err().cloned();
        let is_new = |new: &Arc<Snapshot>| self.live.as_ref().is_none_or(|live| live.version != new.version);
        let snapshot = snapshot.ok().filter(is_new);
        self.live = snapshot.clone().or(self.live.take());
        let faults = self.files.values().filter_map(|file| file.fault.clone()).chain(self.clash.clone());
        Some(Reloaded { snapshot, faults: faults.collect() })
    }

    /// A missing file keeps its app alive, unless it was never served or another file has taken
    /// its place.
    fn forget_moved(&mut self) {
        let present = self.files.iter().filter(|(path, _)| path.exists());
        let names: Vec<_> = present.filter_map(|(_, file)| Some(file.good.as_ref()?.1.name.clone())).collect();
        let is_live = |app: &Arc<App>| self.live.iter().flat_map(|live| &live.apps).any(|live| Arc::ptr_eq(live, app));
        self.files.retain(|path, file| {
            let is_needed = file.good.as_ref().is_some_and(|(_, app)| is_live(app) && !names.contains(&app.name));
            is_needed || path.exists() || *path == self.path
        });
    }
}

impl File {
    fn look(&mut self, path: &Path) -> bool {
        let is_same = |(path, digest): &(PathBuf, Digest)| files::digest(&files::read_text(path)) == *digest;
        let inode = path.metadata().map_or(0, |meta| meta.ino());
        if !self.seen.is_empty() && self.seen.iter().all(is_same) && (inode == self.inode || self.fault.is_none()) {
            self.inode = inode;
            return false;
        }
        let text = files::read_text(path);
        self.seen = vec![(path.to_owned(), files::digest(&text))];
        // A new inode straight after an old one means that a whole file was renamed into place.
        let was_swapped = self.inode != 0 && std::mem::replace(&mut self.inode, inode) != inode;
        self.inode = inode;
        let loaded = text.map_err(|cause| Report::whole(path, cause, "`stepgate init` writes a starter policy"));
        let loaded = loaded.and_then(|text| {
            let app = compile(path, &text, &mut self.seen)?;
            match &self.good {
                Some(old) if !was_swapped && looks_cut_short(old, &text, &app) => Err(Report::whole(
                    path,
                    "the file has lost its ending, as a half-written one would",
                    "if that is meant, end the file with a line of `...`, or rename it into place",
                )),
                _ => Ok((text, Arc::new(app))),
            }
        });
        self.fault = loaded.as_ref().err().cloned();
        self.good = loaded.ok().or(self.good.take());
        true
    }
}

pub(super) fn compile(path: &Path, text: &str, included: &mut Vec<(PathBuf, Digest)>) -> Result<App, Report> {
    let work = || {
        let reader = Reader::new(path, text);
        let app = reader.read(path, read::app);
        let own = reader.included.take();
        let parts = std::iter::once(text.as_bytes()).chain(own.iter().map(|(_, digest)| digest.as_slice()));
        let version = super::version_of(parts);
        included.extend(own);
        app.map(|app| App { version, ..app })
    };
    std::thread::scope(|scope| {
        let done = std::thread::Builder::new().stack_size(STACK).spawn_scoped(scope, work).ok()?;
        done.join().ok()
    })
    .unwrap_or_else(|| Err(Report::whole(path, "the file could not be compiled", "simplify its longest expression")))
}

/// The first half of a policy is often a valid policy that guards less, so it must not load.
fn looks_cut_short((old_text, old): &(String, Arc<App>), text: &str, new: &App) -> bool {
    let has_end_marker = |text: &str| text.trim_end().ends_with("\n...");
    if has_end_marker(text) {
        return false;
    }
    let code = |text: &str| {
        let lines = text.lines().map(str::trim_end).filter(|line| !line.trim_start().starts_with('#'));
        lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join("\n")
    };
    let (old_code, new_code) = (code(old_text), code(text));
    let (old, new) = (old.guards(), new.guards());
    let kept: std::collections::HashSet<_> = new.iter().collect();
    let survivors = old.iter().take_while(|guard| kept.contains(guard)).count();
    let lost_only_the_tail = survivors > 0 && old.iter().skip(survivors).all(|guard| !kept.contains(guard));
    has_end_marker(old_text)
        || (old_code.len() > new_code.len() && old_code.starts_with(&new_code))
        || (new.len() < old.len() && lost_only_the_tail)
}
