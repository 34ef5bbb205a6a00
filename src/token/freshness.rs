//! The token that a verification gives the client.
//!
//! It carries a MAC rather than a signature, because only the gateway reads it, and on the path
//! of requests that are let through.

use serde::{Deserialize, Serialize};

use super::vault::Vault;
use crate::clock::Time;

const FORMAT: u8 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Freshness {
    pub(crate) verification: String,
    pub(crate) time: Time,
    pub(crate) tier: String,
    /// The signals that had fired, as bits.
    pub(crate) signals: u32,
    pub(crate) amr: Vec<String>,
}

/// What a token is bound to. None of it is in the token.
#[derive(Clone, Copy)]
pub(crate) struct Binding<'a> {
    pub(crate) app: &'a str,
    pub(crate) user: &'a str,
    pub(crate) session: u64,
}

impl Binding<'_> {
    /// An app's name has no NUL in it, and the session's length is fixed.
    fn bytes(self) -> Vec<u8> {
        [self.app.as_bytes(), &[0], &self.session.to_be_bytes(), self.user.as_bytes()].concat()
    }
}

impl Freshness {
    pub(crate) fn token(&self, vault: &Vault, binding: Binding<'_>) -> String {
        vault.stamp("freshness", &binding.bytes(), &postcard::to_extend(self, vec![FORMAT]).unwrap_or_default())
    }

    pub(crate) fn from_token(vault: &Vault, binding: Binding<'_>, token: &[u8]) -> Option<Self> {
        postcard::from_bytes(vault.unstamp("freshness", &binding.bytes(), token)?.strip_prefix(&[FORMAT])?).ok()
    }
}
