//! Learning sessions from the app's own sign-in, and following their cookies.

use std::rc::Rc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, COOKIE, LOCATION, SET_COOKIE};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Request, StatusCode};
use smallvec::SmallVec;

use super::{Identifier, Unidentified};
use crate::inspect::cookie::{self, Change};
use crate::inspect::params::{Bounds, Params};
use crate::policy::identity::Login;
use crate::proxy::{Outgoing, Upload};
use crate::store::StoreError;
use crate::store::ledger::sessions::{self, CookieHash};
use crate::util::clock::Time;

const MIN_STEM: usize = 16;

/// What has to be remembered of a request, in case its answer changes the session cookie.
/// Every request leaves one, so it only counts references.
pub(crate) struct Trail {
    headers: SmallVec<[(HeaderName, HeaderValue); 2]>,
    /// Only if it has a query.
    target: Option<PathAndQuery>,
    body: Result<Bytes, Rc<Upload>>,
    /// It went to the sign-in route, so a new cookie may be anybody's.
    is_sign_in: bool,
}

impl Trail {
    /// Nothing for a request with no cookies, which has no session to follow.
    pub(crate) fn of(request: &Request<Outgoing>, is_sign_in: bool) -> Option<Self> {
        if !request.headers().contains_key(COOKIE) {
            return None;
        }
        let mut headers = SmallVec::new();
        for (name, value) in request.headers() {
            if matches!(*name, COOKIE | AUTHORIZATION | CONTENT_TYPE | CONTENT_ENCODING) {
                headers.push((name.clone(), value.clone()));
            }
        }
        Some(Self {
            headers,
            target: request.uri().path_and_query().filter(|target| target.query().is_some()).cloned(),
            body: request.body().copied(),
            is_sign_in,
        })
    }
}

impl Login {
    /// Whether the app's answer to a sign-in says that it accepted it.
    pub(crate) fn is_success(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        let location = headers.get(LOCATION).and_then(|location| location.to_str().ok());
        let is_at = |wanted: &String| {
            let base = url::Url::parse("http://app/").ok();
            let [wanted, found] = [Some(wanted.as_str()), location].map(|text| base.as_ref()?.join(text?).ok());
            wanted.zip(found).is_some_and(|(wanted, found)| {
                wanted.path() == found.path() && wanted.query().is_none_or(|query| found.query() == Some(query))
            })
        };
        let statuses = &self.success.statuses;
        (statuses.is_empty() || statuses.contains(&status)) && self.success.location.as_ref().is_none_or(is_at)
    }
}

impl Identifier<'_> {
    pub(crate) fn cookie_hash(self, value: &[u8]) -> CookieHash {
        sessions::hash(&self.app.name, value)
    }

    /// Follows a cookie that the app has replaced or cleared.
    pub(crate) async fn follow(
        self,
        login: &Login,
        trail: Trail,
        answer: &HeaderMap,
        bounds: Bounds,
    ) -> Result<(), StoreError> {
        let Some(change) = answer.contains_key(SET_COOKIE).then(|| login.cookie.change(answer)).flatten() else {
            return Ok(());
        };
        let headers: HeaderMap = trail.headers.iter().cloned().collect();
        let Ok(Some(old)) = login.cookie.value(&headers) else { return Ok(()) };
        let old = self.cookie_hash(&old);
        let new = match change {
            Change::Cleared => return self.sign_out(old).await,
            Change::Set(new) => self.cookie_hash(&new),
        };
        let Some(session) = self.ledger.session(old, Time::now()).await?.filter(|_| new != old) else { return Ok(()) };
        match self.stays_the_same_user(&session.user, &trail, &headers, bounds).await {
            Ok(()) => {}
            Err(Unidentified::Store(error)) => return Err(error),
            Err(_) => return Ok(()),
        }
        let (app, lifetime) = (self.app.name.clone(), login.lifetime);
        self.ledger.write(move |tx| tx.rotate_cookie(&app, &old, &new, lifetime)).await
    }

    /// A new cookie is the old user's only if the request could not have signed in anyone else.
    async fn stays_the_same_user(
        self,
        user: &str,
        trail: &Trail,
        headers: &HeaderMap,
        bounds: Bounds,
    ) -> Result<(), Unidentified> {
        let body = match &trail.body {
            _ if trail.is_sign_in => None,
            _ if !Params::may_be_in_body(headers) => Some(Bytes::new()),
            Ok(whole) => Some(whole.clone()),
            Err(upload) => upload.take_copy().map(Bytes::from),
        };
        let body = body.ok_or(Unidentified::Ambiguous)?;
        let mut params = Params::from_query(trail.target.as_ref().and_then(PathAndQuery::query), bounds)
            .map_err(|_| Unidentified::Ambiguous)?;
        params.read_body(headers, &body, None).map_err(|_| Unidentified::Ambiguous)?;
        self.confirm(user, &[self.basic_names(headers)?, self.field_names(&params, false)?].concat()).await
    }

    pub(crate) async fn sign_out(self, cookie: CookieHash) -> Result<(), StoreError> {
        self.ledger.sign_out(&self.app.name, cookie).await
    }

    /// Keeps from the app any session that is signed in there but not yet verified here.
    /// Fails if such a session is in the target, where it cannot be taken out.
    pub(crate) fn strip_withheld(self, login: &Login, head: &mut Parts) -> Result<(), Unidentified> {
        let withheld = &self.ledger.known.withheld;
        if withheld.is_empty() {
            return Ok(());
        }
        let is_withheld = |value: &[u8]| {
            // Apps overlook a suffix such as `.node1`, and some overlook case. A short stem may be
            // common to all sessions, and whoever had it withheld would sign everyone out.
            let stem =
                memchr::memrchr(b'.', value).filter(|length| *length >= MIN_STEM).map(|dot| value.split_at(dot).0);
            let cases = |it: &[u8]| [it.to_vec(), it.to_ascii_lowercase(), it.to_ascii_uppercase()];
            stem.into_iter().chain([value]).flat_map(cases).any(|it| withheld.contains(&self.cookie_hash(&it)))
        };
        if login.cookie.lookalikes(&head.headers).any(|value| is_withheld(&value)) {
            login.cookie.remove(&mut head.headers);
        }
        let target = head.uri.path_and_query().map_or("", |target| target.as_str());
        let pieces = target.split(['?', '&', ';', '/']).map(|piece| cookie::split_pair(piece.as_bytes()));
        match pieces
            .filter(|(name, _)| login.cookie.resembles(name))
            .any(|(_, value)| is_withheld(&cookie::plain(value)))
        {
            true => Err(Unidentified::Unknown),
            false => Ok(()),
        }
    }
}
