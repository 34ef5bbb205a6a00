//! What the vendors' modules share: requests, and lenient access to JSON.

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::request::Builder;
use http::{Method, Request};
use serde_json::Value;

use crate::domain::hold::Subject;
use crate::policy::biometric::Provider;
use crate::util::text::printable;

pub(crate) type HttpRequest = http::Result<Request<Bytes>>;

/// What a vendor may be told when a check starts.
pub(crate) struct SessionParams<'a> {
    pub(crate) about: &'a Subject,
    /// A name for the user that is stable and says nothing about them.
    pub(crate) pseudonym: String,
    pub(crate) return_url: String,
    pub(crate) webhook_url: String,
}

impl Provider {
    pub(super) fn request(&self, method: Method, path: &str) -> Builder {
        Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.base_url))
            .header(ACCEPT, "application/json")
    }

    pub(super) fn bearer(&self, method: Method, path: &str) -> Builder {
        self.request(method, path)
            .header(AUTHORIZATION, format!("Bearer {}", self.api_key))
    }
}

pub(super) fn with_json(request: Builder, body: &impl serde::Serialize) -> HttpRequest {
    request
        .header(CONTENT_TYPE, "application/json")
        .body(serde_json::to_vec(body).unwrap_or_default().into())
}

/// The value at a JSON pointer, or null.
pub(super) fn at<'a>(value: &'a Value, pointer: &str) -> &'a Value {
    value.pointer(pointer).unwrap_or(&Value::Null)
}

/// The text at a JSON pointer, or an empty one.
pub(super) fn text<'a>(value: &'a Value, pointer: &str) -> &'a str {
    at(value, pointer).as_str().unwrap_or_default()
}

pub(super) fn list<'a>(value: &'a Value, pointer: &str) -> &'a [Value] {
    at(value, pointer).as_array().map_or(&[], Vec::as_slice)
}

/// An identifier that is safe to store and to put in a token.
pub(super) fn id(value: &Value, pointer: &str) -> Option<String> {
    let id = text(value, pointer);
    (!id.is_empty() && printable(id, 256) == id).then(|| id.to_owned())
}

/// Nothing else may become a link or a frame.
pub(crate) fn is_web_url(text: &str) -> bool {
    let is_plain = text.len() <= 8192 && text.bytes().all(|byte| byte.is_ascii_graphic());
    // The host ends up in a content security policy.
    let is_name = |host: &str| {
        host.bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-._[]:".contains(&byte))
    };
    is_plain
        && (text.starts_with("https://") || text.starts_with("http://"))
        && url::Url::parse(text).is_ok_and(|url| url.host_str().is_some_and(is_name))
}
