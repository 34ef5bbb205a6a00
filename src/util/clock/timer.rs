//! Spaces out a recurring job by the monotonic clock.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// By default it has never been started, and so is due.
#[derive(Default)]
pub(crate) struct Timer(Mutex<Option<Instant>>);

impl Timer {
    pub(crate) fn started() -> Self {
        Self(Mutex::new(Some(Instant::now())))
    }

    pub(crate) fn restart(&self) {
        *self.0.lock() = Some(Instant::now());
    }

    /// Whether `period` has passed since it was last started.
    pub(crate) fn is_due(&self, period: Duration) -> bool {
        self.0
            .lock()
            .is_none_or(|started| started.elapsed() >= period)
    }
}
