//! Finds out whether the ledger takes writes. On a full disk it still answers every read.

use std::cell::Cell;
use std::time::Duration;

use super::{Ledger, Tx};
use crate::store::StoreError;
use crate::store::sql::args;
use crate::util::clock::Timer;

const PROBE_EVERY: Duration = Duration::from_secs(5);
const PROBE: &str = "probe";

pub(crate) struct WriteCheck {
    probed: Timer,
    is_failing: Cell<bool>,
}

impl WriteCheck {
    pub(crate) fn new() -> Self {
        Self {
            probed: Timer::started(),
            is_failing: Cell::new(false),
        }
    }

    /// Fails if a write has failed since the last call, and from then on until a probe is written.
    pub(crate) async fn run(&self, ledger: &Ledger) -> Result<(), StoreError> {
        let write_error = ledger.database.take_write_error();
        // In a cluster a probe takes the lock that all writers share, so probe only after an error.
        let is_routine = !ledger.is_shared() && self.probed.is_due(PROBE_EVERY);
        if write_error.is_some() || self.is_failing.get() || is_routine {
            self.probed.restart();
            let probed = ledger.write(|tx| tx.probe()).await;
            self.is_failing.set(probed.is_err());
            probed?;
        }
        write_error.map_or(Ok(()), Err)
    }
}

impl Tx<'_> {
    /// Writes to the disk, and leaves nothing behind.
    fn probe(&mut self) -> Result<(), StoreError> {
        self.count(PROBE, 1)?;
        self.sql
            .execute("DELETE FROM counters WHERE name = ?1", args![PROBE])?;
        Ok(())
    }
}
