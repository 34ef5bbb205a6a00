//! Every credential that a request presents, under any spelling.

use std::borrow::Cow;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName};
use smallvec::SmallVec;

use super::fields::FieldCredentials;
use super::unlisted::is_guessable;
use super::{Identifier, Unidentified};
use crate::domain::token::voucher::{Lineage, Voucher};
use crate::inspect::cookie::{self, CookieName};
use crate::inspect::name::header_values;
use crate::policy::identity::{Carrier, Credential, CredentialKind};
use crate::store::ledger::sessions::{self, CookieHash};
use crate::util::crypto::from_any_base64;

const MAX_SECRETS: usize = 8;

/// The parts of a request that can hold a credential.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub(crate) path: &'a str,
    pub(crate) headers: &'a HeaderMap,
    pub(crate) fields: &'a FieldCredentials,
}

/// A cookie, a session id or a key.
pub(crate) struct Secret<'a> {
    pub(crate) hash: CookieHash,
    pub(crate) kind: CredentialKind,
    /// Its entry in `identity.credentials`.
    pub(super) listed: Option<&'a Credential>,
    /// It is a session's id, in the session cookie or in the URL.
    pub(crate) is_session: bool,
    /// As the request spells it.
    pub(crate) name: &'a [u8],
    pub(super) value: Cow<'a, [u8]>,
}

#[derive(Default)]
pub(crate) struct Presented<'a> {
    /// The session cookie is the first.
    pub(crate) secrets: SmallVec<[Secret<'a>; 2]>,
    /// The users that Basic credentials name, if the policy does not list that header.
    pub(crate) basic_names: Vec<String>,
    /// An app could find a session cookie other than the one that is read here.
    pub(crate) has_ambiguous_cookie: bool,
    /// It has credentials that cannot be read, or too many.
    pub(crate) is_incomplete: bool,
}

impl<'a> Request<'a> {
    pub(crate) fn new(head: &'a http::request::Parts, fields: &'a FieldCredentials) -> Self {
        Self {
            path: head.uri.path(),
            headers: &head.headers,
            fields,
        }
    }
}

impl Secret<'_> {
    /// Whether the app issues it to a browser, rather than a person giving it to a program.
    pub(crate) fn is_issued(&self) -> bool {
        self.is_session || self.kind == CredentialKind::Cookie
    }

    /// What its voucher goes by.
    pub(super) fn slot(&self) -> Vec<u8> {
        match self.is_session {
            true => Vec::new(),
            false => cookie::folded_name(self.name),
        }
    }
}

impl<'a> Presented<'a> {
    pub(crate) fn require_certain(&self) -> Result<(), Unidentified> {
        match self.has_ambiguous_cookie || self.is_incomplete {
            true => Err(Unidentified::Ambiguous),
            false => Ok(()),
        }
    }

    pub(crate) fn session_cookie(&self) -> Option<&Secret<'a>> {
        let first = self.secrets.first();
        first.filter(|it| it.is_session && it.kind == CredentialKind::Cookie)
    }

    /// Whether `secret` is the session cookie, and the request names no other session.
    pub(super) fn is_only_session(&self, secret: &Secret<'_>) -> bool {
        let mut sessions = self.secrets.iter().filter(|it| it.is_session);
        secret.is_session
            && secret.kind == CredentialKind::Cookie
            && sessions.all(|it| it.hash == secret.hash)
    }

    fn add(&mut self, secret: Secret<'a>) {
        let is_same = |it: &Secret<'_>| it.hash == secret.hash && it.kind == secret.kind;
        if secret.value.is_empty() || self.secrets.iter().any(is_same) {
            return;
        }
        match self.secrets.len() {
            ..MAX_SECRETS => self.secrets.push(secret),
            _ => self.is_incomplete = true,
        }
    }
}

impl<'a> Identifier<'a> {
    pub(crate) fn presented<'r>(self, request: Request<'r>) -> Presented<'r>
    where
        'a: 'r,
    {
        let identity = &self.app.identity;
        let mut reader = Reader {
            identifier: self,
            request,
            found: Presented::default(),
        };
        if let Some(name) = identity.cookie() {
            reader.session_cookie(name);
        }
        for (place, credential) in identity.credentials.iter().enumerate() {
            match &credential.carrier {
                Carrier::Cookie(name) => reader.cookies(credential, name),
                Carrier::Header(name) => reader.headers(credential, name),
                Carrier::Param(name) => reader.params(credential, name.as_str(), place),
                Carrier::PathParam(name) => reader.path_params(Some(credential), name),
            }
        }
        if let Some(name) = identity.cookie() {
            reader.sessions_in_url(name);
        }
        if request.headers.contains_key(AUTHORIZATION) && self.heeds_unlisted_authorization() {
            reader.basic_names();
        }
        reader.found
    }

    /// Where a secret came from, as far as can be told without a store.
    pub(crate) fn lineage(self, secret: &Secret<'_>) -> Lineage {
        let hash = secret.hash;
        if !secret.is_issued() || self.ledger.cached_session(&hash).is_some() {
            return Lineage::own(hash);
        }
        let vouched = || {
            let name = Voucher::name(&self.app.name, &secret.slot());
            self.vouchers.lineage(&self.ledger.vault, &name, hash)
        };
        let known = self.ledger.lineage(&hash).or_else(vouched);
        known.unwrap_or_else(|| Lineage::own(hash))
    }

    pub(crate) fn session_hash(self, value: &[u8]) -> CookieHash {
        sessions::hash(&self.app.name, value)
    }

    pub(super) fn cookie_hash(self, name: &[u8], value: &[u8]) -> CookieHash {
        sessions::named_hash(&self.app.name, &cookie::folded_name(name), value)
    }

    /// Whether the cookie is one of those that `pattern` lists as credentials.
    pub(super) fn is_listed_by(self, pattern: &CookieName, name: &[u8], value: &[u8]) -> bool {
        let identity = &self.app.identity;
        let is_session = identity.cookie().is_some_and(|it| it.resembles(name));
        let is_stray = || is_guessable(value) || self.is_ignored(name);
        !(is_session || (pattern.is_pattern() && is_stray()))
    }

    /// An app may prefer an `Authorization` header to its cookie.
    fn heeds_unlisted_authorization(self) -> bool {
        let identity = &self.app.identity;
        let is_it =
            |it: &Credential| matches!(&it.carrier, Carrier::Header(name) if name == AUTHORIZATION);
        let is_read = identity.credentials.iter().any(is_it)
            || identity.jwt.as_ref().map(|jwt| jwt.header()) == Some(AUTHORIZATION);
        let app_knows_users = identity.cookie().is_some()
            || !identity.credentials.is_empty()
            || identity.connection.is_some();
        app_knows_users && !is_read && !identity.ignores_authorization
    }
}

struct Reader<'a> {
    identifier: Identifier<'a>,
    request: Request<'a>,
    found: Presented<'a>,
}

impl<'a> Reader<'a> {
    fn session_cookie(&mut self, name: &CookieName) {
        let headers = self.request.headers;
        match name.value(headers) {
            Ok(None) => {}
            Ok(Some(value)) => self.add_session(CredentialKind::Cookie, None, b"", value),
            Err(_) => {
                self.found.has_ambiguous_cookie = true;
                for (_, value) in name.lookalikes(headers).take(MAX_SECRETS / 2) {
                    self.add_session(CredentialKind::Cookie, None, b"", value);
                }
            }
        }
    }

    /// As in `;jsessionid=` and `?PHPSESSID=`, which apps take without being asked to.
    fn sessions_in_url(&mut self, name: &CookieName) {
        if !name.is_pattern() {
            self.path_params(None, name);
        }
        for value in &self.request.fields.sessions {
            let value = cookie::plain(value.as_bytes());
            self.add_session(CredentialKind::Param, None, b"", value);
        }
    }

    fn path_params(&mut self, listed: Option<&'a Credential>, name: &CookieName) {
        for (key, value) in path_params(self.request.path) {
            if name.resembles(key) {
                self.add_session(CredentialKind::PathParam, listed, key, value);
            }
        }
    }

    fn add_session(
        &mut self,
        kind: CredentialKind,
        listed: Option<&'a Credential>,
        name: &'a [u8],
        value: Cow<'a, [u8]>,
    ) {
        self.found.add(Secret {
            hash: self.identifier.session_hash(&value),
            kind,
            listed,
            is_session: true,
            name,
            value,
        });
    }

    fn cookies(&mut self, listed: &'a Credential, pattern: &CookieName) {
        let headers = self.request.headers;
        for (name, value) in pattern.lookalikes(headers) {
            if self.found.is_incomplete {
                return;
            }
            let Ok(value) = cookie::joined(name, value, headers) else {
                self.found.is_incomplete = true;
                return;
            };
            if self.identifier.is_listed_by(pattern, name, &value)
                && !pattern.is_chunk(name, headers)
            {
                let hash = self.identifier.cookie_hash(name, &value);
                self.add_listed(listed, CredentialKind::Cookie, hash, name, value);
            }
        }
    }

    fn headers(&mut self, listed: &'a Credential, name: &'a HeaderName) {
        for value in header_values(self.request.headers, &[name.as_str()]) {
            let scheme = value.split(|&byte| byte == b' ').next().unwrap_or_default();
            let kind = match name == AUTHORIZATION {
                true if scheme.eq_ignore_ascii_case(b"basic") => CredentialKind::Basic,
                true if scheme.eq_ignore_ascii_case(b"bearer") => CredentialKind::Bearer,
                _ => CredentialKind::Header,
            };
            self.add_key(listed, kind, name.as_str(), value);
        }
    }

    fn params(&mut self, listed: &'a Credential, name: &'a str, place: usize) {
        for (_, key) in self.request.fields.keys.iter().filter(|it| it.0 == place) {
            self.add_key(listed, CredentialKind::Param, name, key.as_bytes());
        }
    }

    fn add_key(
        &mut self,
        listed: &'a Credential,
        kind: CredentialKind,
        name: &'a str,
        key: &'a [u8],
    ) {
        let slot = format!("{} {name}", kind as u8);
        let hash = sessions::named_hash(&self.identifier.app.name, slot.as_bytes(), key);
        self.add_listed(listed, kind, hash, name.as_bytes(), key.into());
    }

    fn add_listed(
        &mut self,
        listed: &'a Credential,
        kind: CredentialKind,
        hash: CookieHash,
        name: &'a [u8],
        value: Cow<'a, [u8]>,
    ) {
        self.found.add(Secret {
            hash,
            kind,
            listed: Some(listed),
            is_session: false,
            name,
            value,
        });
    }

    /// Whom a scheme other than Basic names cannot be told.
    fn basic_names(&mut self) {
        let name = |line: &http::HeaderValue| {
            let (scheme, encoded) = line.to_str().ok()?.split_once(' ')?;
            let pair = from_any_base64(encoded).filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
            Some(String::from_utf8_lossy(&pair).split_once(':')?.0.to_owned())
        };
        for line in self.request.headers.get_all(AUTHORIZATION) {
            match name(line) {
                Some(name) => self.found.basic_names.push(name),
                None => self.found.is_incomplete = true,
            }
        }
    }
}

/// The `;name=value` parts of a path.
pub(super) fn path_params(path: &str) -> impl Iterator<Item = (&[u8], Cow<'_, [u8]>)> {
    let pieces = path.split(';').skip(1);
    pieces.map(|piece| {
        let parameter = piece.split('/').next().unwrap_or_default();
        let (name, value) = cookie::split_pair(parameter.as_bytes());
        (name, cookie::plain(value))
    })
}
