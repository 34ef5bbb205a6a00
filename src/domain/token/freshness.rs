//! The token that a verification gives the client.
//!
//! It carries a MAC rather than a signature, because only the gateway reads it, and on the path
//! of requests that are let through.

use serde::{Deserialize, Serialize};

use super::vault::Vault;
use crate::domain::lockout::UserFlags;
use crate::util::clock::Time;

const FORMAT: u8 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Freshness {
    pub(crate) verification: String,
    pub(crate) time: Time,
    pub(crate) tier: String,
    /// The signals that had fired, as bits.
    pub(crate) signals: u32,
    pub(crate) amr: Vec<String>,
    /// The user's latest revocation when the verification was made. It follows the other fields in a
    /// token, where earlier releases neither write nor read it.
    #[serde(skip)]
    pub(crate) last_revocation: Option<Time>,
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
        [
            self.app.as_bytes(),
            &[0],
            &self.session.to_be_bytes(),
            self.user.as_bytes(),
        ]
        .concat()
    }
}

impl Freshness {
    /// Whether a revocation came after it. That goes by the order of the two in the ledger, and by
    /// the clock only for a verification that the ledger has not seen, such as an access token's.
    pub(crate) fn is_revoked(&self, flags: UserFlags) -> bool {
        match self.last_revocation {
            Some(seen) => flags.revoked_at > seen,
            None => flags.revoked_at >= self.time,
        }
    }

    pub(crate) fn token(&self, vault: &Vault, binding: Binding<'_>) -> String {
        let payload =
            postcard::to_extend(&(self, self.last_revocation), vec![FORMAT]).unwrap_or_default();
        vault.stamp("freshness", &binding.bytes(), &payload)
    }

    pub(crate) fn from_token(vault: &Vault, binding: Binding<'_>, token: &[u8]) -> Option<Self> {
        let payload = vault.unstamp("freshness", &binding.bytes(), token)?;
        let (fields, rest) =
            postcard::take_from_bytes::<Self>(payload.strip_prefix(&[FORMAT])?).ok()?;
        let last_revocation = if rest.is_empty() {
            None
        } else {
            postcard::from_bytes(rest).ok()?
        };
        Some(Self {
            last_revocation,
            ..fields
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The fields that a token had before `last_revocation`.
    type Earlier = (String, Time, String, u32, Vec<String>);

    #[test]
    fn this_release_and_earlier_ones_read_each_others_tokens() {
        let (vault, binding) = (
            Vault::new(&[7; 32]).unwrap(),
            Binding {
                app: "bank",
                user: "ann",
                session: 1,
            },
        );
        let earlier: Earlier = ("id".into(), Time(50), "high".into(), 3, vec!["otp".into()]);
        let token = vault.stamp(
            "freshness",
            &binding.bytes(),
            &postcard::to_extend(&earlier, vec![FORMAT]).unwrap(),
        );
        let read = Freshness::from_token(&vault, binding, token.as_bytes()).unwrap();
        let revoked_at = |time| UserFlags {
            revoked_at: Time(time),
            ..UserFlags::default()
        };
        assert_eq!(
            [49, 50].map(|time| read.is_revoked(revoked_at(time))),
            [false, true]
        );

        let newer = Freshness {
            last_revocation: Some(Time(90)),
            ..read
        };
        assert_eq!(
            [90, 91].map(|time| newer.is_revoked(revoked_at(time))),
            [false, true]
        );
        let token = newer.token(&vault, binding);
        assert_eq!(
            Freshness::from_token(&vault, binding, token.as_bytes()),
            Some(newer)
        );
        let payload = vault
            .unstamp("freshness", &binding.bytes(), token.as_bytes())
            .unwrap();
        assert_eq!(
            postcard::from_bytes::<Earlier>(payload.strip_prefix(&[FORMAT]).unwrap()).unwrap(),
            earlier
        );
    }
}
