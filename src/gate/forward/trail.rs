//! What is remembered of a request, in case its answer issues a credential.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, COOKIE, LOCATION, SET_COOKIE};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};
use smallvec::SmallVec;

use super::Destination;
use crate::domain::token::voucher::{Ancestor, Vouchers};
use crate::inspect::name::same_header;
use crate::inspect::params::Params;
use crate::policy::App;
use crate::policy::identity::{Carrier, Credential};
use crate::proxy::{Body, BodyCopy, Outgoing, WasPinned};
use crate::service::identity::follow::{self, Purpose, SentRequest};

/// Every request leaves one, so it only counts references.
pub(in crate::gate) struct Trail {
    headers: SmallVec<[(HeaderName, HeaderValue); 2]>,
    /// Only if it has a query or parameters.
    target: Option<PathAndQuery>,
    body: BodyCopy,
    purpose: Purpose,
}

impl Trail {
    /// Nothing where there is no session to follow.
    pub(in crate::gate) fn of(
        app: &App,
        request: &Request<Outgoing>,
        purpose: Purpose,
    ) -> Option<Self> {
        let identity = &app.identity;
        identity.cookie()?;
        let mut headers = SmallVec::new();
        for (name, value) in request.headers() {
            let carries = |it: &Credential| matches!(&it.carrier, Carrier::Header(own) if same_header(name.as_str(), own.as_str()));
            if matches!(
                *name,
                COOKIE | AUTHORIZATION | CONTENT_TYPE | CONTENT_ENCODING
            ) || identity.credentials.iter().any(carries)
            {
                headers.push((name.clone(), value.clone()));
            }
        }
        let has_parameters = |it: &&PathAndQuery| it.query().is_some() || it.path().contains(';');
        let outgoing = request.body();
        let body = match outgoing {
            Outgoing::Streamed(..) if !Params::may_be_in_body(request.headers()) => {
                BodyCopy::Whole(Bytes::new())
            }
            _ => outgoing.keep_copy(request.headers()),
        };
        Some(Self {
            headers,
            target: request
                .uri()
                .path_and_query()
                .filter(has_parameters)
                .cloned(),
            body,
            purpose,
        })
    }

    /// Whether an answer could have a credential in it.
    pub(in crate::gate) fn may_matter(answer: &HeaderMap) -> bool {
        let has_parameter = |it: &HeaderValue| it.as_bytes().contains(&b';');
        answer.contains_key(SET_COOKIE) || answer.get(LOCATION).is_some_and(has_parameter)
    }

    /// Adds a voucher to the answer for each credential that it issues.
    pub(in crate::gate) async fn follow(
        self,
        to: Destination<'_>,
        vouchers: Vouchers<'_>,
        connection_user: Option<Arc<str>>,
        answer: &mut Response<Body>,
    ) {
        let may_have_user = answer.extensions().get::<WasPinned>().is_some()
            && to.app().identity.heeds_connections();
        let connection = match connection_user {
            Some(user) => Some(follow::named(&user)),
            None => may_have_user.then_some(Ancestor::Unknown),
        };
        let answer = answer.headers_mut();
        let request = SentRequest {
            headers: self.headers.into_iter().collect(),
            target: self.target,
            body: self.body.into_bytes(),
            purpose: self.purpose,
            connection,
        };
        let identifier = to.identifier(vouchers);
        let changes = identifier.follow(request, answer, to.bounds()).await;
        to.change_cookies(answer, changes);
    }
}
