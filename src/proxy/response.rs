//! Responses that the gateway makes itself.

use http::header::{
    CACHE_CONTROL, CONTENT_TYPE, ETAG, IF_NONE_MATCH, LOCATION, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use serde_json::{Value, json};

use super::{Body, headers};
use crate::util::crypto;

/// A response that no cache may keep and no browser may reinterpret.
pub(crate) fn respond(
    status: StatusCode,
    media: &'static str,
    body: impl Into<Body>,
) -> Response<Body> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let fixed = [
        (CONTENT_TYPE, media),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    response
        .headers_mut()
        .extend(fixed.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

pub(crate) fn json(status: StatusCode, value: &Value) -> Response<Body> {
    respond(status, "application/json", value.to_string() + "\n")
}

/// An RFC 9457 problem document, with `members` as its extensions.
pub(crate) fn problem(
    status: StatusCode,
    code: &str,
    detail: &str,
    mut members: Value,
) -> Response<Body> {
    if let Some(members) = members.as_object_mut() {
        let standard = [
            ("type", json!(format!("urn:stepgate:problem:{code}"))),
            ("title", json!(status.canonical_reason())),
            ("status", json!(status.as_u16())),
            ("detail", json!(detail)),
            ("code", json!(code)),
        ];
        members.extend(standard.map(|(name, value)| (name.to_owned(), value)));
    }
    respond(
        status,
        "application/problem+json",
        members.to_string() + "\n",
    )
}

pub(crate) fn cacheable(media: &'static str, text: String, request: &HeaderMap) -> Response<Body> {
    let tag = headers::value(format!("\"{:x}\"", crypto::stable_hash(&[text.as_bytes()])));
    let mut response = if request.get(IF_NONE_MATCH) == Some(&tag) {
        respond(StatusCode::NOT_MODIFIED, media, "")
    } else {
        respond(StatusCode::OK, media, text)
    };
    response
        .headers_mut()
        .insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    response.headers_mut().insert(ETAG, tag);
    response
}

pub(crate) fn see_other(location: &str) -> Response<Body> {
    let mut response = respond(StatusCode::SEE_OTHER, "text/plain", "");
    response
        .headers_mut()
        .insert(LOCATION, headers::value(location.to_owned()));
    response
}
