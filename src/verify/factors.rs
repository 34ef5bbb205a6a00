//! What one user can prove who they are with. The record is sealed in the ledger.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::totp::Totp;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Factors {
    /// Only the operator sets it, which is why a code sent to it proves something.
    pub(crate) email: Option<String>,
    pub(crate) totp: Option<Totp>,
    /// The user's id at each provider.
    pub(crate) provider_ids: BTreeMap<String, String>,
}

impl Factors {
    /// Whether there is a factor besides the operator's e-mail address.
    pub(crate) fn is_enrolled(&self) -> bool {
        self.totp.is_some() || !self.provider_ids.is_empty()
    }
}

/// An address that mail can be sent to, trimmed.
pub(crate) fn parse_email(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    let is_plain =
        text.len() <= 254 && !text.contains(|c: char| c.is_whitespace() || c.is_control() || "\"<>,;".contains(c));
    (is_plain && text.parse::<lettre::Address>().is_ok())
        .then(|| text.to_owned())
        .ok_or("expected one e-mail address, such as name@example.com")
}
