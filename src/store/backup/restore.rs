//! Restores a backup, once the whole of it has been checked.
//!
//! A ledger that continues the backup gets its lost rows back, even while gateways use it. Any
//! other is replaced in one transaction, which also voids everything that might have been spent
//! since the backup.

use std::fs::File;
use std::io::{BufReader, Seek};
use std::path::Path;
use std::time::Instant;

use serde_json::json;

use super::archive::{Part, Reader};
use super::decisions::Log;
use super::location::Location;
use super::profiles::BlockingHistory;
use super::{Amounts, BackupError, at, master_key};
use crate::domain::token::vault::{Sealer, Secret, Vault};
use crate::store::ledger::backup::rewound::Trust;
use crate::store::ledger::backup::root::{self, MoveMarker, Slot};
use crate::store::ledger::backup::{self, LedgerConnection, SCHEMA, tables};
use crate::store::{StoreError, Tx};
use crate::util::clock::Time;

/// A backup that has been read to its end without an error.
pub(crate) struct Checked {
    reader: Reader<BufReader<File>>,
    pub(crate) created: Time,
    pub(crate) amounts: Amounts,
}

pub(crate) enum Restored {
    Refilled { rows: u64 },
    Replaced { open_holds: u64 },
}

pub(crate) fn check(path: &Path, master: &Secret) -> Result<Checked, BackupError> {
    let master = Sealer::new(master)?;
    let mut amounts = Amounts::default();
    let mut file = File::open(path).map_err(at(path))?;
    let mut reader = Reader::open(BufReader::new(&file), &master)?;
    loop {
        match reader.part()? {
            Part::End => break,
            part => amounts.add(&part),
        }
    }
    file.rewind().map_err(at(path))?;
    let reader = Reader::open(BufReader::new(file), &master)?;
    Ok(Checked {
        created: reader.header.created,
        reader,
        amounts,
    })
}

impl Checked {
    /// With `is_forced`, the ledger is replaced whatever it has.
    pub(crate) fn restore(
        mut self,
        location: &Location,
        is_forced: bool,
        trusted: &[Trust],
    ) -> Result<Restored, BackupError> {
        let master = Sealer::new(&location.master_key()?)?;
        let vault = Vault::new(&self.reader.root)?;
        let mut ledger = location.connect()?;
        let is_refill = ledger.version()? > 0
            && !is_forced
            && self.is_continued_by(location, &mut ledger, &master, &vault)?;
        let _exclusive = if is_refill && ledger.version()? == SCHEMA {
            None
        } else {
            location.claim(&mut ledger)?
        };
        // Opened first, so that an unavailable history stops the restore before it changes
        // anything.
        let mut profiles = BlockingHistory::open(location, &vault)?;
        ledger.upgrade()?;
        let restored = if is_refill {
            let rows = self.refill(&mut ledger, &vault)?;
            Restored::Refilled { rows }
        } else {
            let open_holds = self.replace(&mut ledger, &master, &vault, trusted)?;
            master_key::retire_stale_key_file(location)?;
            Restored::Replaced { open_holds }
        };

        let mut log = Log::open(location, &mut ledger)?;
        loop {
            match self.reader.part()? {
                Part::Profiles(rows) => profiles.fill(rows)?,
                Part::Decisions(lines) => log.fill(&lines)?,
                Part::Rows(_) | Part::EndOfLedger | Part::End => {
                    log.finish()?;
                    return Ok(restored);
                }
            }
        }
    }

    /// Whether the ledger continues this backup. Fails if it does not and has data of its own.
    fn is_continued_by(
        &self,
        location: &Location,
        ledger: &mut LedgerConnection,
        master: &Sealer,
        vault: &Vault,
    ) -> Result<bool, BackupError> {
        ledger.snapshot(|sql| {
            root::refuse_moved(sql)?;
            let is_same = match root::unseal(sql, master) {
                // A gateway that has only started may have made a key of its own.
                Err(StoreError::WrongKey) if !backup::is_used(sql)? => false,
                unsealed => unsealed?.is_some_and(|(root, _)| root == self.reader.root),
            };
            if is_same && Tx::without_feed(sql, vault).follows(self.reader.header.audit)? {
                return Ok(true);
            }
            if !backup::is_used(sql)? {
                return Ok(false);
            }
            let what = if is_same {
                "a ledger that did not go on from this backup"
            } else {
                "another installation"
            };
            Err(BackupError::Refused(format!(
                "{location} has {what}; --replace discards its ledger"
            )))
        })
    }

    fn refill(&mut self, ledger: &mut LedgerConnection, vault: &Vault) -> Result<u64, BackupError> {
        let tables = tables::of_version(SCHEMA)?;
        let mut count = 0;
        let detail =
            json!({"action": "restore", "backup": self.created.to_string(), "ledger": "refilled"});
        ledger.atomically(|sql| Tx::without_feed(sql, vault).audit_command(detail))?;
        while let Part::Rows(rows) = self.reader.part()? {
            if rows.is_refilled() {
                let began = Instant::now();
                count +=
                    ledger.atomically(|sql| Tx::without_feed(sql, vault).refill(&tables, &rows))?;
                // Pause for as long as the write took, so that running gateways can write too.
                std::thread::sleep(began.elapsed());
            }
        }
        Ok(count)
    }

    fn replace(
        &mut self,
        ledger: &mut LedgerConnection,
        master: &Sealer,
        vault: &Vault,
        trusted: &[Trust],
    ) -> Result<u64, BackupError> {
        let tables = tables::of_version(SCHEMA)?;
        ledger.atomically(|sql| {
            tables::clear(sql, &tables)?;
            while let Part::Rows(rows) = self.reader.part()? {
                rows.insert(sql, &tables, "")?;
            }
            MoveMarker::clear_all(sql)?;
            root::seal(sql, Slot::Present, master, &self.reader.root)?;
            let mut tx = Tx::without_feed(sql, vault);
            tx.audit_command(json!({"action": "restore", "backup": self.created.to_string(), "ledger": "replaced"}))?;
            Ok(tx.secure_rewound(trusted)?)
        })
    }
}

/// Secures a ledger that was restored by other means, or a folder whose move is abandoned. Returns
/// the number of holds that were open.
pub(crate) fn in_place(location: &Location, trusted: &[Trust]) -> Result<u64, BackupError> {
    let (mut ledger, _) = location.existing_ledger()?;
    let master = Sealer::new(&location.master_key()?)?;
    let vault = Vault::new(&ledger.snapshot(|sql| location.root_key(sql, &master))?.0)?;
    let _exclusive = location.claim(&mut ledger)?;
    ledger.upgrade()?;
    ledger.atomically(|sql| {
        MoveMarker::clear_all(sql)?;
        Ok(Tx::without_feed(sql, &vault).secure_rewound(trusted)?)
    })
}
