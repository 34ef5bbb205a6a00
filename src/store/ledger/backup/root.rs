//! The `secrets` table: the root key under one master key or two, and the markers of a move.

use crate::domain::token::vault::{SealError, Sealer, Secret};
use crate::store::StoreError;
use crate::store::sql::{Sql, args};
use crate::util::crypto;

const ROOT: &str = "root_key";
/// The same key under the new master key, while both have to work.
const NEXT: &str = "root_key/next";

/// Which master key of a rotation. Outside one, there is only the present.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Slot {
    Present,
    Next,
}

/// How far a move to a cluster has come. Each marker's value is the move id, which ties one folder
/// to one cluster.
#[derive(Clone, Copy)]
pub(crate) enum MoveMarker {
    Left,
    Arriving,
    Arrived,
}

impl MoveMarker {
    fn name(self) -> &'static str {
        match self {
            Self::Left => "move/left",
            Self::Arriving => "move/arriving",
            Self::Arrived => "move/arrived",
        }
    }

    pub(crate) fn read(self, sql: &mut dyn Sql) -> Result<Option<Vec<u8>>, StoreError> {
        read(sql, self.name())
    }

    pub(crate) fn set(self, sql: &mut dyn Sql, move_id: &[u8]) -> Result<(), StoreError> {
        write(sql, self.name(), move_id)
    }

    pub(crate) fn clear_all(sql: &mut dyn Sql) -> Result<(), StoreError> {
        [Self::Left, Self::Arriving, Self::Arrived]
            .into_iter()
            .try_for_each(|marker| remove(sql, marker.name()))
    }
}

/// The root key for a gateway that starts. The first start makes it.
pub(crate) fn open_or_create(sql: &mut dyn Sql, master: &Sealer) -> Result<Secret, StoreError> {
    refuse_moved(sql)?;
    if let Some((root, _)) = unseal(sql, master)? {
        return Ok(root);
    }
    let root = crypto::random();
    seal(sql, Slot::Present, master, &root)?;
    Ok(root)
}

pub(crate) fn refuse_moved(sql: &mut dyn Sql) -> Result<(), StoreError> {
    match (MoveMarker::Left.read(sql)?, MoveMarker::Arriving.read(sql)?) {
        (None, None) => Ok(()),
        (Some(_), _) => Err(StoreError::Moved(
            "this state folder was moved to a cluster; start with --postgres",
        )),
        (_, Some(_)) => Err(StoreError::Moved(
            "a move to this cluster has not finished; run `stepgate migrate` again",
        )),
    }
}

/// Returns the root key and the slot that `master` opens, or `None` if no gateway has started here
/// yet.
pub(crate) fn unseal(
    sql: &mut dyn Sql,
    master: &Sealer,
) -> Result<Option<(Secret, Slot)>, StoreError> {
    let Some(present) = read(sql, ROOT)? else {
        return Ok(None);
    };
    let next = read(sql, NEXT)?;
    match open(master, present) {
        Ok(root) => Ok(Some((root, Slot::Present))),
        Err(StoreError::WrongKey) => {
            let next = next.ok_or(StoreError::WrongKey)?;
            Ok(Some((open(master, next)?, Slot::Next)))
        }
        Err(error) => Err(error),
    }
}

pub(crate) fn is_rotating(sql: &mut dyn Sql) -> Result<bool, StoreError> {
    Ok(read(sql, NEXT)?.is_some())
}

/// Sealing the present key also ends a rotation, so that no other master key opens the ledger.
pub(crate) fn seal(
    sql: &mut dyn Sql,
    slot: Slot,
    master: &Sealer,
    root: &Secret,
) -> Result<(), StoreError> {
    remove(sql, NEXT)?;
    write(
        sql,
        if slot == Slot::Next { NEXT } else { ROOT },
        &wrap(master, root)?,
    )
}

pub(crate) fn wrap(master: &Sealer, root: &Secret) -> Result<Vec<u8>, StoreError> {
    Ok(master.seal(ROOT.as_bytes(), root)?)
}

pub(crate) fn open(master: &Sealer, sealed: Vec<u8>) -> Result<Secret, StoreError> {
    match master.open(ROOT.as_bytes(), sealed) {
        Ok(root) => Ok(crypto::first(&root)),
        Err(SealError::Damaged) => Err(StoreError::WrongKey),
        Err(newer) => Err(newer.into()),
    }
}

fn read(sql: &mut dyn Sql, name: &str) -> Result<Option<Vec<u8>>, StoreError> {
    sql.row("SELECT value FROM secrets WHERE name = ?1", args![name])?
        .map(|mut row| row.blob())
        .transpose()
}

fn write(sql: &mut dyn Sql, name: &str, value: &[u8]) -> Result<(), StoreError> {
    let statement = "INSERT INTO secrets (name, value) VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = excluded.value";
    sql.execute(statement, args![name, value])?;
    Ok(())
}

fn remove(sql: &mut dyn Sql, name: &str) -> Result<(), StoreError> {
    sql.execute("DELETE FROM secrets WHERE name = ?1", args![name])?;
    Ok(())
}
