//! What differs from one engine to the next: the format of its requests and of its responses.

mod alloy;
mod custom;
mod minfraud;
mod quantum_elixir;
mod sardine;
mod silverfort;

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{Method, Request, request};
use serde_json::Value;

use super::EngineError;
use crate::domain::engines::Feedback;
use crate::policy::engines::EngineStage;
use crate::policy::engines::vendor::Vendor;
use crate::util::clock::Time;

pub(super) fn adapter(vendor: &Vendor) -> &dyn Adapter {
    match vendor {
        Vendor::Sardine(settings) => settings,
        Vendor::Alloy(settings) => settings,
        Vendor::Silverfort(settings) => settings,
        Vendor::QuantumElixir(settings) => settings,
        Vendor::MinFraud(settings) => settings,
        Vendor::Custom(settings) => settings,
    }
}

/// Builds requests and parses responses, and does no I/O.
pub(super) trait Adapter {
    fn build_request(
        &self,
        base: &str,
        request: &EngineRequest<'_>,
    ) -> Result<Request<Bytes>, EngineError>;

    /// Parses the JSON of a 2xx.
    fn parse_response(
        &self,
        request: &EngineRequest<'_>,
        response: &Value,
    ) -> Result<EngineResponse, EngineError>;

    /// `label` is the engine's own for the event.
    fn build_feedback(
        &self,
        _base: &str,
        _feedback: &Feedback,
        _label: &str,
        _now: Time,
    ) -> Option<http::Result<Request<Bytes>>> {
        None
    }

    /// Whether a 2xx to feedback means what it seems to.
    fn is_feedback_accepted(&self, _response: &Value) -> bool {
        true
    }
}

/// All that a vendor may know of a request.
pub(crate) struct EngineRequest<'a> {
    pub(super) id: String,
    pub(super) app: &'a str,
    pub(super) action: &'a str,
    pub(super) stage: EngineStage,
    pub(super) now: Time,
    /// An object of what `send` lists.
    pub(super) data: Value,
    /// The paths whose value is missing or may not be the one that the app will read.
    pub(super) unclear: Vec<&'a str>,
}

#[derive(Default)]
pub(crate) struct EngineResponse {
    pub(super) label: Option<String>,
    pub(super) score: Option<f64>,
    pub(super) reasons: Vec<String>,
    pub(super) reference: Option<String>,
    /// It left out some of what it was sent.
    pub(super) is_partial: bool,
}

fn head(method: Method, url: String, authorization: &str) -> request::Builder {
    Request::builder()
        .method(method)
        .uri(url)
        .header(AUTHORIZATION, authorization)
        .header(ACCEPT, "application/json")
}

fn with_json(head: request::Builder, body: &Value) -> http::Result<Request<Bytes>> {
    head.header(CONTENT_TYPE, "application/json")
        .body(body.to_string().into())
}

fn text<'a>(response: &'a Value, pointer: &'static str) -> Result<&'a str, EngineError> {
    response
        .pointer(pointer)
        .and_then(Value::as_str)
        .ok_or(EngineError::Missing(pointer))
}

/// A score that is absent, or from 0 to 100.
fn score(response: &Value, pointer: &'static str) -> Result<Option<f64>, EngineError> {
    let parse = |score: &Value| {
        score
            .as_f64()
            .filter(|it| (0.0..=100.0).contains(it))
            .ok_or(EngineError::Missing(pointer))
    };
    response
        .pointer(pointer)
        .filter(|score| !score.is_null())
        .map(parse)
        .transpose()
}

/// The texts in a list, where each item is a text or has a `code`.
fn codes(response: &Value, pointer: &str) -> Vec<String> {
    let items = response
        .pointer(pointer)
        .and_then(Value::as_array)
        .into_iter()
        .flatten();
    items
        .filter_map(|item| item.get("code").unwrap_or(item).as_str().map(str::to_owned))
        .collect()
}
