//! Learning sessions from the app's own sign-in, and following their cookies.

use std::sync::Arc;

use bytes::Bytes;
use http::header::LOCATION;
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, StatusCode};

use super::{Identifier, Unidentified};
use crate::inspect::cookie::{self, Change};
use crate::inspect::params::{Bounds, Params};
use crate::policy::identity::Login;
use crate::service::select;
use crate::store::StoreError;
use crate::store::ledger::sessions::{self, CookieHash};
use crate::util::clock::Time;

const MIN_STEM: usize = 16;

/// As much of a request as tells whom it could have signed in.
pub(crate) struct SentRequest {
    pub(crate) headers: HeaderMap,
    pub(crate) target: Option<PathAndQuery>,
    /// Nothing if that cannot be told.
    pub(crate) body: Option<Bytes>,
}

impl Login {
    /// Whether the app's answer to a sign-in says that it accepted it.
    pub(crate) fn is_success(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        let location = headers
            .get(LOCATION)
            .and_then(|location| location.to_str().ok());
        let is_at = |wanted: &String| {
            let base = url::Url::parse("http://app/").ok();
            let [wanted, found] =
                [Some(wanted.as_str()), location].map(|text| base.as_ref()?.join(text?).ok());
            wanted.zip(found).is_some_and(|(wanted, found)| {
                wanted.path() == found.path()
                    && wanted
                        .query()
                        .is_none_or(|query| found.query() == Some(query))
            })
        };
        let statuses = &self.success.statuses;
        (statuses.is_empty() || statuses.contains(&status))
            && self.success.location.as_ref().is_none_or(is_at)
    }
}

impl Identifier<'_> {
    pub(crate) fn cookie_hash(self, value: &[u8]) -> CookieHash {
        sessions::hash(&self.app.name, value)
    }

    /// Follows a cookie that the app has replaced or cleared in its answer to `request`.
    pub(crate) async fn follow(
        self,
        login: &Login,
        request: SentRequest,
        change: Change,
        bounds: Bounds,
    ) -> Result<(), StoreError> {
        let Ok(Some(old)) = login.cookie.value(&request.headers) else {
            return Ok(());
        };
        let old = self.cookie_hash(&old);
        let new = match change {
            Change::Cleared => return self.sign_out(old).await,
            Change::Set(new) => self.cookie_hash(&new),
        };
        if new == old {
            return Ok(());
        }
        let Some(session) = self.ledger.session(old, Time::now()).await? else {
            return Ok(());
        };
        match self.check_same_user(&session.user, request, bounds).await {
            Ok(()) => {}
            Err(Unidentified::Store(error)) => return Err(error),
            Err(_) => return Ok(()),
        }
        let app = self.app.name.clone();
        let lifetime = login.lifetime;
        self.ledger
            .write(move |tx| tx.rotate_cookie(&app, &old, &new, lifetime))
            .await
    }

    /// A new cookie is the old user's only if the request could not have signed in anyone else.
    async fn check_same_user(
        self,
        user: &str,
        request: SentRequest,
        bounds: Bounds,
    ) -> Result<(), Unidentified> {
        let SentRequest {
            headers,
            target,
            body,
        } = request;
        let body = body.ok_or(Unidentified::Ambiguous)?;
        let mut names = self.basic_names(&headers)?;
        let app = Arc::clone(self.app);
        let in_fields = select::escalate(body.len(), move |effort| {
            let query = target.as_ref().and_then(PathAndQuery::query);
            let mut params = Params::from_query(query, bounds)?.with_effort(effort);
            params.read_body(&headers, &body, None)?;
            Ok(super::users_in_fields(&app, &params, false)?)
        });
        names.extend(in_fields.await.map_err(|_| Unidentified::Ambiguous)?);
        self.confirm(user, &names).await
    }

    pub(crate) async fn sign_out(self, cookie: CookieHash) -> Result<(), StoreError> {
        self.ledger.sign_out(&self.app.name, cookie).await
    }

    /// Keeps from the app any session that is signed in there but not yet verified here.
    /// Fails if such a session is in the target, where it cannot be taken out.
    pub(crate) fn strip_withheld(
        self,
        login: &Login,
        head: &mut Parts,
    ) -> Result<(), Unidentified> {
        let withheld = &self.ledger.cache.withheld;
        if withheld.is_empty() {
            return Ok(());
        }
        let is_withheld = |value: &[u8]| {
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
            stem.into_iter()
                .chain([value])
                .flat_map(cases)
                .any(|it| withheld.contains(&self.cookie_hash(&it)))
        };
        if login
            .cookie
            .lookalikes(&head.headers)
            .any(|value| is_withheld(&value))
        {
            login.cookie.remove(&mut head.headers);
        }
        let target = head
            .uri
            .path_and_query()
            .map_or("", |target| target.as_str());
        let pieces = target
            .split(['?', '&', ';', '/'])
            .map(|piece| cookie::split_pair(piece.as_bytes()));
        match pieces
            .filter(|(name, _)| login.cookie.resembles(name))
            .any(|(_, value)| is_withheld(&cookie::plain(value)))
        {
            true => Err(Unidentified::Unknown),
            false => Ok(()),
        }
    }
}
