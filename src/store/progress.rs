//! Tells a store that is overloaded from one that has stopped answering.
//!
//! A caller whose deadline passes cannot tell by itself: it may have spent all its time in a queue.
//! The difference matters, because a route may let requests pass during an outage, and a client can
//! fill a queue.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::StoreError;

/// Counts the exchanges with a store.
#[derive(Default)]
pub(super) struct ExchangeCounter {
    running: AtomicUsize,
    answered: AtomicU64,
    failed: AtomicU64,
}

/// The counts when a caller began to wait.
#[derive(Clone, Copy)]
pub(super) struct ExchangeCounts {
    answered: u64,
    failed: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ExchangeOutcome {
    Answered,
    Failed,
    /// The store was not asked, so nothing was learned about it.
    Skipped,
}

impl ExchangeCounter {
    pub(super) fn begin(&self) {
        self.running.fetch_add(1, SeqCst);
    }

    pub(super) fn end(&self, outcome: ExchangeOutcome) {
        self.note(outcome);
        self.running.fetch_sub(1, SeqCst);
    }

    /// Counts one step of an exchange that goes on.
    pub(super) fn note(&self, outcome: ExchangeOutcome) {
        let counter = match outcome {
            ExchangeOutcome::Answered => &self.answered,
            ExchangeOutcome::Failed => &self.failed,
            ExchangeOutcome::Skipped => return,
        };
        counter.fetch_add(1, SeqCst);
    }

    pub(super) fn snapshot(&self) -> ExchangeCounts {
        ExchangeCounts {
            answered: self.answered.load(SeqCst),
            failed: self.failed.load(SeqCst),
        }
    }

    /// The error for a caller that has timed out after waiting since `start`. It is an outage only
    /// if the store was asked in that time and answered nobody.
    pub(super) fn deadline_error(&self, start: ExchangeCounts) -> StoreError {
        let is_running = self.running.load(SeqCst) > 0;
        let now = self.snapshot();
        let was_asked = is_running || now.failed != start.failed;
        if was_asked && now.answered == start.answered {
            StoreError::Timeout
        } else {
            StoreError::Busy
        }
    }
}

impl ExchangeOutcome {
    pub(super) fn of<T>(result: &Result<T, StoreError>) -> Self {
        match result {
            Ok(_) => Self::Answered,
            Err(error) if error.is_outage() => Self::Failed,
            Err(_) => Self::Skipped,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missed_deadline_is_an_outage_only_if_the_store_was_asked_and_answered_nobody() {
        let progress = ExchangeCounter::default();
        let start = progress.snapshot();
        assert!(!progress.deadline_error(start).is_outage());
        progress.begin();
        assert!(progress.deadline_error(start).is_outage());
        progress.end(ExchangeOutcome::Failed);
        assert!(progress.deadline_error(start).is_outage());
        progress.begin();
        progress.end(ExchangeOutcome::Answered);
        progress.begin();
        assert!(!progress.deadline_error(start).is_outage());
    }
}
