//! Limits HTTP/2 requests. In HTTP/1 the parser limits the head, and `--max-connections` the
//! requests in flight.

use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::Arc;

use http::request::Parts;
use http::{Response, Version};
use hyper::body::Incoming;

use super::step::Step;
use crate::gate::Shared;
use crate::gate::refusal::Refusal;
use crate::proxy::{Body, Inbound, Peer, framing};

pub(super) struct Admission {
    shared: Arc<Shared>,
    /// Each unanswered HTTP/2 request holds a reference.
    streams: Rc<()>,
}

pub(super) struct Admitted {
    pub(super) head: Parts,
    pub(super) body: Incoming,
    pub(super) peer: Rc<Peer>,
    pub(super) slot: StreamSlot,
}

/// A request's place under `--max-requests`, until it is dropped.
pub(in crate::gate) struct StreamSlot {
    _stream: Option<Rc<()>>,
}

impl Admission {
    pub(super) fn new(shared: &Arc<Shared>) -> Self {
        Self {
            shared: Arc::clone(shared),
            streams: Rc::default(),
        }
    }

    fn admit(&self, head: &Parts) -> Result<StreamSlot, Refusal> {
        if head.version != Version::HTTP_2 {
            return Ok(StreamSlot { _stream: None });
        }
        let limits = &self.shared.limits;
        let unanswered = Rc::strong_count(&self.streams) - 1;
        if unanswered >= limits.max_requests {
            return Err(Refusal::Overloaded(
                "too many requests are unanswered (--max-requests)",
            ));
        }
        framing::check_http2(head, limits)?;
        Ok(StreamSlot {
            _stream: Some(Rc::clone(&self.streams)),
        })
    }
}

impl Step for Admission {
    type In = Inbound;
    type Out = Admitted;

    fn run(&self, Inbound { request, peer }: Inbound) -> ControlFlow<Response<Body>, Admitted> {
        self.shared.metrics.requests.inc();
        let (head, body) = request.into_parts();
        match self.admit(&head) {
            Ok(slot) => ControlFlow::Continue(Admitted {
                head,
                body,
                peer,
                slot,
            }),
            Err(refusal) => ControlFlow::Break(super::refuse(&self.shared, &head, body, refusal)),
        }
    }
}
