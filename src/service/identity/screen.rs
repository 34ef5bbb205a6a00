//! Cookies that are kept from the app. None of this asks a store.

use http::HeaderMap;
use http::request::Parts;

use super::fields::FieldCredentials;
use super::follow::CookieChange;
use super::presented::{Request, Secret};
use super::{Identifier, Unidentified};
use crate::domain::risk::shadow;
use crate::inspect::cookie;
use crate::inspect::params::Bounds;
use crate::policy::identity::{CredentialKind, Login};

const MIN_STEM: usize = 16;

impl Identifier<'_> {
    /// Takes out any session that is signed in at the app but not yet verified here.
    /// Fails if such a session is in the target, where it cannot be taken out.
    pub(crate) fn strip_withheld(
        self,
        login: &Login,
        head: &mut Parts,
    ) -> Result<(), Unidentified> {
        if self.ledger.cache.withheld.is_empty() {
            return Ok(());
        }
        let is_withheld = |(name, value)| match cookie::joined(name, value, &head.headers) {
            Ok(whole) => self.is_withheld(&whole),
            Err(_) => true,
        };
        if login.cookie.lookalikes(&head.headers).any(is_withheld) {
            login.cookie.remove(&mut head.headers);
        }
        let carries_session =
            |name: &[u8]| login.cookie.resembles(name) || self.app.identity.lists_path_param(name);
        let target = head.uri.path_and_query().map_or("", |it| it.as_str());
        let mut pairs = target
            .split(['?', '&', ';', '/'])
            .map(|piece| cookie::split_pair(piece.as_bytes()));
        match pairs
            .any(|(name, value)| carries_session(name) && self.is_withheld(&cookie::plain(value)))
        {
            true => Err(Unidentified::Unknown),
            false => Ok(()),
        }
    }

    fn is_withheld(self, value: &[u8]) -> bool {
        // Apps overlook a suffix such as `.node1`, and some overlook case. A short stem may be
        // common to all sessions, and whoever had it withheld would sign everyone out.
        let stem = memchr::memrchr(b'.', value)
            .filter(|length| *length >= MIN_STEM)
            .map(|dot| value.split_at(dot).0);
        let cases = |it: &[u8]| {
            [
                it.to_vec(),
                it.to_ascii_lowercase(),
                it.to_ascii_uppercase(),
            ]
        };
        let mut spellings = stem.into_iter().chain([value]).flat_map(cases);
        spellings.any(|it| self.ledger.cache.withheld.contains(&self.session_hash(&it)))
    }

    /// Takes out an anonymous session that comes beside a listed credential.
    ///
    /// An app may sign such a session in by a remember-me cookie, and say nothing. It would then be
    /// one user's, and could be sent beside another's credential. Without it, the app has to issue
    /// a new one. With a `whoami` there is no need, since the app says whose it is.
    pub(crate) fn strip_anonymous(
        self,
        head: &mut Parts,
        fields: Option<&FieldCredentials>,
        bounds: Bounds,
    ) {
        let identity = &self.app.identity;
        if identity.credentials.is_empty() || identity.whoami.is_some() {
            return;
        }
        let Some(name) = identity
            .cookie()
            .filter(|_| shadow::enforces_identity(self.app))
        else {
            return;
        };
        let none = FieldCredentials::default();
        let presented = self.presented(Request::new(head, &none));
        let is_anonymous = |secret: &Secret<'_>| self.lineage(secret).is_anonymous();
        if !presented.session_cookie().is_some_and(is_anonymous) {
            return;
        }
        let has_key = match fields {
            Some(fields) => fields.has_key(),
            None => FieldCredentials::in_query(identity, head.uri.query(), bounds)
                .is_ok_and(|it| it.has_key()),
        };
        let has_other = has_key || !presented.secrets.iter().all(is_anonymous);
        drop(presented);
        if has_other {
            name.remove(&mut head.headers);
        }
    }

    /// For the page with the sign-in form. Takes out the cookies that the sign-in would lose, so
    /// that the form belongs to a session which it can keep.
    pub(crate) fn strip_stale(self, login: &Login, head: &mut Parts) -> Vec<CookieChange> {
        let is_strict = self.app.identity.whoami.is_none() && !login.keeps_unknown_session;
        if !is_strict || !shadow::enforces_identity(self.app) {
            return Vec::new();
        }
        let none = FieldCredentials::default();
        let presented = self.presented(Request::new(head, &none));
        let is_stale = |secret: &&Secret<'_>| {
            let lineage = self.lineage(secret);
            let is_signed_in = |hash| self.ledger.cached_session(&hash).is_some();
            !lineage.is_anonymous() && !lineage.hashes().any(is_signed_in)
        };
        let cookies = presented
            .secrets
            .iter()
            .filter(|it| it.kind == CredentialKind::Cookie);
        let stale: Vec<_> = cookies
            .filter(is_stale)
            .map(|it| it.name.to_vec())
            .collect();
        drop(presented);
        stale
            .iter()
            .flat_map(|name| self.remove_cookie(&mut head.headers, name))
            .map(CookieChange::Expire)
            .collect()
    }

    /// Takes a secret's cookie out of a request, and gives the names that the client has it under.
    pub(crate) fn remove_cookie(self, headers: &mut HeaderMap, name: &[u8]) -> Vec<Vec<u8>> {
        let Some(session) = self.app.identity.cookie().filter(|_| name.is_empty()) else {
            cookie::remove(headers, name);
            return vec![name.to_vec()];
        };
        let names = cookie::pairs(headers).filter(|(name, _)| session.is(name));
        let names = names.take(2).map(|(name, _)| name.to_vec()).collect();
        session.remove(headers);
        names
    }
}
