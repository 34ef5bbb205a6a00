//! The audit chain's rows.

use super::{Listed, Tx};
use crate::domain::audit::{AuditRecord, Checkpoint, Link};
use crate::store::StoreError;
use crate::store::ledger::{SWEEP_BATCH, Swept};
use crate::store::sql::{Page, Value, args};
use crate::util::clock::Time;
use crate::util::crypto;

pub(crate) const HEAD: &str = "head";
pub(crate) const START: &str = "start";

/// A row as it is found. Nothing in it is trusted yet.
pub(crate) struct AuditRow {
    pub(crate) link: Link,
    pub(crate) digest: [u8; 32],
    /// Its record opens, and agrees with the digest and with the columns.
    pub(crate) is_authentic: bool,
    pub(crate) is_erased: bool,
}

impl Listed for AuditRecord {
    const TABLE: &'static str = "audit";

    fn position(&self) -> (Time, i64) {
        (self.time, self.id)
    }
}

impl AuditRow {
    /// Why this row cannot follow `previous` in the chain, if it cannot.
    pub(crate) fn error_after(&self, previous: Link) -> Option<&'static str> {
        if self.link.id != previous.id + 1 {
            Some("is missing")
        } else if !self.is_authentic {
            Some("was edited or moved")
        } else if previous.next(self.link.id, &self.digest) != self.link {
            Some("does not follow from the one before it")
        } else {
            None
        }
    }
}

impl Tx<'_> {
    pub(crate) fn audit(&mut self, mut record: AuditRecord) -> Result<(), StoreError> {
        let head = self.audit_end(HEAD)?;
        // If the head was tampered with, keep appending. The break stays for verification to find.
        record.id = head.id.max(self.last_audit_id()?) + 1;
        record.time = self.now;
        let digest = crypto::sha256(&serde_json::to_vec(&record)?);
        let link = head.next(record.id, &digest);
        let data = self.seal(AuditRecord::TABLE, &record.id.to_string(), &record)?;
        let user = record.user.as_deref().unwrap_or_default();
        self.sql.execute(
            "INSERT INTO audit (id, time, app, subject, kind, digest, hash, data) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)",
            args![record.id, record.time, &record.app, user, &record.kind, &digest[..], &link.hash[..], data],
        )?;
        self.move_audit_end(HEAD, link)
    }

    pub(crate) fn last_audit_id(&mut self) -> Result<i64, StoreError> {
        self.sql.number("SELECT MAX(id) FROM audit", &[])
    }

    /// An end that is missing or damaged reads as the very beginning, which no record follows from.
    pub(crate) fn audit_end(&mut self, name: &str) -> Result<Link, StoreError> {
        let row = self
            .sql
            .row("SELECT data FROM audit_ends WHERE name = ?1", args![name])?;
        Ok(row
            .and_then(|mut row| self.open("audit_ends", name, row.blob().ok()?).ok())
            .unwrap_or_default())
    }

    fn move_audit_end(&mut self, name: &str, link: Link) -> Result<(), StoreError> {
        let data = self.seal("audit_ends", name, &link)?;
        let statement = "INSERT INTO audit_ends (name, data) VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET data = excluded.data";
        self.sql.execute(statement, args![name, data])?;
        Ok(())
    }

    pub(crate) fn audit_rows(
        &mut self,
        after: i64,
        most: i64,
    ) -> Result<Vec<AuditRow>, StoreError> {
        let statement = "SELECT id, hash, digest, data, time, app, subject, kind FROM audit WHERE id > ?1 ORDER BY id LIMIT ?2";
        let rows = self
            .sql
            .query(statement, args![after, most])?
            .into_iter()
            .map(|mut row| {
                let id = row.int()?;
                let [hash, digest, sealed] = [(); 3].map(|()| row.blob().unwrap_or_default());
                let plain = self
                    .vault
                    .records
                    .open(format!("audit/{id}").as_bytes(), sealed)
                    .unwrap_or_default();
                let record = serde_json::from_slice::<AuditRecord>(&plain).ok();
                let columns = (row.maybe_int(), [(); 3].map(|()| row.maybe_text()));
                let is_erased = record.as_ref().is_some_and(|record| record.erased);
                let agrees = record.is_some_and(|it| {
                    columns
                        == (
                            Some(it.time.0),
                            [it.app, it.user.unwrap_or_default(), it.kind].map(Some),
                        )
                });
                let is_authentic = agrees && (is_erased || digest == crypto::sha256(&plain));
                Ok(AuditRow {
                    link: Link {
                        id,
                        hash: crypto::first(&hash),
                    },
                    digest: crypto::first(&digest),
                    is_authentic,
                    is_erased,
                })
            });
        rows.collect()
    }

    /// Takes the user out of a record. Its digest stays, so the chain does not change. The record's
    /// `erased` flag explains the mismatch, and only the installation's key can seal it.
    pub(super) fn blank_audit(&mut self, record: AuditRecord) -> Result<(), StoreError> {
        let id = record.id;
        let blank = record.blanked();
        let data = self.seal(AuditRecord::TABLE, &id.to_string(), &blank)?;
        self.sql.execute(
            "UPDATE audit SET subject = '', data = ?2 WHERE id = ?1",
            args![id, data],
        )?;
        Ok(())
    }

    /// Removes old records from the start. It stops at a break, which pruning must not hide.
    pub(super) fn prune_audit(&mut self, before: Time) -> Result<Swept, StoreError> {
        let start = self.audit_end(START)?;
        let statement = "SELECT id, time FROM audit WHERE id > ?1 ORDER BY id LIMIT ?2";
        let mut old = 0;
        for mut row in self.sql.query(statement, args![start.id, SWEEP_BATCH])? {
            let _id = row.int()?;
            if row.time()? >= before {
                break;
            }
            old += 1;
        }
        let mut end = start;
        for found in self.audit_rows(start.id, old)? {
            if found.error_after(end).is_some() {
                break;
            }
            end = found.link;
        }
        if end != start {
            self.sql
                .execute("DELETE FROM audit WHERE id <= ?1", args![end.id])?;
            self.sql
                .execute("DELETE FROM audit_checkpoints WHERE id < ?1", args![end.id])?;
            self.move_audit_end(START, end)?;
        }
        Ok(Swept::after(end.id.abs_diff(start.id)))
    }

    /// Returns whether it is new.
    pub(crate) fn add_checkpoint(&mut self, checkpoint: &Checkpoint) -> Result<bool, StoreError> {
        let Checkpoint {
            link,
            time,
            signature,
        } = checkpoint;
        let statement =
            "INSERT INTO audit_checkpoints (id, time, hash, signature) VALUES (?1, ?2, ?3, ?4)
            ON CONFLICT (id) DO NOTHING";
        Ok(self
            .sql
            .execute(statement, args![link.id, *time, &link.hash[..], signature])?
            > 0)
    }

    /// A page of checkpoints, the newest first, and how many there are.
    pub(crate) fn checkpoints(&mut self, page: Page) -> Result<(Vec<Checkpoint>, i64), StoreError> {
        let checkpoints = self.checkpoints_where(&format!("ORDER BY id DESC {page}"), &[])?;
        let total = self
            .sql
            .number("SELECT COUNT(*) FROM audit_checkpoints", &[])?;
        Ok((checkpoints, total))
    }

    pub(crate) fn checkpoints_within(
        &mut self,
        after: i64,
        last: i64,
    ) -> Result<Vec<Checkpoint>, StoreError> {
        self.checkpoints_where("WHERE id > ?1 AND id <= ?2", args![after, last])
    }

    fn checkpoints_where(
        &mut self,
        clause: &str,
        args: &[Value<'_>],
    ) -> Result<Vec<Checkpoint>, StoreError> {
        let rows = self.sql.query(
            &format!("SELECT id, hash, time, signature FROM audit_checkpoints {clause}"),
            args,
        )?;
        let read = |mut row: crate::store::sql::Row| {
            let link = Link {
                id: row.int()?,
                hash: crypto::first(&row.blob()?),
            };
            Ok(Checkpoint {
                link,
                time: row.time()?,
                signature: row.text()?,
            })
        };
        rows.into_iter().map(read).collect()
    }
}
