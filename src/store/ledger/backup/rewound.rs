//! Secures a ledger that has been restored from an older copy.
//!
//! What happened after its copy was taken is unknown, so whatever could have been spent or
//! withdrawn since counts as spent or withdrawn.

use std::time::Duration;

use serde_json::json;

use crate::domain::audit::{AuditRecord, GATEWAY};
use crate::domain::factors::Factors;
use crate::domain::lockout::UserFlags;
use crate::store::ledger::cache::{CacheUpdate, EVERYONE};
use crate::store::sql::args;
use crate::store::{StoreError, Tx};
use crate::util::clock::Time;
use crate::util::crypto;

/// The counter that has the time of the latest rewind.
const REWOUND: &str = "rewound";
const CAUSE: &str = "it was open in a copy of the ledger that has been restored";
const BATCH: i64 = 200;

/// What an operator may vouch for, knowing that none of it was used or withdrawn since the copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Trust {
    /// Recovery codes and invitations stay good
    Codes,
    /// Named admin tokens stay good
    AdminTokens,
    /// The signing keys stay in use
    SigningKeys,
}

impl Tx<'_> {
    /// Returns the number of holds that were open.
    pub(crate) fn secure_rewound(&mut self, trusted: &[Trust]) -> Result<u64, StoreError> {
        let holds = self.doubt_open_holds()?;
        for mut row in self.sql.query("SELECT id FROM held", &[])? {
            self.erase_message(&row.text()?)?;
        }
        self.sql.script(
            "DELETE FROM checks; DELETE FROM console_sessions;
             UPDATE sessions SET state = 'ended' WHERE state = 'active'",
        )?;
        self.spend_all_codes(trusted.contains(&Trust::Codes))?;
        if !trusted.contains(&Trust::AdminTokens) {
            for mut token in self.admin_tokens()? {
                token.revoked.get_or_insert(self.now);
                self.save_admin_token(&token)?;
            }
        }
        if !trusted.contains(&Trust::SigningKeys) {
            self.rotate_keys(Duration::ZERO, Duration::ZERO)?;
        }
        let revoked_at = self.next_general_revocation()?;
        self.raise_counter(REWOUND, revoked_at.0)?;
        self.audit_command(json!({"action": "rewind", "open_holds": holds, "trusted": trusted}))?;
        Ok(holds)
    }

    /// Caches the last rewind as a revocation for all users, so that no earlier verification is
    /// fresh.
    pub(in crate::store::ledger) fn load_rewind(&mut self) -> Result<(), StoreError> {
        let flags = UserFlags {
            revoked_at: self.rewound_at()?,
            ..UserFlags::default()
        };
        if flags.matters_until() > Time::earliest() {
            self.updates.push(CacheUpdate::UserFlags(EVERYONE.0, flags));
        }
        Ok(())
    }

    /// Zero for a ledger that has never been set back.
    pub(in crate::store::ledger) fn rewound_at(&mut self) -> Result<Time, StoreError> {
        self.sql
            .number("SELECT value FROM counters WHERE name = ?1", args![REWOUND])
            .map(Time)
    }

    /// Records what a command did to the ledger as a whole.
    pub(crate) fn audit_command(&mut self, detail: serde_json::Value) -> Result<(), StoreError> {
        self.audit(AuditRecord::new("admin", GATEWAY, "", detail))
    }

    pub(super) fn raise_counter(&mut self, name: &str, at_least: i64) -> Result<(), StoreError> {
        let value = self.count(name, 0)?;
        self.count(name, (at_least - value).max(0))?;
        Ok(())
    }

    fn doubt_open_holds(&mut self) -> Result<u64, StoreError> {
        let mut count = 0;
        loop {
            let open = self.sql.query(
                "SELECT id FROM holds WHERE is_open = 1 LIMIT ?1",
                args![BATCH],
            )?;
            if open.is_empty() {
                return Ok(count);
            }
            count += open.len() as u64;
            open.into_iter()
                .try_for_each(|mut row| self.doubt_hold(&row.text()?))?;
        }
    }

    pub(super) fn doubt_hold(&mut self, id: &str) -> Result<(), StoreError> {
        let Some(mut hold) = self.hold(id)? else {
            return Ok(());
        };
        hold.mark_outcome_unknown(CAUSE, self.now);
        self.save_hold(&hold)
    }

    fn spend_all_codes(&mut self, keeps_written_codes: bool) -> Result<(), StoreError> {
        let statement = "SELECT app, subject, data FROM users WHERE (app, subject) > (?1, ?2) ORDER BY app, subject LIMIT ?3";
        let mut app = String::new();
        let mut user = String::new();
        loop {
            let rows = self.sql.query(statement, args![&app, &user, BATCH])?;
            if rows.is_empty() {
                return Ok(());
            }
            for mut row in rows {
                app = row.text()?;
                user = row.text()?;
                let mut factors: Factors =
                    self.open("users", &format!("{app}/{user}"), row.blob()?)?;
                if let Some(totp) = &mut factors.totp {
                    totp.spend_present(self.now);
                }
                if !keeps_written_codes {
                    void_written_codes(&mut factors);
                }
                self.save_factors(&app, &user, &factors)?;
            }
        }
    }
}

pub(super) fn void_written_codes(factors: &mut Factors) {
    let was_enrolled = factors.is_enrolled();
    factors.recovery = Vec::new();
    factors.invitation = None;
    // A user without any factor may be allowed to enrol with only a password. To prevent that,
    // leave one random code that nobody knows.
    if was_enrolled && !factors.is_enrolled() {
        factors.recovery.push(crypto::random());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn voiding_the_only_factor_does_not_open_enrolment() {
        let mut factors = Factors {
            recovery: vec![[1; 16], [2; 16]],
            ..Factors::default()
        };
        void_written_codes(&mut factors);
        assert!(factors.is_enrolled());
        assert!(!factors.recovery.contains(&[1; 16]) && !factors.recovery.contains(&[2; 16]));
    }
}
