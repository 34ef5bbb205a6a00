//! One of a client's pinned connections, set apart for one request.
//!
//! The gateway asks the app whose connection it is, and then sends the request on it. Meanwhile
//! the client's other requests cannot reach it, so none can sign it in as somebody else.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Limited};
use tokio::time::Instant;

use super::forward::ReadyConnection;
use super::pinned::{AuthStep, PinKey, PinState};
use super::pool::ReturnTo;
use super::upstream_connection::{Buffering, UpstreamConnection};
use super::{Body, Fault, Forward, ForwardError, Outgoing, Peer};
use crate::util::upstream::Server;

/// Dropping it gives the connection back to its client.
pub(crate) struct Reserved {
    peer: Rc<Peer>,
    key: PinKey,
    /// `None` if the client has no connection of its own, or the app has closed it.
    own: Option<(PinState, Box<UpstreamConnection>)>,
}

impl Drop for Reserved {
    fn drop(&mut self) {
        if let Some((pin, connection)) = self.own.take() {
            self.peer.pinned.put(pin, connection);
        }
    }
}

impl Reserved {
    /// Takes the connection that `request` would go on. It must have its `X-Forwarded-For`.
    pub(crate) async fn take(forward: Forward<'_>, request: &Request<()>) -> Result<Self, Fault> {
        let auth_step = AuthStep::of(request.headers());
        let mut no_body = Outgoing::Whole(Bytes::new());
        forward.wait_until_sendable(&mut no_body, auth_step).await?;
        let key = PinKey::new(request, auth_step);
        let peer = Rc::clone(forward.peer);
        let own = peer.pinned.remove(&key, peer.protocol, forward.upstream);
        Ok(Self { peer, key, own })
    }

    pub(crate) fn has_connection(&self) -> bool {
        self.own.is_some()
    }

    /// Sends a `GET` of the gateway's own, and reads all of the answer. Without a connection, a
    /// step of a handshake opens one, and any other question goes on one that belongs to nobody.
    pub(crate) async fn ask(
        &mut self,
        forward: Forward<'_>,
        question: Request<()>,
        max_bytes: usize,
    ) -> Result<Response<Bytes>, Fault> {
        let auth_step = AuthStep::of(question.headers());
        let key = self.key.at_step(auth_step);
        let request = || Box::new(question.clone().map(|()| Outgoing::Whole(Bytes::new())));
        if let Some((server, connection)) = self.withdraw(forward) {
            let asked = self.ask_on(forward, server, connection, request(), &key, max_bytes);
            match asked.await {
                // The app has closed it for being idle.
                Err(Fault::Terminated) => {}
                answer => return answer,
            }
        }
        if auth_step == AuthStep::None {
            let answer = forward.unpinned().send(request(), true).await;
            return read(answer.map_err(|failure| failure.fault)?, max_bytes).await;
        }
        let (server, connection) = forward.open_any(Buffering::Usual).await?;
        self.ask_on(forward, server, connection, request(), &key, max_bytes)
            .await
    }

    /// Keeps the connection if it is still open afterwards.
    async fn ask_on(
        &mut self,
        forward: Forward<'_>,
        server: &Server,
        mut connection: Box<UpstreamConnection>,
        mut request: Box<Request<Outgoing>>,
        key: &PinKey,
        max_bytes: usize,
    ) -> Result<Response<Bytes>, Fault> {
        forward.prepare(&mut request, forward.public, server);
        let response = connection
            .exchange(request, Instant::now(), forward.upstream.response_timeout)
            .await
            .map_err(|failure| failure.fault)?;
        let pin = key.clone().state_after(&response, server, &self.peer);
        let slot = Rc::new(Cell::new(None));
        let return_to = ReturnTo::Slot(Rc::clone(&slot));
        let (response, _) = forward
            .relay_response(response, server, connection, return_to, false)
            .map_err(|failure| failure.fault)?;
        let answer = read(response, max_bytes).await?;
        if let Some(mut connection) = slot.take() {
            poll_fn(|cx| connection.poll_done(cx)).await;
            self.own = connection.is_free().then_some((pin, connection));
        }
        Ok(answer)
    }

    /// Sends the client's request, never twice and never on another connection.
    pub(crate) async fn send(
        mut self,
        forward: Forward<'_>,
        mut request: Box<Request<Outgoing>>,
    ) -> Result<Response<Body>, ForwardError> {
        let unwritten = |fault| ForwardError {
            fault,
            was_written: false,
        };
        forward
            .wait_until_sendable(request.body_mut(), AuthStep::None)
            .await
            .map_err(unwritten)?;
        let connection = self.ready(forward).map_err(unwritten)?;
        connection.forward(request).await
    }

    /// The connection, for a request that is to be reported as delivered once it is written.
    pub(crate) fn for_release(
        mut self,
        forward: Forward<'_>,
    ) -> Result<ReadyConnection<'_>, Fault> {
        if let Some((_, connection)) = &self.own {
            connection.buffer_minimally();
        }
        self.ready(forward)
    }

    fn ready<'a>(&mut self, forward: Forward<'a>) -> Result<ReadyConnection<'a>, Fault> {
        let (server, connection) = self.withdraw(forward).ok_or(Fault::Terminated)?;
        Ok(ReadyConnection {
            forward,
            server,
            connection,
            pin: Some(self.key.at_step(AuthStep::None)),
        })
    }

    /// The connection and its server, unless the app has closed it.
    fn withdraw<'a>(
        &mut self,
        forward: Forward<'a>,
    ) -> Option<(&'a Server, Box<UpstreamConnection>)> {
        let (pin, mut connection) = self.own.take()?;
        let server = pin.server(forward.upstream)?;
        connection.is_free().then_some((server, connection))
    }
}

async fn read(response: Response<Body>, max_bytes: usize) -> Result<Response<Bytes>, Fault> {
    let (head, body) = response.into_parts();
    let body = Limited::new(body, max_bytes).collect().await;
    let body = body.map_err(|_| Fault::Incomplete)?;
    Ok(Response::from_parts(head, body.to_bytes()))
}
