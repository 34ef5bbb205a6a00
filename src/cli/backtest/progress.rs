//! A line on a terminal that shows how far a long run has come.

use std::io::{self, IsTerminal, Write};

const EVERY: usize = 16_384;

pub(crate) struct Progress {
    doing: &'static str,
    done: usize,
    total: Option<usize>,
    is_shown: bool,
}

impl Progress {
    pub(crate) fn new(doing: &'static str, total: Option<usize>) -> Self {
        Self {
            doing,
            done: 0,
            total,
            is_shown: io::stderr().is_terminal(),
        }
    }

    pub(crate) fn step(&mut self) {
        self.done += 1;
        if self.is_shown && self.done.is_multiple_of(EVERY) {
            let share = self
                .total
                .map(|total| format!(" of {total} ({}%)", self.done * 100 / total.max(1)));
            // Progress that cannot be shown is no reason to stop.
            let _ = write!(
                io::stderr(),
                "\r\x1b[K{}: {} events{}",
                self.doing,
                self.done,
                share.unwrap_or_default()
            );
        }
    }

    pub(crate) fn clear(&self) {
        if self.is_shown && self.done >= EVERY {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}
