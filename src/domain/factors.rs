//! What one user can prove who they are with, and each method's check. The record is sealed in the ledger.

pub(crate) mod codes;
pub(crate) mod email;
pub(crate) mod oidc;
pub(crate) mod passkey;
pub(crate) mod totp;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use self::passkey::NamedPasskey;
use self::totp::Totp;
use crate::util::clock::Time;
use crate::util::text::fold;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Factors {
    /// Only the operator sets it, which is why a code sent to it proves something.
    pub(crate) email: Option<String>,
    pub(crate) totp: Option<Totp>,
    pub(crate) passkeys: Vec<NamedPasskey>,
    /// Keyed hashes of the recovery codes that are left.
    pub(crate) recovery: Vec<[u8; 16]>,
    /// The keyed hash of an invitation, and when it lapses.
    pub(crate) invitation: Option<([u8; 16], Time)>,
    /// The user's id at each provider.
    pub(crate) provider_ids: BTreeMap<String, String>,
}

impl Factors {
    /// Whether there is a factor besides the operator's e-mail address.
    pub(crate) fn is_enrolled(&self) -> bool {
        self.totp.is_some()
            || !(self.passkeys.is_empty()
                && self.recovery.is_empty()
                && self.provider_ids.is_empty())
    }
}

/// An address that mail can be sent to, trimmed.
pub(crate) fn parse_email(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    let is_plain = text.len() <= 254
        && !text.contains(|c: char| c.is_whitespace() || c.is_control() || "\"<>,;".contains(c));
    (is_plain && text.parse::<lettre::Address>().is_ok())
        .then(|| text.to_owned())
        .ok_or("expected one e-mail address, such as name@example.com")
}

/// A code as people type it: with spaces or dashes between groups, in any case.
fn normalise(code: &str) -> String {
    fold(code)
        .chars()
        .filter(|c| !c.is_whitespace() && *c != '-')
        .take(64)
        .collect()
}
