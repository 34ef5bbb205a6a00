//! Moves an embedded installation into a cluster, open holds and all.
//!
//! At no time can gateways start on both. The cluster gets a ticket, which keeps nodes from
//! starting; the folder gets the same ticket, which closes it for good; and the transaction that
//! brings the ledger, last of all, opens the cluster. A rerun goes on only where the tickets agree.

use serde_json::json;

use super::archive::Part;
use super::decisions::{self, Log};
use super::location::Place;
use super::profiles::Profiles;
use super::{Amounts, KeepError};
use crate::domain::token::vault::{Sealer, Vault};
use crate::store::ledger::backup::root::Mark;
use crate::store::ledger::backup::{self, Books, SCHEMA, tables};
use crate::store::{StoreError, Tx};
use crate::util::crypto;

/// Gives nothing if an earlier run has finished this very move.
pub(crate) fn run(cluster: &Place) -> Result<Option<Amounts>, KeepError> {
    let folder = cluster.embedded();
    let (mut from, _) = folder.existing_books()?;
    let _folder = folder.claim(&mut from)?;
    let master = Sealer::new(&folder.master_key()?)?;
    let vault = Vault::new(&from.snapshot(|sql| folder.root_key(sql, &master))?.0)?;
    let (mut to, mut profiles) = (cluster.books()?, Profiles::open(cluster, &vault)?);
    let ticket = match from.snapshot(|sql| Mark::Left.read(sql))? {
        Some(ticket) if has(&mut to, Mark::Arrived, &ticket)? => return Ok(None),
        Some(ticket) if has(&mut to, Mark::Arriving, &ticket)? => ticket,
        Some(_) => {
            return Err(KeepError::Refused(format!(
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
    Profiles::open(&folder, &vault)?.export(&mut add)?;
    decisions::export(&folder, &mut from, &mut add)?;
    log.finish()?;
    amounts.rows = bring_ledger(&mut from, &mut to, &vault, &ticket)?;
    Ok(Some(amounts))
}

fn has(books: &mut Books, mark: Mark, ticket: &[u8]) -> Result<bool, StoreError> {
    Ok(books.version()? > 0
        && books
            .snapshot(|sql| mark.read(sql))?
            .is_some_and(|own| own == ticket))
}

/// Reserves the cluster and closes the folder. Gives the ticket.
fn begin(from: &mut Books, to: &mut Books, cluster: &Place) -> Result<Vec<u8>, KeepError> {
    if to.version()? > 0 && to.snapshot(backup::is_used)? {
        return Err(KeepError::Refused(format!(
            "{cluster} is not empty; a move needs one of its own"
        )));
    }
    let ticket = crypto::random::<16>();
    cluster.claim(to)?;
    from.upgrade()?;
    to.upgrade()?;
    to.atomically(|sql| Mark::Arriving.set(sql, &ticket))?;
    from.atomically(|sql| Mark::Left.set(sql, &ticket))?;
    Ok(ticket.to_vec())
}

fn bring_ledger(
    from: &mut Books,
    to: &mut Books,
    vault: &Vault,
    ticket: &[u8],
) -> Result<u64, KeepError> {
    from.upgrade()?;
    to.upgrade()?;
    let (tables, mut count) = (tables::of_version(SCHEMA)?, 0);
    to.atomically(|target| {
        if Mark::Arriving.read(target)?.as_deref() != Some(ticket) || backup::is_used(target)? {
            return Err(KeepError::Refused(
                "something else has written to the cluster during the move".to_owned(),
            ));
        }
        tables::clear(target, &tables)?;
        for table in &tables {
            from.snapshot(|source| {
                table.export(source, |rows| {
                    rows.insert(target, &tables, "")
                        .map(|_| count += rows.count())
                })
            })?;
        }
        Mark::clear_all(target)?;
        Mark::Arrived.set(target, ticket)?;
        Ok(Tx::unannounced(target, vault)
            .audit_keeping(json!({"action": "migrate", "rows": count}))?)
    })?;
    Ok(count)
}
