//! How common each value is among all users.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::EVERYONE;

const CELLS: usize = 1 << 17;

thread_local! {
    static DEFERRED: RefCell<Option<Additions>> = const { RefCell::new(None) };
}

/// How many users have had each value, in fixed memory.
pub(crate) struct Population(Box<[AtomicU32]>);

/// The values that a change to a profile would have counted.
#[derive(Default)]
pub(crate) struct Additions(Vec<u32>);

impl Default for Population {
    fn default() -> Self {
        Self((0..CELLS).map(|_| AtomicU32::new(0)).collect())
    }
}

impl Population {
    /// The counters, for a store to save, add up across nodes and load again.
    pub(crate) fn cells(&self) -> &[AtomicU32] {
        &self.0
    }

    /// Of the other users who have had the value above, the share who have had this one. With few
    /// users it is smoothed towards a prior.
    pub(super) fn share(&self, value: u32, above: u32) -> f64 {
        let others = |value| {
            self.cell(value)
                .map_or(0.0, |cell| f64::from(cell.load(Relaxed).saturating_sub(1)))
        };
        ((others(value) + 1.0) / (others(above) + 5.0)).min(1.0)
    }

    pub(crate) fn add(&self, value: u32) {
        DEFERRED.with_borrow_mut(|deferred| {
            if let Some(additions) = deferred {
                additions.0.push(value);
            } else if let Some(cell) = self.cell(value) {
                cell.fetch_add(1, Relaxed);
            }
        });
    }

    fn cell(&self, value: u32) -> Option<&AtomicU32> {
        self.0.get(cell_index(value))
    }
}

impl Additions {
    /// Runs `work` without letting it count anything, for a store that may discard its result.
    pub(crate) fn defer<T>(work: impl FnOnce() -> T) -> (T, Self) {
        DEFERRED.set(Some(Self::default()));
        let result = work();
        let additions = DEFERRED.take().unwrap_or_default();
        (result, additions)
    }

    /// The indexes of the cells to increment.
    pub(crate) fn cell_indexes(&self) -> impl Iterator<Item = usize> {
        self.0.iter().copied().map(cell_index)
    }
}

fn cell_index(value: u32) -> usize {
    if value == EVERYONE {
        0
    } else {
        1 + value as usize % (CELLS - 1)
    }
}
