//! The steps that every request takes before the pipeline, as tower layers.

pub(super) mod access_log;
mod admission;
mod clean;
mod host;
mod inject;
mod step;

use std::rc::Rc;
use std::sync::Arc;

use http::Response;
use http::request::Parts;
use hyper::body::Incoming;
use tower::ServiceBuilder;

use self::access_log::{AccessLog, AccessLogLayer};
use self::admission::Admission;
use self::clean::Clean;
pub(super) use self::clean::CleanRequest;
use self::host::Host;
use self::inject::InjectLayer;
use self::step::StepLayer;
use super::context::audience::Audience;
use super::context::body;
use super::refusal::Refusal;
use super::{Gate, Shared, pipeline};
use crate::proxy::{Body, Handler};

/// What one worker serves, from the outside in. Call on the worker's own thread.
pub(crate) fn service(shared: &Arc<Shared>, access_log: Option<AccessLog>) -> impl Handler + use<> {
    let gate = Gate::start(shared);
    ServiceBuilder::new()
        // Outermost, so that it sees every refusal, and the request as it was sent.
        .layer(AccessLogLayer(access_log))
        .layer(StepLayer::new(Admission::new(shared)))
        .layer(StepLayer::new(Host::new(shared)))
        // Before anything reads the request, so that what is scored is what is sent.
        .layer(StepLayer::new(Clean::new(shared)))
        .layer(InjectLayer)
        .service_fn(move |request| pipeline::serve(Rc::clone(&gate), request))
}

/// The answer to a request that is refused before it has an app.
fn refuse(shared: &Shared, head: &Parts, body: Incoming, refusal: Refusal) -> Response<Body> {
    body::discard(body);
    refusal.respond(&shared.metrics, &Audience::of(head), None)
}
