//! Moves an embedded installation into a cluster, open holds and all.
//!
//! Gateways can never start on both. The cluster is marked with a random move id, which keeps nodes
//! from starting. The folder is marked with the same id, which closes it for good. The last
//! transaction copies the ledger and opens the cluster. A rerun continues only if the ids match.

use serde_json::json;

use super::archive::Part;
use super::decisions::{self, Log};
use super::location::Location;
use super::profiles::BlockingHistory;
use super::{Amounts, BackupError};
use crate::domain::token::vault::{Sealer, Vault};
use crate::store::ledger::backup::root::MoveMarker;
use crate::store::ledger::backup::{self, LedgerConnection, SCHEMA, tables};
use crate::store::{StoreError, Tx};
use crate::util::crypto;

/// Returns `None` if an earlier run has finished this same move.
pub(crate) fn run(cluster: &Location) -> Result<Option<Amounts>, BackupError> {
    let folder = cluster.embedded();
    let (mut from, _) = folder.existing_ledger()?;
    let _folder = folder.claim(&mut from)?;
    let master = Sealer::new(&folder.master_key()?)?;
    let vault = Vault::new(&from.snapshot(|sql| folder.root_key(sql, &master))?.0)?;
    let mut to = cluster.connect()?;
    let mut profiles = BlockingHistory::open(cluster, &vault)?;
    let move_id = match from.snapshot(|sql| MoveMarker::Left.read(sql))? {
        Some(move_id) if has(&mut to, MoveMarker::Arrived, &move_id)? => return Ok(None),
        Some(move_id) if has(&mut to, MoveMarker::Arriving, &move_id)? => move_id,
        Some(_) => {
            return Err(BackupError::Refused(format!(
                "{folder} was moved to another cluster"
            )));
        }
        None => begin(&mut from, &mut to, cluster)?,
    };
    let mut amounts = Amounts::default();
    let mut log = Log::open(cluster, &mut to)?;
    let mut add = |part: Part| {
        amounts.add(&part);
        match part {
            Part::Profiles(rows) => profiles.fill(rows),
            Part::Decisions(lines) => log.fill(&lines),
            Part::Rows(_) | Part::EndOfLedger | Part::End => Ok(()),
        }
    };
    BlockingHistory::open(&folder, &vault)?.export(&mut add)?;
    decisions::export(&folder, &mut from, &mut add)?;
    log.finish()?;
    amounts.rows = copy_ledger(&mut from, &mut to, &vault, &move_id)?;
    Ok(Some(amounts))
}

fn has(
    ledger: &mut LedgerConnection,
    marker: MoveMarker,
    move_id: &[u8],
) -> Result<bool, StoreError> {
    Ok(ledger.version()? > 0
        && ledger
            .snapshot(|sql| marker.read(sql))?
            .is_some_and(|own| own == move_id))
}

/// Reserves the cluster and closes the folder. Returns the move id.
fn begin(
    from: &mut LedgerConnection,
    to: &mut LedgerConnection,
    cluster: &Location,
) -> Result<Vec<u8>, BackupError> {
    if to.version()? > 0 && to.snapshot(backup::is_used)? {
        return Err(BackupError::Refused(format!(
            "{cluster} is not empty; a move needs one of its own"
        )));
    }
    let move_id = crypto::random::<16>();
    cluster.claim(to)?;
    from.upgrade()?;
    to.upgrade()?;
    to.atomically(|sql| MoveMarker::Arriving.set(sql, &move_id))?;
    from.atomically(|sql| MoveMarker::Left.set(sql, &move_id))?;
    Ok(move_id.to_vec())
}

fn copy_ledger(
    from: &mut LedgerConnection,
    to: &mut LedgerConnection,
    vault: &Vault,
    move_id: &[u8],
) -> Result<u64, BackupError> {
    from.upgrade()?;
    to.upgrade()?;
    let tables = tables::of_version(SCHEMA)?;
    let mut count = 0;
    to.atomically(|target| {
        if MoveMarker::Arriving.read(target)?.as_deref() != Some(move_id)
            || backup::is_used(target)?
        {
            return Err(BackupError::Refused(
                "something else has written to the cluster during the move".to_owned(),
            ));
        }
        tables::clear(target, &tables)?;
        for table in &tables {
            from.snapshot(|source| {
                table.export(source, |rows| {
                    rows.insert(target, &tables, "")?;
                    count += rows.count();
                    Ok::<_, StoreError>(())
                })
            })?;
        }
        MoveMarker::clear_all(target)?;
        MoveMarker::Arrived.set(target, move_id)?;
        Ok(Tx::without_feed(target, vault)
            .audit_command(json!({"action": "migrate", "rows": count}))?)
    })?;
    Ok(count)
}
