//! Restores a backup, once the whole of it has been checked.
//!
//! A ledger that has gone on from the backup is refilled, beside any gateways that use it. Any
//! other is replaced in one transaction, which also ends all that might have been spent since.

use std::fs::File;
use std::io::{BufReader, Seek};
use std::path::Path;
use std::time::Instant;

use serde_json::json;

use super::archive::{Part, Reader};
use super::decisions::Log;
use super::location::Place;
use super::profiles::Profiles;
use super::{Amounts, KeepError, at, master_key};
use crate::domain::token::vault::{Sealer, Secret, Vault};
use crate::store::ledger::backup::rewound::Trust;
use crate::store::ledger::backup::root::{self, Mark, Slot};
use crate::store::ledger::backup::{self, Books, SCHEMA, tables};
use crate::store::{StoreError, Tx};
use crate::util::clock::Time;

/// A backup that has been read to its end without a fault.
pub(crate) struct Checked {
    reader: Reader<BufReader<File>>,
    pub(crate) created: Time,
    pub(crate) amounts: Amounts,
}

pub(crate) enum Restored {
    Refilled { rows: u64 },
    Replaced { open_holds: u64 },
}

pub(crate) fn check(path: &Path, master: &Secret) -> Result<Checked, KeepError> {
    let (master, mut amounts) = (Sealer::new(master)?, Amounts::default());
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
        place: &Place,
        is_forced: bool,
        trusted: &[Trust],
    ) -> Result<Restored, KeepError> {
        let (master, vault) = (
            Sealer::new(&place.master_key()?)?,
            Vault::new(&self.reader.root)?,
        );
        let mut books = place.books()?;
        let is_refill = books.version()? > 0
            && !is_forced
            && self.is_followed(place, &mut books, &master, &vault)?;
        let _alone = match is_refill && books.version()? == SCHEMA {
            true => None,
            false => place.claim(&mut books)?,
        };
        // A history that is away should stop the restore before it has changed anything.
        let mut profiles = Profiles::open(place, &vault)?;
        books.upgrade()?;
        let restored = match is_refill {
            true => Restored::Refilled {
                rows: self.refill(&mut books, &vault)?,
            },
            false => Restored::Replaced {
                open_holds: self.replace(&mut books, &master, &vault, trusted)?,
            },
        };
        if !is_refill {
            master_key::set_stale_file_aside(place)?;
        }
        let mut log = Log::open(place, &mut books)?;
        loop {
            match self.reader.part()? {
                Part::Profiles(rows) => profiles.fill(rows)?,
                Part::Decisions(lines) => log.fill(&lines)?,
                Part::Rows(_) | Part::EndOfLedger | Part::End => {
                    return log.finish().map(|()| restored);
                }
            }
        }
    }

    /// Whether the ledger has gone on from this backup. One that has not must be as good as empty.
    fn is_followed(
        &self,
        place: &Place,
        books: &mut Books,
        master: &Sealer,
        vault: &Vault,
    ) -> Result<bool, KeepError> {
        books.snapshot(|sql| {
            root::refuse_moved(sql)?;
            let is_same = match root::unseal(sql, master) {
                // A gateway that has only started may have made a key of its own.
                Err(StoreError::WrongKey) if !backup::is_used(sql)? => false,
                unsealed => unsealed?.is_some_and(|(root, _)| root == self.reader.root),
            };
            if is_same && Tx::unannounced(sql, vault).follows(self.reader.header.audit)? {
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
            Err(KeepError::Refused(format!(
                "{place} has {what}; --replace discards its ledger"
            )))
        })
    }

    fn refill(&mut self, books: &mut Books, vault: &Vault) -> Result<u64, KeepError> {
        let (tables, mut count) = (tables::of_version(SCHEMA)?, 0);
        let detail =
            json!({"action": "restore", "backup": self.created.to_string(), "ledger": "refilled"});
        books.atomically(|sql| Tx::unannounced(sql, vault).audit_keeping(detail))?;
        while let Part::Rows(rows) = self.reader.part()? {
            if rows.is_refilled() {
                let began = Instant::now();
                count +=
                    books.atomically(|sql| Tx::unannounced(sql, vault).refill(&tables, &rows))?;
                // Gateways write in the gaps.
                std::thread::sleep(began.elapsed());
            }
        }
        Ok(count)
    }

    fn replace(
        &mut self,
        books: &mut Books,
        master: &Sealer,
        vault: &Vault,
        trusted: &[Trust],
    ) -> Result<u64, KeepError> {
        let tables = tables::of_version(SCHEMA)?;
        books.atomically(|sql| {
            tables::clear(sql, &tables)?;
            while let Part::Rows(rows) = self.reader.part()? {
                rows.insert(sql, &tables, "")?;
            }
            Mark::clear_all(sql)?;
            root::seal(sql, Slot::Present, master, &self.reader.root)?;
            let mut tx = Tx::unannounced(sql, vault);
            tx.audit_keeping(json!({"action": "restore", "backup": self.created.to_string(), "ledger": "replaced"}))?;
            Ok(tx.secure_rewound(trusted)?)
        })
    }
}

/// For a ledger that was set back by other means, or a folder whose move is given up. Gives the
/// number of holds that were open.
pub(crate) fn in_place(place: &Place, trusted: &[Trust]) -> Result<u64, KeepError> {
    let (mut books, _) = place.existing_books()?;
    let master = Sealer::new(&place.master_key()?)?;
    let vault = Vault::new(&books.snapshot(|sql| place.root_key(sql, &master))?.0)?;
    let _alone = place.claim(&mut books)?;
    books.upgrade()?;
    books.atomically(|sql| {
        Mark::clear_all(sql)?;
        Ok(Tx::unannounced(sql, &vault).secure_rewound(trusted)?)
    })
}
