//! The record of every step-up attempt.

use serde::{Deserialize, Serialize};

use super::Tx;
use crate::store::StoreError;
use crate::store::sql::args;
use crate::util::clock::{Time, rfc3339};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Attempt {
    pub(crate) id: i64,
    #[serde(with = "rfc3339")]
    pub(crate) time: Time,
    pub(crate) app: String,
    pub(crate) user: String,
    pub(crate) hold: String,
    pub(crate) action: String,
    pub(crate) tier: Option<String>,
    pub(crate) method: String,
    pub(crate) result: AttemptResult,
    /// Why it did not pass.
    pub(crate) reason: Option<String>,
    pub(crate) policy: String,
    /// What a provider found, and under which thresholds.
    #[serde(default, skip_serializing_if = "serde_json::Value::is_null")]
    pub(crate) evidence: serde_json::Value,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum AttemptResult {
    Passed,
    Retry,
    Review,
    Failed,
}

impl AttemptResult {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Passed => "passed",
            Self::Retry => "retry",
            Self::Review => "review",
            Self::Failed => "failed",
        }
    }
}

impl Tx<'_> {
    /// Gives the attempt its id, and stores it.
    pub(crate) fn add_attempt(&mut self, attempt: &mut Attempt) -> Result<(), StoreError> {
        attempt.id = self.count("attempts", 1)?;
        let data = self.seal("attempts", &attempt.id.to_string(), attempt)?;
        self.sql.execute(
            "INSERT INTO attempts (id, time, app, subject, method, hold, data) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)",
            args![attempt.id, attempt.time, &attempt.app, &attempt.user, &attempt.method, &attempt.hold, data],
        )?;
        Ok(())
    }

    pub(crate) fn attempts_of_hold(&mut self, hold: &str) -> Result<Vec<Attempt>, StoreError> {
        let rows = self.sql.query(
            "SELECT id, data FROM attempts WHERE hold = ?1 ORDER BY id LIMIT 200",
            args![hold],
        )?;
        rows.into_iter()
            .map(|mut row| self.open("attempts", &row.int()?.to_string(), row.blob()?))
            .collect()
    }
}
