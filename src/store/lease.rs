//! Counts the requests that are using the stores, so that the state folder can pass to another
//! process while downloads, WebSockets and other unguarded requests go on.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crate::store::StoreError;

/// The bit of [`LEASES`] which says that no more are given.
const ENDED: usize = 1 << (usize::BITS - 1);

static IS_COUNTING: AtomicBool = AtomicBool::new(false);
static LEASES: AtomicUsize = AtomicUsize::new(0);

/// Keeps the state with this process until it is dropped.
#[must_use]
pub(crate) struct Lease {
    is_counted: bool,
}

impl Lease {
    /// In a process that cannot be taken over, this only reads a flag.
    #[inline]
    pub(crate) fn take() -> Result<Self, StoreError> {
        let lease = Self {
            is_counted: IS_COUNTING.load(Relaxed),
        };
        if lease.is_counted && LEASES.fetch_add(1, SeqCst) >= ENDED {
            return Err(StoreError::Unavailable(
                "another process has taken it over".to_owned(),
            ));
        }
        Ok(lease)
    }
}

impl Drop for Lease {
    #[inline]
    fn drop(&mut self) {
        if self.is_counted {
            LEASES.fetch_sub(1, SeqCst);
        }
    }
}

/// Call before any request is served.
pub(crate) fn start_counting() {
    IS_COUNTING.store(true, Relaxed);
}

/// If no lease is held, refuses all later ones and returns true.
pub(crate) fn end_if_unused() -> bool {
    LEASES.compare_exchange(0, ENDED, SeqCst, SeqCst).is_ok()
}
