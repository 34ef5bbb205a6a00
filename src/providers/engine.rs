//! Clients of outside risk engines.
//!
//! Each file under `vendor` only builds requests and parses responses. The payload, the timeout,
//! the circuit breaker and the mapping to a verdict are the same for all.

mod breaker;
mod error;
mod payload;
mod vendor;
mod verdict;

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::Request;
use serde::Deserialize;
use serde_json::Value;

pub(crate) use self::breaker::Breaker;
pub(crate) use self::error::EngineError;
pub(crate) use self::payload::Facts;
use self::payload::Payload;
use self::vendor::{EngineRequest, EngineResponse, adapter};
pub(crate) use self::verdict::advise;
use crate::domain::engines::Feedback;
use crate::domain::risk::RouteMatch;
use crate::policy::engines::Engine;
use crate::policy::engines::disclosure::Fact;
use crate::policy::engines::mapping::Effect;
use crate::util::clock::Time;
use crate::util::http_client;

/// A usable response, and what the policy makes of it.
pub(crate) struct Reply {
    response: EngineResponse,
    effect: Effect,
}

/// What to ask an engine about one route that a request matches.
pub(crate) fn request<'a>(
    engine: &'a Engine,
    id: String,
    app: &'a str,
    facts: &Facts<'_>,
    matched: &RouteMatch<'a>,
) -> EngineRequest<'a> {
    let Payload { data, unclear } = payload::build(&engine.send, facts, matched);
    EngineRequest {
        id,
        app,
        action: &matched.route.action,
        stage: engine.stage,
        now: Time::now(),
        data,
        unclear,
    }
}

/// Calls an engine, unless its circuit breaker is open.
pub(crate) async fn call(
    engine: &Engine,
    breaker: &Arc<Breaker>,
    request: &EngineRequest<'_>,
) -> Result<Reply, EngineError> {
    let http_request = adapter(&engine.vendor).build_request(&engine.base_url, request)?;
    let call = breaker.admit(engine.breaker, Instant::now())?;
    let result = exchange(engine, request, http_request).await;
    let failures = call.finish(result.as_ref().err(), Instant::now());
    if let Err(error) = &result {
        let is_paused = failures >= engine.breaker.failures;
        tracing::warn!(
            app = request.app,
            engine = engine.name,
            is_paused,
            "an engine failed: {error}"
        );
    }
    result
}

async fn exchange(
    engine: &Engine,
    request: &EngineRequest<'_>,
    http_request: Request<Bytes>,
) -> Result<Reply, EngineError> {
    let http_response = http_client::call(Ok(http_request), engine.timeout).await?;
    let body = error::json_body(&http_response)?;
    let response = adapter(&engine.vendor).parse_response(request, &body)?;
    let effect = verdict::effect(&engine.mapping, &response)?;
    Ok(Reply { response, effect })
}

/// The request that delivers queued feedback, unless the policy no longer wants it sent.
pub(crate) fn feedback_request(
    engine: &Engine,
    payload: &Value,
    now: Time,
) -> Option<http::Result<Request<Bytes>>> {
    let mut feedback = Feedback::deserialize(payload).ok()?;
    if !engine.send.has_fact(Fact::User) {
        feedback.user = None;
    }
    if !engine.send.has_fact(Fact::Address) {
        feedback.address = None;
    }
    let label = engine.feedback.as_ref()?.label(feedback.event)?;
    adapter(&engine.vendor).build_feedback(&engine.base_url, &feedback, label, now)
}

/// Whether the body of a 2xx agrees that feedback has arrived.
pub(crate) fn is_feedback_accepted(engine: &Engine, body: &[u8]) -> bool {
    adapter(&engine.vendor).is_feedback_accepted(&serde_json::from_slice(body).unwrap_or_default())
}
