//! A waker for one part of a task, so that the part is polled only when it has something to do.
//!
//! hyper's client passes a request, its answer and each piece of body through channels, and each
//! hand-over wakes the other end. Here both ends are polled by one task, which would be run again
//! for nothing. So they ring a bell, and it wakes the task only while the task is waiting.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Wake, Waker};

use futures_util::task::AtomicWaker;

/// A bell stays on one thread, so the order of these accesses needs no fences.
#[derive(Default)]
pub(super) struct Bell {
    is_awaited: AtomicBool,
    has_rung: AtomicBool,
    task: AtomicWaker,
}

impl Bell {
    /// For a part that has yet to be polled.
    pub(super) fn rung() -> Self {
        Self {
            has_rung: true.into(),
            ..Self::default()
        }
    }

    /// The task is running, and will look at the bell before it waits.
    pub(super) fn mute(&self) {
        self.is_awaited.store(false, Relaxed);
    }

    /// The task is about to look at everything, so what has rung until now is dealt with.
    pub(super) fn attend(&self) {
        self.mute();
        self.has_rung.store(false, Relaxed);
    }

    pub(super) fn has_rung(&self) -> bool {
        self.has_rung.load(Relaxed)
    }

    pub(super) fn wait(&self, task: &Waker) {
        if self.has_rung() {
            return task.wake_by_ref();
        }
        self.task.register(task);
        self.is_awaited.store(true, Relaxed);
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.has_rung.store(true, Relaxed);
        if self.is_awaited.load(Relaxed) {
            self.task.wake();
        }
    }
}
