//! Writes a backup while gateways go on working.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;

use super::archive::{Header, Part, Writer};
use super::location::Location;
use super::profiles::BlockingHistory;
use super::{Amounts, BackupError, at, decisions};
use crate::domain::token::vault::{Sealer, Vault};
use crate::store::ledger::backup::{root, tables};
use crate::store::ledger::fraud::audit::HEAD;
use crate::store::{Tx, folder};
use crate::util::crypto;

/// The file appears only once it is whole and on the disk, and never takes the place of another.
pub(crate) fn to_file(
    location: &Location,
    path: &Path,
    has_decisions: bool,
) -> Result<Amounts, BackupError> {
    let taken = || {
        BackupError::Refused(format!(
            "{} exists; give the backup a new name",
            path.display()
        ))
    };
    if path.symlink_metadata().is_ok() {
        return Err(taken());
    }
    let draft = path.with_added_extension(format!("{}.part", hex::encode(crypto::random::<4>())));
    let file = folder::private()
        .write(true)
        .create_new(true)
        .open(&draft)
        .map_err(at(path))?;
    let written = write(location, &file, has_decisions).and_then(|amounts| {
        file.sync_all().map_err(at(path))?;
        if path.symlink_metadata().is_ok() {
            return Err(taken());
        }
        let parent = path
            .parent()
            .filter(|parent| *parent != Path::new(""))
            .unwrap_or(Path::new("."));
        fs::rename(&draft, path).map_err(at(path))?;
        let parent = File::open(parent).map_err(at(path))?;
        parent.sync_all().map_err(at(path))?;
        Ok(amounts)
    });
    if written.is_err() {
        let _ = fs::remove_file(&draft);
    }
    written
}

/// The ledger is as of one instant. The history and the decision log follow, so they are no older.
pub(crate) fn write(
    location: &Location,
    to: impl Write,
    has_decisions: bool,
) -> Result<Amounts, BackupError> {
    let (mut ledger, schema) = location.existing_ledger()?;
    let master = Sealer::new(&location.master_key()?)?;
    let mut amounts = Amounts::default();
    let (mut writer, vault) = ledger.snapshot(|sql| {
        root::refuse_moved(sql)?;
        let root = location.root_key(sql, &master)?.0;
        let vault = Vault::new(&root)?;
        let header = Header::new(
            schema,
            Tx::without_feed(sql, &vault).audit_end(HEAD)?,
            &master,
            &root,
        )?;
        let mut writer = Writer::begin(BufWriter::new(to), &header, &root)?;
        for table in tables::of_version(schema)? {
            table.export(sql, |rows| {
                amounts.rows += rows.count();
                writer.add(&Part::Rows(rows))
            })?;
        }
        Ok::<_, BackupError>((writer, vault))
    })?;
    writer.add(&Part::EndOfLedger)?;
    let mut add = |part: Part| {
        amounts.add(&part);
        Ok(writer.add(&part)?)
    };
    BlockingHistory::open(location, &vault)?.export(&mut add)?;
    if has_decisions {
        decisions::export(location, &mut ledger, &mut add)?;
    }
    writer.finish()?;
    Ok(amounts)
}

impl Amounts {
    pub(super) fn add(&mut self, part: &Part) {
        match part {
            Part::Rows(rows) => self.rows += rows.count(),
            Part::Profiles(rows) => self.profiles += rows.len() as u64,
            Part::Decisions(lines) => {
                self.decisions += memchr::memchr_iter(b'\n', &lines.text).count() as u64
            }
            Part::EndOfLedger | Part::End => {}
        }
    }
}
