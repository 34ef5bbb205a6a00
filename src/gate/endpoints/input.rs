//! What was posted to one of our routes, as JSON or as a form.

use http::HeaderValue;
use http::header::{CONTENT_TYPE, HOST, ORIGIN};
use http::request::Parts;
use serde_json::{Map, Value};

use crate::gate::context::RequestContext;
use crate::gate::refusal::Refusal;

const MAX_INPUT: usize = 128 << 10;
const MAX_FORM_FIELDS: usize = 32;

pub(super) struct Input {
    values: Map<String, Value>,
    /// It came from a form, so the answer is a page or a redirect.
    pub(super) is_form: bool,
}

impl Input {
    pub(super) async fn read(cx: &mut RequestContext<'_>, head: &Parts) -> Result<Self, Refusal> {
        require_same_origin(cx, head)?;
        let body = cx.read_body(MAX_INPUT).await?;
        let media = head
            .headers
            .get(CONTENT_TYPE)
            .map_or(&[][..], HeaderValue::as_bytes);
        // `curl -d '{…}'` says that it sends a form.
        if media.starts_with(b"application/x-www-form-urlencoded") && !body.starts_with(b"{") {
            let pairs = url::form_urlencoded::parse(&body).take(MAX_FORM_FIELDS);
            let values = pairs
                .map(|(name, value)| (name.into_owned(), value.into()))
                .collect();
            return Ok(Self {
                values,
                is_form: true,
            });
        }
        if body.trim_ascii().is_empty() {
            return Ok(Self {
                values: Map::new(),
                is_form: false,
            });
        }
        let values = serde_json::from_slice(&body)
            .map_err(|_| Refusal::Malformed("the body has to be a JSON object"))?;
        Ok(Self {
            values,
            is_form: false,
        })
    }

    /// A number is read as the six digits that it may have been before it lost its zeros.
    pub(super) fn text(&self, name: &str) -> Option<String> {
        match self.values.get(name)? {
            Value::String(text) => Some(text.clone()),
            other => other.as_u64().map(|number| format!("{number:06}")),
        }
    }

    /// An object, which a form has to send as text.
    pub(super) fn json(&self, name: &str) -> Option<Value> {
        match self.values.get(name)? {
            Value::String(text) => serde_json::from_str(text).ok(),
            other => Some(other.clone()),
        }
    }

    pub(super) fn flag(&self, name: &str) -> bool {
        self.values
            .get(name)
            .is_some_and(|value| value == true || value == "true")
    }
}

/// Browsers say where a post comes from. Other clients say nothing, and carry no ambient cookies.
pub(super) fn require_same_origin(cx: &RequestContext<'_>, head: &Parts) -> Result<(), Refusal> {
    let text = |name| {
        head.headers
            .get(name)
            .map(|value: &HeaderValue| value.to_str().unwrap_or_default())
    };
    let is_same_origin = match text(ORIGIN) {
        Some(origin) => {
            let is_public = cx.app().origins.iter().any(|own| own.text == origin);
            is_public || origin.split_once("://").map(|(_, host)| host) == text(HOST)
        }
        None => head
            .headers
            .get("sec-fetch-site")
            .is_none_or(|site| site != "cross-site"),
    };
    if is_same_origin {
        Ok(())
    } else {
        Err(Refusal::CrossSite)
    }
}
