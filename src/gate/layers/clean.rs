//! Takes out of a request what the app must not see: hop-by-hop headers, what the peer may not
//! claim, and the headers and cookies that are the gateway's own.

use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::Arc;

use http::Response;
use http::request::Parts;
use hyper::body::Incoming;

use super::admission::{Admitted, StreamSlot};
use super::step::Step;
use crate::gate::Shared;
use crate::gate::context::audience::Audience;
use crate::gate::context::client::ClientState;
use crate::gate::refusal::Refusal;
use crate::policy::Site;
use crate::proxy::{Body, Peer, headers};

pub(super) struct Clean {
    shared: Arc<Shared>,
}

/// What the pipeline is given.
pub(in crate::gate) struct CleanRequest {
    pub(in crate::gate) site: Rc<Site>,
    pub(in crate::gate) peer: Rc<Peer>,
    pub(in crate::gate) head: Parts,
    pub(in crate::gate) body: Incoming,
    pub(in crate::gate) audience: Audience,
    pub(in crate::gate) client: ClientState,
    pub(in crate::gate) slot: StreamSlot,
}

impl Clean {
    pub(super) fn new(shared: &Arc<Shared>) -> Self {
        Self {
            shared: Arc::clone(shared),
        }
    }
}

impl Step for Clean {
    type In = (Admitted, Rc<Site>);
    type Out = CleanRequest;

    fn run(&self, (request, site): Self::In) -> ControlFlow<Response<Body>, CleanRequest> {
        let Admitted {
            mut head,
            body,
            peer,
            slot,
        } = request;
        if let Err(cause) = headers::clean_request(&mut head, &peer) {
            return ControlFlow::Break(super::refuse(
                &self.shared,
                &head,
                body,
                Refusal::Malformed(cause),
            ));
        }
        let proxies = &self.shared.proxies;
        proxies.remove_claims(&mut head.headers, peer.is_trusted);
        if peer.is_trusted {
            proxies.complete_chain(peer.address, &mut head.headers);
        }
        let audience = Audience::of(&head);
        let client = ClientState::take(&mut head.headers, &site, &peer);
        ControlFlow::Continue(CleanRequest {
            site,
            peer,
            head,
            body,
            audience,
            client,
            slot,
        })
    }
}
