//! Cookies that the policy does not list, but that a sign-in was seen to set.
//!
//! Such a cookie names no user by itself. It only stops a request that is otherwise another user's.

use std::sync::Arc;

use http::HeaderMap;

use super::Identifier;
use crate::inspect::cookie;

/// Tokens against cross-site posts stay in a browser when its user changes.
const TOKEN_NAMES: [&[u8]; 4] = [b"csrf", b"xsrf", b"antiforgery", b"verificationtoken"];

/// Whether a value is a setting such as `en` or `1`, rather than something that could be a secret.
pub(super) fn is_guessable(value: &[u8]) -> bool {
    value.len() < 3 || (value.len() < 16 && !value.iter().any(u8::is_ascii_digit))
}

impl Identifier<'_> {
    /// Each such cookie's name, and the user whose sign-in set it.
    pub(super) fn unlisted_owners(self, headers: &HeaderMap) -> Vec<(&[u8], Arc<str>)> {
        if self.app.identity.login().is_none() || !self.ledger.has_cookie_owners() {
            return Vec::new();
        }
        let pairs = cookie::lines(headers).flat_map(cookie::readings);
        pairs
            .filter_map(|(name, value)| Some((name, self.unlisted_owner(name, value)?)))
            .collect()
    }

    /// Takes out those of users other than `user`, and gives their names.
    pub(crate) fn remove_others_cookies(self, headers: &mut HeaderMap, user: &str) -> Vec<Vec<u8>> {
        let mut names = Vec::new();
        if self
            .unlisted_owners(headers)
            .iter()
            .all(|it| *it.1 == *user)
        {
            return names;
        }
        cookie::retain(headers, |piece| {
            let is_others = |(name, value): &(&[u8], &[u8])| {
                let owner = self.unlisted_owner(name, value);
                owner.is_some_and(|owner| *owner != *user)
            };
            let others = cookie::readings(piece).find(is_others);
            names.extend(others.map(|(name, _)| name.to_vec()));
            others.is_none()
        });
        names
    }

    /// Takes out every cookie but the session's that could be a credential, whoever's it is.
    pub(crate) fn remove_unlisted_cookies(self, headers: &mut HeaderMap) {
        let sent = headers.clone();
        let is_session = |name: &[u8]| {
            let session = self.app.identity.cookie();
            session.is_some_and(|it| it.is(name) || it.is_chunk(name, &sent))
        };
        cookie::retain(headers, |piece| {
            let mut readings = cookie::readings(piece);
            readings.all(|(name, value)| {
                is_session(name) || !self.may_be_credential(name, &cookie::plain(value))
            })
        });
    }

    fn unlisted_owner(self, name: &[u8], value: &[u8]) -> Option<Arc<str>> {
        let is_session = self.app.identity.cookie().is_some_and(|it| it.is(name));
        let value = cookie::plain(value);
        if is_session || is_guessable(&value) {
            return None;
        }
        let owner = self.ledger.cookie_owner(&self.cookie_hash(name, &value))?;
        (!self.is_ignored(name)).then_some(owner)
    }

    /// Whether an unlisted cookie that a sign-in sets is worth remembering.
    pub(super) fn may_be_credential(self, name: &[u8], value: &[u8]) -> bool {
        let folded = cookie::folded_name(name);
        let is_token = |word: &&[u8]| memchr::memmem::find(&folded, word).is_some();
        !(is_guessable(value) || self.is_ignored(name) || TOKEN_NAMES.iter().any(is_token))
    }

    pub(super) fn is_ignored(self, name: &[u8]) -> bool {
        let mut ignored = self.app.identity.ignored_cookies.iter();
        ignored.any(|pattern| pattern.is(name))
    }
}
