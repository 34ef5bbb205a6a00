//! Moving bytes between clients and apps. Nothing here knows about risk or holds.
//!
//! Each worker is one thread with its own runtime and its own upstream connections, so a request
//! is served from start to end without a lock or a hop between threads.

mod body;
pub(crate) mod certs;
mod connection;
mod early;
mod fault;
mod forward;
pub(crate) mod framing;
mod hang_up;
mod header_case;
pub(crate) mod headers;
mod health;
mod pinned;
mod pool;
mod pools;
mod relay;
mod reserved;
pub(crate) mod response;
mod socket;
mod splice;
mod tunnel;
mod upstream_connection;
mod urls;
mod waker;
mod watchdog;
pub(crate) mod wire;
pub(crate) mod worker;

use std::convert::Infallible;
use std::net::IpAddr;
use std::rc::Rc;

use http::{HeaderValue, Request, Response};
use hyper::body::Incoming;

pub(crate) use self::body::{Body, BodyCopy, Outgoing};
pub(crate) use self::early::Delivery;
pub(crate) use self::fault::Fault;
pub(crate) use self::forward::{Forward, ForwardError, ReadyConnection};
pub(crate) use self::health::Health;
pub(crate) use self::pinned::WasPinned;
pub(crate) use self::pools::Pools;
pub(crate) use self::reserved::Reserved;
pub(crate) use self::socket::{next_turn, yield_to_batch};
use crate::util::limits::files::Files;

/// The remote end of a client connection.
pub(crate) struct Peer {
    pub(crate) address: IpAddr,
    /// The address, ready for `X-Forwarded-For`.
    forwarded_for: HeaderValue,
    pub(crate) is_tls: bool,
    /// It is one of `--trusted-proxy`.
    pub(crate) is_trusted: bool,
    protocol: Protocol,
    pinned: pinned::Pinned,
    uploads: early::Uploads,
    _slot: worker::Slot,
    _file: Files,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Protocol {
    Http1,
    Http2,
}

impl Peer {
    /// An untrusted client on plain HTTP/1.
    fn new(address: IpAddr, slot: worker::Slot, file: Files) -> Self {
        Self {
            address,
            forwarded_for: headers::value(address.to_string()),
            is_tls: false,
            is_trusted: false,
            protocol: Protocol::Http1,
            pinned: pinned::Pinned::default(),
            uploads: early::Uploads::default(),
            _slot: slot,
            _file: file,
        }
    }

    /// The peer for requests that the gateway sends by itself. It counts as HTTP/2 because it may
    /// have several requests in flight.
    pub(crate) fn local() -> Self {
        let peer = Self::new(
            IpAddr::from([127, 0, 0, 1]),
            worker::Slot::default(),
            Files::default(),
        );
        Self {
            protocol: Protocol::Http2,
            ..peer
        }
    }
}

pub(crate) struct Inbound {
    pub(crate) request: Request<Incoming>,
    pub(crate) peer: Rc<Peer>,
}

/// What a listener serves.
pub(crate) trait Handler:
    tower::Service<Inbound, Response = Response<Body>, Error = Infallible> + Clone + 'static
{
}

impl<S> Handler for S where
    S: tower::Service<Inbound, Response = Response<Body>, Error = Infallible> + Clone + 'static
{
}
