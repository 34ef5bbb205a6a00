//! Notices that files may have changed.
//!
//! Events are only a hint to check now. Editors rename, ConfigMaps swap a symlink and network file
//! systems send nothing, so whole folders are watched, a timer backs the events up, and the
//! caller decides by content whether anything changed.

use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;
use std::{io, thread};

use notify::{Config, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// Lets an ordinary save finish before its file is read.
const DEBOUNCE: Duration = Duration::from_millis(60);

/// Calls `on_change` on a thread of its own whenever something at or beside `paths` may have changed.
pub(crate) fn spawn(
    name: &str,
    paths: &[PathBuf],
    mut on_change: impl FnMut() + Send + 'static,
) -> io::Result<()> {
    let (hint, hints) = mpsc::sync_channel(1);
    let notifier = hint.clone();
    // Reads are not asked for: a busy file in the same folder would wake a thread for each.
    let changes = Config::default().with_event_kinds(EventKindMask::CORE);
    let watcher = RecommendedWatcher::new(move |_| _ = notifier.try_send(()), changes).and_then(
        |mut watcher| {
            for path in paths {
                watcher.watch(folder_of(path), RecursiveMode::NonRecursive)?;
            }
            Ok(watcher)
        },
    );
    if let Err(error) = &watcher {
        tracing::warn!(%error, "cannot watch the {name} files; polling them instead");
    }
    thread::Builder::new()
        .name(format!("watch-{name}"))
        .spawn(move || {
            let _alive = (watcher, hint);
            loop {
                if hints.recv_timeout(POLL_INTERVAL).is_ok() {
                    thread::sleep(DEBOUNCE);
                }
                on_change();
            }
        })?;
    Ok(())
}

/// The path itself if it is a folder, or else the folder that holds it.
pub(crate) fn folder_of(path: &Path) -> &Path {
    match path.parent() {
        _ if path.is_dir() => path,
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    }
}
