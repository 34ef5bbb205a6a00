//! What is remembered of a request, in case its answer changes the session cookie.

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, COOKIE};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Request};
use smallvec::SmallVec;

use super::Destination;
use crate::inspect::params::Params;
use crate::policy::App;
use crate::proxy::{BodyCopy, Outgoing};
use crate::service::identity::login::SentRequest;
use crate::service::select::Selection;

/// Whether the request went to the sign-in route, so that a new cookie may be anybody's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::gate) enum MaySignIn {
    Yes,
    No,
}

impl MaySignIn {
    pub(in crate::gate) fn of(selection: &Selection<'_>) -> Self {
        if selection.sign_in.is_some() {
            Self::Yes
        } else {
            Self::No
        }
    }
}

/// Every request leaves one, so it only counts references.
pub(in crate::gate) struct Trail {
    headers: SmallVec<[(HeaderName, HeaderValue); 2]>,
    /// Only if it has a query.
    target: Option<PathAndQuery>,
    body: BodyCopy,
    may_sign_in: MaySignIn,
}

impl Trail {
    /// Nothing where there is no session to follow.
    pub(in crate::gate) fn of(
        app: &App,
        request: &Request<Outgoing>,
        may_sign_in: MaySignIn,
    ) -> Option<Self> {
        if app.identity.login().is_none() || !request.headers().contains_key(COOKIE) {
            return None;
        }
        let mut headers = SmallVec::new();
        for (name, value) in request.headers() {
            if matches!(
                *name,
                COOKIE | AUTHORIZATION | CONTENT_TYPE | CONTENT_ENCODING
            ) {
                headers.push((name.clone(), value.clone()));
            }
        }
        Some(Self {
            headers,
            target: request
                .uri()
                .path_and_query()
                .filter(|target| target.query().is_some())
                .cloned(),
            body: request.body().keep_copy(),
            may_sign_in,
        })
    }

    /// Follows a session cookie that the answer replaces or clears.
    pub(in crate::gate) async fn follow(self, to: Destination<'_>, answer: &HeaderMap) {
        let Some(login) = to.app().identity.login() else {
            return;
        };
        let Some(change) = login.cookie.change(answer) else {
            return;
        };
        let headers: HeaderMap = self.headers.into_iter().collect();
        let body = match self.body {
            _ if self.may_sign_in == MaySignIn::Yes => None,
            _ if !Params::may_be_in_body(&headers) => Some(Bytes::new()),
            body => body.into_bytes(),
        };
        let request = SentRequest {
            headers,
            target: self.target,
            body,
        };
        if let Err(error) = to
            .identifier()
            .follow(login, request, change, to.bounds())
            .await
        {
            // The app has acted, so its answer goes on. The person will be asked to sign in again.
            tracing::warn!(app = to.app().name, %error, "cannot follow a session's new cookie");
        }
    }
}
