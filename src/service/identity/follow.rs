//! What an app issues in answer to a request belongs to whoever that request's credentials do.
//!
//! Each new cookie gets a [`Voucher`] that lists those credentials. No store is waited for.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use http::header::LOCATION;
use http::uri::PathAndQuery;

use super::Identifier;
use super::fields::{self, FieldCredentials};
use super::presented::{self, Presented, Request};
use crate::domain::token::voucher::{Ancestor, Lineage, Voucher};
use crate::inspect::Unreadable;
use crate::inspect::cookie::{self, SetCookies};
use crate::inspect::params::{Bounds, Params};
use crate::policy::identity::Carrier;
use crate::service::select::{self, SelectError};
use crate::store::StoreError;
use crate::store::ledger::sessions::CookieHash;
use crate::util::clock::Time;

/// A longer name would not fit in a voucher.
const MAX_NAME: usize = 128;
const MAX_ISSUED: usize = 32;

/// As much of a request as tells whom it could have signed in.
pub(crate) struct SentRequest {
    pub(crate) headers: HeaderMap,
    pub(crate) target: Option<PathAndQuery>,
    /// Nothing if that cannot be told.
    pub(crate) body: Option<Bytes>,
    pub(crate) purpose: Purpose,
    /// The user of the connection that it went on, if that was signed in.
    pub(crate) connection: Option<Ancestor>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Ordinary,
    /// It may have been a sign-in that the gateway did not judge, so a new cookie may be anybody's.
    MaySignIn,
    SignOut,
}

/// A cookie that an answer sets or clears, or a session in its `Location`.
pub(crate) struct Issued {
    /// Empty for a session in a URL.
    pub(crate) name: Vec<u8>,
    pub(crate) role: Role,
    /// Nothing if it is cleared.
    pub(crate) value: Option<(Vec<u8>, CookieHash)>,
    is_cross_site: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Session,
    Listed,
    Unlisted,
}

/// What the gateway adds to an answer of the app's.
pub(crate) enum CookieChange {
    /// With an empty text, the voucher is cleared.
    Voucher {
        name: String,
        text: String,
        is_cross_site: bool,
    },
    /// Clears one of the app's own cookies, unless the answer sets it.
    Expire(Vec<u8>),
}

impl Issued {
    pub(crate) fn hash(&self) -> Option<CookieHash> {
        self.value.as_ref().map(|(_, hash)| *hash)
    }

    pub(crate) fn is_credential(&self) -> bool {
        self.role != Role::Unlisted
    }

    /// Whether it gives a value to one of `identity.credentials`.
    pub(crate) fn sets_listed(&self) -> bool {
        self.role == Role::Listed && self.value.is_some()
    }

    fn slot(&self) -> Vec<u8> {
        match self.role {
            Role::Session => Vec::new(),
            _ => cookie::folded_name(&self.name),
        }
    }
}

impl Identifier<'_> {
    /// Everything in an answer that may be a credential.
    pub(crate) fn issued(self, answer: &HeaderMap) -> Vec<Issued> {
        let cookies = SetCookies::of(answer);
        let issued = cookies.values().filter_map(|(cookie, value)| {
            let role = self.role(cookie.name, value.as_deref())?;
            let hash = |value: &[u8]| match role {
                Role::Session => self.session_hash(value),
                _ => self.cookie_hash(cookie.name, value),
            };
            Some(Issued {
                name: cookie.name.to_vec(),
                role,
                value: value.map(|value| (value.clone(), hash(&value))),
                is_cross_site: cookie.is_cross_site,
            })
        });
        let mut issued: Vec<_> = issued.collect();
        issued.sort_by_key(|it| !it.is_credential());
        issued.truncate(MAX_ISSUED);
        if issued.iter().all(|it| it.role != Role::Session) {
            issued.extend(self.session_in_location(answer));
        }
        issued
    }

    fn role(self, name: &[u8], value: Option<&[u8]>) -> Option<Role> {
        let identity = &self.app.identity;
        let is_listed = identity.credentials.iter().any(|it| match &it.carrier {
            Carrier::Cookie(pattern) if pattern.is(name) => {
                value.is_none_or(|value| self.is_listed_by(pattern, name, value))
            }
            _ => false,
        });
        match identity.cookie() {
            Some(session) if session.is(name) => Some(Role::Session),
            _ if is_listed => Some(Role::Listed),
            _ => self
                .may_be_credential(name, value?)
                .then_some(Role::Unlisted),
        }
    }

    fn session_in_location(self, answer: &HeaderMap) -> Option<Issued> {
        let location = answer.get(LOCATION)?.to_str().ok()?;
        let path = location.split(['?', '#']).next()?;
        let (_, value) = presented::path_params(path)
            .find(|(name, value)| !value.is_empty() && self.app.identity.lists_path_param(name))?;
        Some(Issued {
            name: Vec::new(),
            role: Role::Session,
            value: Some((value.to_vec(), self.session_hash(&value))),
            is_cross_site: false,
        })
    }

    /// Follows the credentials that the app has issued or cleared in its answer to `sent`.
    pub(crate) async fn follow(
        self,
        sent: SentRequest,
        answer: &HeaderMap,
        bounds: Bounds,
    ) -> Vec<CookieChange> {
        let issued = self.issued(answer);
        if !issued.iter().any(Issued::is_credential) {
            return Vec::new();
        }
        let fields = self.fields_of(&sent, bounds).await;
        let is_unknown = fields.is_none() || sent.purpose == Purpose::MaySignIn;
        let fields = fields.unwrap_or_default();
        let request = Request {
            path: sent.target.as_ref().map_or("", PathAndQuery::path),
            headers: &sent.headers,
            fields: &fields,
        };
        let presented = self.presented(request);
        self.end_if_cleared(&presented, &issued);
        // Only a `whoami` can tell that a sign-out has worked. Without one, the session stays its user's.
        if sent.purpose == Purpose::SignOut && self.app.identity.whoami.is_some() {
            return self.pass_on(&presented, &issued, &[]);
        }
        let mut ancestors = self.ancestors(request, &presented);
        ancestors.extend(fields.names.iter().map(|it| named(it)));
        ancestors.extend(sent.connection.clone());
        ancestors.extend(is_unknown.then_some(Ancestor::Unknown));
        self.pass_on(&presented, &issued, &ancestors)
    }

    /// All that could have told the app who was asking, apart from names in fields.
    pub(crate) fn ancestors(
        self,
        request: Request<'_>,
        presented: &Presented<'_>,
    ) -> Vec<Ancestor> {
        let mut ancestors = Vec::new();
        for secret in &presented.secrets {
            ancestors.extend_from_slice(self.lineage(secret).ancestors());
        }
        let owners = self.unlisted_owners(request.headers);
        ancestors.extend(owners.iter().map(|(_, user)| named(user)));
        ancestors.extend(presented.basic_names.iter().map(|it| named(it)));
        ancestors.extend(presented.require_certain().err().map(|_| Ancestor::Unknown));
        ancestors
    }

    /// Vouches that what is new in `issued` descends from `ancestors`.
    pub(crate) fn pass_on(
        self,
        presented: &Presented<'_>,
        issued: &[Issued],
        ancestors: &[Ancestor],
    ) -> Vec<CookieChange> {
        let mut changes = Vec::new();
        for cookie in issued.iter().filter(|it| it.is_credential()) {
            let Some(hash) = cookie.hash() else {
                changes.extend(self.clear_voucher(&cookie.slot()));
                continue;
            };
            if presented.secrets.iter().any(|it| it.hash == hash) {
                continue;
            }
            let lineage = Lineage::of(hash, ancestors);
            self.renew(&lineage);
            let slot = cookie.slot();
            let before = presented
                .secrets
                .iter()
                .find(|it| it.is_issued() && it.slot() == slot);
            let voucher = Voucher {
                cookie: hash,
                replaced: before.map(|it| it.hash).filter(|_| !ancestors.is_empty()),
                lineage,
            };
            changes.push(self.hand_out(&slot, &voucher, cookie.is_cross_site));
            if self.ledger.lineage(&hash).is_none() {
                let until = Time::now() + self.app.identity.lifetime();
                self.ledger.remember_lineage(hash, voucher.lineage, until);
            }
        }
        changes
    }

    /// For a session that a sign-in has kept, and whose voucher still says that it is anonymous.
    pub(crate) fn disown_anonymous(self) -> Option<CookieChange> {
        self.clear_voucher(&[])
    }

    fn hand_out(self, slot: &[u8], voucher: &Voucher, is_cross_site: bool) -> CookieChange {
        CookieChange::Voucher {
            name: Voucher::name(&self.app.name, slot),
            text: voucher.text(&self.ledger.vault),
            is_cross_site,
        }
    }

    fn clear_voucher(self, slot: &[u8]) -> Option<CookieChange> {
        let name = Voucher::name(&self.app.name, slot);
        self.vouchers.has(&name).then_some(CookieChange::Voucher {
            name,
            text: String::new(),
            is_cross_site: false,
        })
    }

    fn renew(self, lineage: &Lineage) {
        let identity = &self.app.identity;
        if identity.login().is_some() && !lineage.is_anonymous() {
            for hash in lineage.hashes() {
                self.ledger.renew_soon(hash, identity.lifetime());
            }
        }
    }

    /// An app that clears its session cookie, and leaves no other, has signed the user out.
    fn end_if_cleared(self, presented: &Presented<'_>, issued: &[Issued]) {
        let is_cleared = |slot: Vec<u8>| {
            let mut same = issued
                .iter()
                .filter(|it| it.is_credential() && it.slot() == slot)
                .peekable();
            same.peek().is_some() && same.all(|it| it.value.is_none())
        };
        let mut cookies = presented.secrets.iter().filter(|it| it.is_issued());
        if let Some(session) = presented.session_cookie()
            && self.app.identity.login().is_some()
            && cookies.all(|it| is_cleared(it.slot()))
        {
            for hash in self.lineage(session).hashes() {
                self.ledger.sign_out_soon(&self.app.name, hash);
            }
        }
    }

    /// Ends every session that a request presents.
    pub(crate) async fn sign_out(self, head: &http::request::Parts) -> Result<(), StoreError> {
        let none = FieldCredentials::default();
        let presented = self.presented(Request::new(head, &none));
        let mut hashes = Vec::new();
        for secret in presented.secrets.iter().filter(|it| it.is_issued()) {
            hashes.extend(self.lineage(secret).hashes());
        }
        hashes.sort_unstable();
        hashes.dedup();
        for hash in hashes {
            self.ledger.sign_out(&self.app.name, hash).await?;
        }
        Ok(())
    }

    /// Nothing if the request may have had fields that cannot be read.
    async fn fields_of(self, sent: &SentRequest, bounds: Bounds) -> Option<FieldCredentials> {
        let body = sent.body.clone()?;
        if body.is_empty() && sent.target.is_none() {
            return Some(FieldCredentials::default());
        }
        let app = Arc::clone(self.app);
        let headers = sent.headers.clone();
        let target = sent.target.clone();
        let read = select::escalate(body.len(), move |effort| {
            let identity = &app.identity;
            let query = target.as_ref().and_then(PathAndQuery::query);
            let mut params = Params::from_query(query, bounds)?.with_effort(effort);
            match params.read_body(&headers, &body, None) {
                Ok(()) => {}
                Err(cause)
                    if cause == Unreadable::TooCostly
                        || fields::may_be_in_unreadable(identity, &headers, &body) =>
                {
                    return Err(SelectError::Unreadable(cause));
                }
                Err(_) => {}
            }
            Ok(FieldCredentials::of(identity, &params)?.with_names(identity, &params, false)?)
        });
        read.await.ok()
    }
}

/// The ancestor for a user whom a request names.
pub(crate) fn named(name: &str) -> Ancestor {
    match name.len() {
        ..=MAX_NAME => Ancestor::Name(name.to_owned()),
        _ => Ancestor::Unknown,
    }
}
