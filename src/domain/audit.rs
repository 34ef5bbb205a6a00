//! The audit trail's records, and the hash chain over them.
//!
//! The chain covers each record's digest rather than its text, so a user can be erased from a
//! record, and old records pruned, with every later hash unchanged.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::hold::{Hold, State};
use crate::util::clock::Time;
use crate::util::crypto;

/// The actor of what the gateway does by itself. No token can have this name.
pub(crate) const GATEWAY: &str = "stepgate";
pub(crate) const KINDS: [&str; 7] = [
    "attempt", "hold", "release", "review", "factors", "policy", "admin",
];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct AuditRecord {
    pub(crate) id: i64,
    pub(crate) time: Time,
    pub(crate) kind: String,
    /// Empty for what concerns the whole installation.
    pub(crate) app: String,
    pub(crate) user: Option<String>,
    actor: Option<String>,
    policy: String,
    detail: Value,
    /// Without it, the digest of an erased record would confirm a guess at the text.
    salt: String,
    pub(crate) erased: bool,
}

impl AuditRecord {
    pub(crate) fn new(kind: &str, actor: &str, policy: &str, detail: Value) -> Self {
        let kind = kind.to_owned();
        let actor = Some(actor.to_owned());
        let policy = policy.to_owned();
        Self {
            kind,
            actor,
            policy,
            detail,
            salt: crypto::random_id(),
            ..Self::default()
        }
    }

    /// For a hold that has been made, or has changed its state.
    pub(crate) fn of_hold(hold: &Hold, now: Time) -> Self {
        let about = &hold.about;
        let state = hold.state(now);
        let detail = json!({
            "hold": hold.id,
            "state": state,
            "action": about.action,
            "decision": about.decision,
            "cause": hold.cause,
            "status": hold.status,
        });
        let kind = if state == State::Released {
            "release"
        } else {
            "hold"
        };
        Self::new(kind, GATEWAY, &about.policy, detail).about(&about.app, Some(&about.user))
    }

    pub(crate) fn about(self, app: &str, user: Option<&str>) -> Self {
        Self {
            app: app.to_owned(),
            user: user.map(str::to_owned),
            ..self
        }
    }

    pub(crate) fn blanked(self) -> Self {
        let actor = self.actor.filter(|actor| Some(actor) != self.user.as_ref());
        Self {
            user: None,
            actor,
            detail: Value::Null,
            salt: String::new(),
            erased: true,
            ..self
        }
    }

    pub(crate) fn view(&self) -> Value {
        json!({
            "id": self.id,
            "time": self.time.to_string(),
            "kind": self.kind,
            "app": Some(&self.app).filter(|app| !app.is_empty()),
            "user": self.user,
            "actor": self.actor,
            "policy": self.policy,
            "detail": self.detail,
            "erased": self.erased,
        })
    }
}

/// The state of the chain after one record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub(crate) id: i64,
    pub(crate) hash: [u8; 32],
}

impl Link {
    /// Reads `ID:HASH`.
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let read = |(id, hash): (&str, &str)| {
            Some(Self {
                id: id.parse().ok().filter(|id| *id > 0)?,
                hash: hex::decode(hash).ok()?.try_into().ok()?,
            })
        };
        text.split_once(':')
            .and_then(read)
            .ok_or("expected a record's number, a colon and 64 hex digits")
    }

    pub(crate) fn text(self) -> String {
        format!("{}:{}", self.id, hex::encode(self.hash))
    }

    pub(crate) fn next(self, id: i64, digest: &[u8; 32]) -> Self {
        Self {
            id,
            hash: crypto::hash_parts(&[b"stepgate-audit-1", &self.hash, &id.to_be_bytes(), digest]),
        }
    }
}

pub(crate) struct Checkpoint {
    pub(crate) link: Link,
    pub(crate) time: Time,
    pub(crate) signature: String,
}
