//! What a hold keeps between steps. It is stored as a JSON object with only the members that are set.

use std::fmt;
use std::ops::Not;

use serde::{Deserialize, Serialize};
use webauthn_rs::prelude::{PasskeyAuthentication, PasskeyRegistration};

use crate::domain::biometric::check::Progress;
use crate::domain::factors::email::MailedCode;
use crate::domain::factors::oidc::Flow;
use crate::domain::factors::totp::Totp;
use crate::domain::risk::EngineVerdict;
use crate::util::clock::Time;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Notes {
    /// Its owner has been mailed a link to it.
    #[serde(skip_serializing_if = "Not::not")]
    pub(crate) announced: bool,
    /// Until when the app's answer is kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) answer: Option<Time>,
    /// Its latest biometric check.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) check: Option<Progress>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) email: Vec<MailedCode>,
    /// The engine verdicts from after its step-up.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) engines: Vec<EngineVerdict>,
    /// Its request came without a device cookie.
    #[serde(skip_serializing_if = "Not::not")]
    pub(crate) first_visit: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) new_passkey: Option<PasskeyRegistration>,
    /// A secret that has been shown, and not yet confirmed with a code.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) new_totp: Option<Totp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) oidc: Option<Flow>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) passkey: Option<PasskeyAuthentication>,
    /// For a sign-in: the hash of the cookie to bind at its release.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) session_cookie: Option<[u8; 16]>,
    /// The hashes of that sign-in's other credentials.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) credential_cookies: Vec<[u8; 16]>,
    /// The hashes of the rest of its cookies.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) unlisted_cookies: Vec<[u8; 16]>,
}

/// Shows nothing, since several of them are secrets.
impl fmt::Debug for Notes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Notes").finish_non_exhaustive()
    }
}
