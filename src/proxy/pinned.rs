//! Connections to apps that belong to one client connection.
//!
//! NTLM and Negotiate (RFC 4559) sign in the connection and not the request. So a connection that
//! has carried such credentials never returns to the shared pool, and the client's later requests
//! go back to it.

use std::cell::RefCell;
use std::rc::Rc;

use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};

use super::pool::ReturnTo;
use super::upstream_connection::UpstreamConnection;
use super::{Peer, Protocol};
use crate::inspect::client::X_FORWARDED_FOR;
use crate::inspect::handshake::token;
use crate::util::crypto::stable_hash;
use crate::util::upstream::{Server, Upstream};

/// For one client connection. Past it, the least recently used is closed.
const MAX_PINNED: usize = 128;
/// How the first message of NTLM, and that of GSS-API, begin in base64.
const FIRST_MESSAGES: [&[u8]; 2] = [b"TlRMTVNTUAAB", b"Y"];

/// Marks a response that came on a pinned connection, and so may be for that connection's user.
#[derive(Clone, Copy)]
pub(crate) struct WasPinned;

/// A request's step in an authentication handshake.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AuthStep {
    None,
    First,
    /// It answers a challenge, which is good only on the connection that it came from.
    Reply,
}

impl AuthStep {
    pub(super) fn of(headers: &HeaderMap) -> Self {
        match headers
            .get_all(AUTHORIZATION)
            .iter()
            .find_map(|line| token(line.as_bytes()))
        {
            None => Self::None,
            Some(token) if FIRST_MESSAGES.iter().any(|start| token.starts_with(start)) => {
                Self::First
            }
            Some(_) => Self::Reply,
        }
    }
}

fn has_challenge(headers: &HeaderMap) -> bool {
    let lines = headers.get_all(WWW_AUTHENTICATE).iter();
    let offers = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    offers.filter_map(token).any(|token| !token.is_empty())
}

/// What decides which of its client's connections a request may use.
#[derive(Clone)]
pub(super) struct PinKey {
    auth_step: AuthStep,
    /// A balancer may send the requests of several clients on one connection.
    forwarded_for: Option<HeaderValue>,
    /// A hash of the method and target. A client repeats them at each step, which tells the
    /// handshakes of one HTTP/2 connection apart.
    target: u64,
}

impl PinKey {
    /// `None` for a client that has had no part in any handshake.
    pub(super) fn of<B>(
        request: &Request<B>,
        auth_step: AuthStep,
        peer: &Peer,
    ) -> Option<Box<Self>> {
        if auth_step == AuthStep::None && peer.pinned.0.borrow().is_empty() {
            return None;
        }
        Some(Box::new(Self::new(request, auth_step)))
    }

    pub(super) fn new<B>(request: &Request<B>, auth_step: AuthStep) -> Self {
        let target = request
            .uri()
            .path_and_query()
            .map_or("", |target| target.as_str());
        Self {
            auth_step,
            forwarded_for: request.headers().get(X_FORWARDED_FOR).cloned(),
            target: stable_hash(&[request.method().as_str().as_bytes(), target.as_bytes()]),
        }
    }

    pub(super) fn at_step(&self, auth_step: AuthStep) -> Self {
        Self {
            auth_step,
            ..self.clone()
        }
    }

    /// Pins the connection on which this response came.
    pub(super) fn pin<B>(
        self,
        response: &mut Response<B>,
        server: &Server,
        peer: &Rc<Peer>,
    ) -> ReturnTo {
        response.extensions_mut().insert(WasPinned);
        let state = self.state_after(response, server, peer);
        ReturnTo::Client(Rc::clone(peer), Box::new(state))
    }

    pub(super) fn state_after<B>(
        self,
        response: &Response<B>,
        server: &Server,
        peer: &Peer,
    ) -> PinState {
        let is_refused = response.status() == StatusCode::UNAUTHORIZED;
        let awaits_reply = is_refused && has_challenge(response.headers());
        if is_refused && !awaits_reply && self.auth_step == AuthStep::Reply {
            // The reply may have met an abandoned handshake, and then so would each one after it.
            peer.pinned
                .0
                .borrow_mut()
                .retain(|(pin, _)| !pin.awaits(&self));
        }
        PinState {
            last: self,
            pool_key: server.pool_key,
            awaits_reply,
        }
    }
}

/// What a pinned connection was last used for.
pub(super) struct PinState {
    last: PinKey,
    pool_key: u64,
    awaits_reply: bool,
}

impl PinState {
    /// `None` if the connection leads to another app.
    pub(super) fn server<'a>(&self, upstream: &'a Upstream) -> Option<&'a Server> {
        let mut servers = upstream.servers.iter();
        servers.find(|server| server.pool_key == self.pool_key)
    }

    fn awaits(&self, key: &PinKey) -> bool {
        self.awaits_reply
            && key.auth_step == AuthStep::Reply
            && self.last.target == key.target
            && self.last.forwarded_for == key.forwarded_for
    }

    fn is_open_to(&self, key: &PinKey, protocol: Protocol) -> bool {
        // An HTTP/1 client has one handshake at a time, so a new one replaces the last.
        let may_interrupt = key.auth_step != AuthStep::None && protocol == Protocol::Http1;
        self.last.forwarded_for == key.forwarded_for && (!self.awaits_reply || may_interrupt)
    }
}

/// One client connection's unused connections to apps, the most recently used last.
#[derive(Default)]
pub(super) struct Pinned(RefCell<Vec<(PinState, Box<UpstreamConnection>)>>);

impl Pinned {
    #[cold]
    pub(super) fn take<'a>(
        &self,
        key: &PinKey,
        protocol: Protocol,
        upstream: &'a Upstream,
    ) -> Option<(&'a Server, Box<UpstreamConnection>)> {
        let (pin, connection) = self.remove(key, protocol, upstream)?;
        Some((pin.server(upstream)?, connection))
    }

    pub(super) fn remove(
        &self,
        key: &PinKey,
        protocol: Protocol,
        upstream: &Upstream,
    ) -> Option<(PinState, Box<UpstreamConnection>)> {
        let mut idle = self.0.borrow_mut();
        idle.retain_mut(|(_, connection)| connection.is_free());
        let pins = idle.iter().map(|(pin, _)| pin).enumerate();
        let mut to_this_app = pins.filter(|(_, pin)| pin.server(upstream).is_some());
        let challenged = to_this_app.clone().find(|(_, pin)| pin.awaits(key));
        let (index, _) =
            challenged.or_else(|| to_this_app.rfind(|(_, pin)| pin.is_open_to(key, protocol)))?;
        Some(idle.remove(index))
    }

    pub(super) fn put(&self, pin: PinState, connection: Box<UpstreamConnection>) {
        let mut idle = self.0.borrow_mut();
        if idle.len() >= MAX_PINNED {
            idle.remove(0);
        }
        idle.push((pin, connection));
    }
}
