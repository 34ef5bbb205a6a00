//! What a link's own parts wake.
//!
//! hyper's client passes a request, its answer and each piece of body through channels, and each
//! hand-over wakes the other end. Here both ends are polled by one task, which would be run again
//! for nothing. So they ring this bell, and it wakes the task only while the task is waiting.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Wake, Waker};

use futures_util::task::AtomicWaker;

/// A link stays on one thread, so the order of these accesses needs no fences.
#[derive(Default)]
pub(super) struct Bell {
    is_awaited: AtomicBool,
    has_rung: AtomicBool,
    task: AtomicWaker,
}

impl Bell {
    /// The task is about to look at everything, so what has rung until now is dealt with.
    pub(super) fn attend(&self) {
        self.is_awaited.store(false, Relaxed);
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
