//! What one user can prove who they are with. The record is sealed in the ledger.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::passkey::NamedPasskey;
use super::totp::Totp;
use crate::policy::App;
use crate::providers::mail::{Mail, Mailer};
use crate::util::clock::Time;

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
        self.totp.is_some() || !(self.passkeys.is_empty() && self.recovery.is_empty() && self.provider_ids.is_empty())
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

/// Tells a user by mail that their factors have changed. `change` names a text.
///
/// It is in the app's first language rather than that of the request, which a thief would choose.
pub(crate) fn announce(mailer: Option<&Arc<Mailer>>, app: &App, user: &str, factors: &Factors, change: &str) {
    let (Some(mailer), Some(to)) = (mailer, &factors.email) else { return };
    let texts = app.look.texts("");
    let values = [
        ("app", app.look.name.clone()),
        ("user", user.to_owned()),
        ("change", texts.get(change, &[])),
        ("time", Time::now().to_string()),
    ];
    let (subject, text) = (texts.get("mail-change-subject", &values), texts.get("mail-change-text", &values));
    mailer.post(Mail { app: app.name.clone(), to: to.clone(), subject, text });
}
