//! Counts the files that traffic holds, so that it never takes those that the stores and the admin
//! listener need.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

/// The count knows nothing of calls to other services, or of a limit that is lowered later. If the
/// process runs out all the same, a listener closes one of these files in order to accept and answer.
const SPARE_COUNT: usize = 8;
const ADMIN_RESERVE: usize = 16;

static BUDGET: AtomicUsize = AtomicUsize::new(usize::MAX);
static IN_USE: AtomicUsize = AtomicUsize::new(0);
static SPARES: Mutex<Vec<OwnedFd>> = Mutex::new(Vec::new());
static LACKS_SPARES: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Client,
    App,
    /// Optional: without a pipe, a response is copied through memory.
    Pipe,
}

impl Purpose {
    /// Connections to apps stop short of the budget. A new client can then still be accepted, and
    /// be told 503 in whichever protocol it speaks.
    fn ceiling(self) -> usize {
        let budget = BUDGET.load(Relaxed);
        match self {
            Self::Client => budget,
            Self::App => budget - budget / 16,
            Self::Pipe => budget / 2,
        }
    }
}

/// A part of the budget, which is given back when this is dropped.
#[derive(Default)]
pub(crate) struct Files(usize);

impl Files {
    pub(crate) fn take(count: usize, purpose: Purpose) -> Option<Self> {
        if LACKS_SPARES.load(Relaxed) && !open_spares() {
            return None;
        }
        let files = Self::force(count);
        (IN_USE.load(Relaxed) <= purpose.ceiling()).then_some(files)
    }

    /// A file for a connection to the admin listener, which has `open` already. The first few are
    /// outside the budget, so that probes are answered however many clients there are.
    pub(crate) fn for_admin(open: usize) -> Option<Self> {
        if open < ADMIN_RESERVE {
            return Some(Self::force(1));
        }
        Self::take(1, Purpose::Client)
    }

    /// Counts files without checking the budget.
    pub(crate) fn force(count: usize) -> Self {
        IN_USE.fetch_add(count, Relaxed);
        Self(count)
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        IN_USE.fetch_sub(self.0, Relaxed);
    }
}

pub(super) fn set_budget(files: usize) {
    BUDGET.store(files, Relaxed);
    open_spares();
}

/// Whether a new connection to an app would be refused.
pub(crate) fn are_short() -> bool {
    IN_USE.load(Relaxed) >= Purpose::App.ceiling()
}

/// Whether the error is `ENFILE` or `EMFILE`.
pub(crate) fn ran_out(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(23 | 24))
}

/// Closes a spare file, and returns whether there was one. Traffic gets no file until it is
/// reopened.
pub(crate) fn close_spare() -> bool {
    let mut spares = SPARES.lock();
    LACKS_SPARES.store(true, Relaxed);
    spares.pop().is_some()
}

/// Reopens the spare files. Returns false if the process has run out of files.
fn open_spares() -> bool {
    let mut spares = SPARES.lock();
    while spares.len() < SPARE_COUNT {
        match io::stderr().as_fd().try_clone_to_owned() {
            Ok(spare) => spares.push(spare),
            Err(error) if ran_out(&error) => return false,
            Err(_) => break,
        }
    }
    LACKS_SPARES.store(false, Relaxed);
    true
}
