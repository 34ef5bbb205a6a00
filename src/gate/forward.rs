//! The last step for a request that goes to the app, and the first for its answer.

mod cookies;
mod trail;

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Limited};

pub(super) use self::trail::Trail;
use super::context::RequestContext;
use super::{Answer, Gate, Services};
use crate::domain::token::voucher::Vouchers;
use crate::inspect::params::Bounds;
use crate::policy::{App, Site};
use crate::proxy::{Body, Fault, Forward, ForwardError, Outgoing, Peer, headers, wire};
use crate::service::identity::Identifier;
use crate::service::identity::follow::Purpose;
use crate::service::identity::whoami::AppClient;
use crate::store::ledger::holds::Message;

/// An app, as one worker reaches it on behalf of one peer.
#[derive(Clone, Copy)]
pub(super) struct Destination<'a> {
    pub(super) gate: &'a Gate,
    pub(super) site: &'a Site,
    pub(super) peer: &'a Rc<Peer>,
}

pub(super) fn unguarded(
    cx: &mut RequestContext<'_>,
    mut head: Parts,
) -> impl Future<Output = Answer> {
    cx.identifier()
        .strip_anonymous(&mut head, None, cx.bounds());
    let may_repeat = head.method.is_safe();
    send(cx, head, may_repeat, Some(Purpose::Ordinary))
}

/// Never repeats a request, not even a GET.
pub(super) fn guarded(
    cx: &mut RequestContext<'_>,
    head: Parts,
    purpose: Purpose,
) -> impl Future<Output = Result<Response<Body>, ForwardError>> {
    send(cx, head, false, Some(purpose))
}

/// For a sign-in, whose caller decides what becomes of the answer's cookies.
pub(super) fn unfollowed(
    cx: &mut RequestContext<'_>,
    head: Parts,
) -> impl Future<Output = Result<Response<Body>, ForwardError>> {
    send(cx, head, false, None)
}

/// The request is put together before the future is, which thus holds no copy of it.
fn send<E: From<ForwardError>>(
    cx: &mut RequestContext<'_>,
    mut head: Parts,
    may_repeat: bool,
    purpose: Option<Purpose>,
) -> impl Future<Output = Result<Response<Body>, E>> {
    let to = cx.destination();
    to.add_forwarded(&mut head.headers);
    let body = cx.body.take(cx.shared().limits.body_timeout);
    let request = body.map(|body| Box::new(Request::from_parts(head, body)));
    let trail = request
        .as_ref()
        .and_then(|request| Trail::of(to.app(), request, purpose?));
    let connection = std::mem::take(&mut cx.connection);
    let vouchers = cx.client.vouchers();
    async move {
        let request = request.ok_or(ForwardError {
            fault: Fault::Upload,
            was_written: false,
        })?;
        let connection_user = connection.user();
        let mut response = connection
            .send(to, request, may_repeat)
            .await
            .inspect_err(|failure| to.count_error(failure))?;
        if let Some(trail) = trail
            && Trail::may_matter(response.headers())
        {
            Box::pin(trail.follow(to, vouchers, connection_user, &mut response)).await;
        }
        Ok(response)
    }
}

impl<'a> Destination<'a> {
    pub(super) fn app(self) -> &'a Arc<App> {
        &self.site.app
    }

    pub(super) fn services(self) -> &'a Services {
        &self.gate.shared.services
    }

    pub(super) fn identifier(self, vouchers: Vouchers<'a>) -> Identifier<'a> {
        self.services().identities.of(self.app(), vouchers)
    }

    pub(super) fn bounds(self) -> Bounds {
        let limits = &self.gate.shared.limits;
        Bounds {
            bytes: self.app().step_up.hold.max_body,
            fields: limits.max_fields,
            depth: limits.max_json_depth,
        }
    }

    pub(super) fn forward(self) -> Forward<'a> {
        Forward {
            pools: &self.gate.pools,
            upstream: &self.app().upstream,
            public: &self.site.origin.text,
            peer: self.peer,
            may_use_pinned: true,
        }
    }

    pub(super) fn add_forwarded(self, headers: &mut HeaderMap) {
        headers::add_forwarded(
            headers,
            self.peer,
            self.site.origin.is_https || self.peer.is_tls,
        );
    }

    pub(super) fn count_error(self, failure: &ForwardError) {
        let app = &self.app().name;
        self.gate
            .shared
            .metrics
            .upstream_errors
            .with([app, failure.fault.token()])
            .inc();
        if failure.was_written {
            tracing::warn!(app, "{}", failure.fault);
        }
    }

    /// Reads a whole answer of the app's, for storing.
    pub(super) async fn read_whole(self, answer: Response<Body>) -> Result<Message, ForwardError> {
        let (head, body) = answer.into_parts();
        Ok(Message {
            head: wire::encode_response(&head),
            body: self.collect(body).await?,
        })
    }

    /// The same answer, with its body in memory.
    pub(super) async fn buffer(
        self,
        answer: Response<Body>,
    ) -> Result<Response<Body>, ForwardError> {
        let (head, body) = answer.into_parts();
        Ok(Response::from_parts(head, self.collect(body).await?.into()))
    }

    async fn collect(self, body: Body) -> Result<Bytes, ForwardError> {
        let reading = Limited::new(body, self.bounds().bytes).collect();
        match tokio::time::timeout(self.app().upstream.response_timeout, reading).await {
            Ok(Ok(body)) => Ok(body.to_bytes()),
            Ok(Err(_)) | Err(_) => Err(ForwardError {
                fault: Fault::Incomplete,
                was_written: true,
            }),
        }
    }
}

impl AppClient for Destination<'_> {
    async fn get(self, mut request: Request<()>, max_bytes: usize) -> Option<Response<Bytes>> {
        headers::add_forwarded(request.headers_mut(), self.peer, self.site.origin.is_https);
        let request = request.map(|()| Outgoing::Whole(Bytes::new()));
        // A pinned connection's user is not the one who is being asked about.
        let forward = Forward {
            may_use_pinned: !self.app().identity.heeds_connections(),
            ..self.forward()
        };
        let (head, body) = forward
            .send(Box::new(request), true)
            .await
            .ok()?
            .into_parts();
        if !head.status.is_success() {
            return Some(Response::from_parts(head, Bytes::new()));
        }
        let body = Limited::new(body, max_bytes).collect().await.ok()?;
        Some(Response::from_parts(head, body.to_bytes()))
    }
}
