//! A waker for one part of a task, so that the part is polled only when it has something to do.
//!
//! hyper's client passes a request, its response and each chunk of body through channels, and each
//! hand-over wakes the other end. Here one task polls both ends, and would be scheduled again for
//! nothing. So their waker sets a flag, and wakes the task only while the task is waiting.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Wake, Waker};

use futures_util::task::AtomicWaker;

/// It stays on one thread, so relaxed ordering is enough.
#[derive(Default)]
pub(super) struct WakeFlag {
    is_armed: AtomicBool,
    is_woken: AtomicBool,
    task: AtomicWaker,
}

impl WakeFlag {
    /// For a part that has yet to be polled.
    pub(super) fn new_set() -> Self {
        Self {
            is_woken: true.into(),
            ..Self::default()
        }
    }

    /// Stops passing wake-ups on, since the task is running and will check the flag before it
    /// waits.
    pub(super) fn disarm(&self) {
        self.is_armed.store(false, Relaxed);
    }

    /// Clears the flag. Call just before polling the part.
    pub(super) fn clear(&self) {
        self.disarm();
        self.is_woken.store(false, Relaxed);
    }

    pub(super) fn is_woken(&self) -> bool {
        self.is_woken.load(Relaxed)
    }

    /// Passes the next wake-up on to `task`, at once if the flag is already set.
    pub(super) fn arm(&self, task: &Waker) {
        if self.is_woken() {
            return task.wake_by_ref();
        }
        self.task.register(task);
        self.is_armed.store(true, Relaxed);
    }
}

impl Wake for WakeFlag {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.is_woken.store(true, Relaxed);
        if self.is_armed.load(Relaxed) {
            self.task.wake();
        }
    }
}
