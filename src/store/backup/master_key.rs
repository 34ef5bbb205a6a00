//! Changes the master key. Gateways need it only to start, so they may be running.
//!
//! Between the first step and the last, both keys open the ledger. Each step is one transaction.

use std::path::PathBuf;

use serde_json::json;

use super::BackupError;
use super::location::Location;
use crate::domain::token::vault::{Sealer, Secret, Vault};
use crate::store::Tx;
use crate::store::folder::{self, Folder, MASTER_KEY};
use crate::store::ledger::backup::root::{self, Slot};
use crate::util::clock::Time;

/// Where the folder's next key waits, so that a run that is cut off does not lose it.
const NEXT_KEY: &str = "master.key.next";

/// Lets `new` open the ledger too.
pub(crate) fn add(location: &Location, present: &Secret, new: &Secret) -> Result<(), BackupError> {
    if present == new {
        return Err(BackupError::Refused(
            "the new master key is the same as the present one".to_owned(),
        ));
    }
    let (present, new) = (Sealer::new(present)?, Sealer::new(new)?);
    location.existing_ledger()?.0.atomically(|sql| {
        root::refuse_moved(sql)?;
        let (root, _) = location.root_key(sql, &present)?;
        if root::is_rotating(sql)? {
            let refusal =
                "another rotation is under way; run `stepgate master-key finish` or `cancel` first";
            let is_this_one = matches!(root::unseal(sql, &new), Ok(Some((_, Slot::Next))));
            if is_this_one {
                return Ok(());
            }
            return Err(BackupError::Refused(refusal.to_owned()));
        }
        root::seal(sql, Slot::Next, &new, &root)?;
        Ok(Tx::without_feed(sql, &Vault::new(&root)?)
            .audit_command(json!({"action": "master_key_added"}))?)
    })
}

/// Ends a rotation with `key` as the only key, if it is that of `slot`. Returns false if no
/// rotation was under way.
pub(crate) fn keep_only(
    location: &Location,
    key: &Secret,
    slot: Slot,
) -> Result<bool, BackupError> {
    let (action, wanted) = match slot {
        Slot::Next => (
            "master_key_rotated",
            "set STEPGATE_MASTER_KEY to the new key, which is the one that stays",
        ),
        Slot::Present => (
            "master_key_kept",
            "set STEPGATE_MASTER_KEY to the old key, which is the one that stays",
        ),
    };
    let key = Sealer::new(key)?;
    location.existing_ledger()?.0.atomically(|sql| {
        let (root, found) = location.root_key(sql, &key)?;
        if !root::is_rotating(sql)? {
            return Ok(false);
        }
        if found != slot {
            return Err(BackupError::Refused(wanted.to_owned()));
        }
        root::seal(sql, Slot::Present, &key, &root)?;
        Tx::without_feed(sql, &Vault::new(&root)?).audit_command(json!({"action": action}))?;
        Ok(true)
    })
}

/// The whole rotation, for a folder that keeps its own key. Returns the file that has the old one.
pub(crate) fn rotate_file(location: &Location) -> Result<PathBuf, BackupError> {
    location.existing_ledger()?;
    let folder = Folder::claim_keys(&location.state)?;
    let old = folder::read(&folder.path, MASTER_KEY)?;
    let present = folder::master_key(&folder.path, old.as_deref())?;
    let new = folder::master_key(
        &folder.path,
        Some(&folder.secret(NEXT_KEY, folder::new_master_key)?),
    )?;
    add(location, &present, &new)?;
    let kept = former_key();
    folder.write(&kept, &old.unwrap_or_default())?;
    folder.rename(NEXT_KEY, MASTER_KEY)?;
    keep_only(location, &new, Slot::Next)?;
    Ok(folder.path.join(kept))
}

/// Renames the folder's key file after a restore under another key, since it no longer opens the
/// ledger.
pub(super) fn retire_stale_key_file(location: &Location) -> Result<(), BackupError> {
    if location.postgres.is_some() {
        return Ok(());
    }
    let own = folder::master_key(&location.state, None).ok();
    if own.is_some_and(|own| location.master_key().is_ok_and(|key| key != own)) {
        Folder::claim_keys(&location.state)?.rename(MASTER_KEY, &former_key())?;
    }
    Ok(())
}

fn former_key() -> String {
    format!("{MASTER_KEY}.until-{}", Time::now().compact())
}
