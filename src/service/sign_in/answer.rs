//! What the app's answer to a sign-in looks like.

use bytes::Bytes;
use http::header::LOCATION;
use http::{HeaderMap, StatusCode};
use serde_json::Value;
use url::Url;

use crate::inspect::{inflate, path};
use crate::policy::identity::AnswerShape;

/// More of a body is not looked at, so that reading it holds up no other request.
const MAX_BODY: usize = 1 << 20;

pub(crate) struct Answer<'a> {
    pub(crate) status: StatusCode,
    pub(crate) headers: &'a HeaderMap,
    /// Empty unless something needs it.
    pub(crate) body: Bytes,
    /// The path that the sign-in went to.
    pub(crate) request_path: &'a str,
}

impl Answer<'_> {
    pub(super) fn fits(&self, shape: &AnswerShape) -> bool {
        (shape.statuses.is_empty() || shape.statuses.contains(&self.status))
            && shape.location.as_ref().is_none_or(|it| self.leads_to(it))
            && shape
                .text
                .as_ref()
                .is_none_or(|it| self.body_has(it.as_bytes()))
            && (shape.json.is_empty() || self.has_members(&shape.json))
    }

    /// Whether it shows the form again, as most apps do after a wrong password.
    pub(crate) fn looks_like_failure(&self) -> bool {
        !self.status.is_redirection() || self.leads_to(self.request_path)
    }

    /// Whether a client would learn `secret` from it, even without its cookies.
    pub(super) fn gives_away(&self, secret: &[u8]) -> bool {
        let lines = self
            .headers
            .iter()
            .filter(|(name, _)| *name != http::header::SET_COOKIE);
        let mut texts = lines.map(|(_, line)| crate::inspect::percent_decode(line.as_bytes()));
        texts.any(|text| memchr::memmem::find(&text, secret).is_some()) || self.body_has(secret)
    }

    /// Paths are compared under all their readings, as routes are.
    fn leads_to(&self, wanted: &str) -> bool {
        let location = self.headers.get(LOCATION).and_then(|it| it.to_str().ok());
        let resolve = |text: &str| {
            let base = Url::parse(&format!("http://app{}", self.request_path)).ok()?;
            base.join(text).ok()
        };
        let from_root = Url::parse("http://app/").and_then(|root| root.join(wanted));
        let (Ok(wanted), Some(found)) = (from_root, location.and_then(resolve)) else {
            return false;
        };
        let none = HeaderMap::new();
        let [wanted_paths, found_paths] = [&wanted, &found].map(|url| {
            let readings = path::readings(url.path(), &none).unwrap_or_default();
            let tidy = |it: &[u8]| it.strip_suffix(b"/").unwrap_or(it).to_ascii_lowercase();
            readings.iter().map(|it| tidy(it)).collect::<Vec<_>>()
        });
        found_paths.iter().any(|it| wanted_paths.contains(it))
            && wanted
                .query()
                .is_none_or(|query| found.query() == Some(query))
    }

    fn body_has(&self, text: &[u8]) -> bool {
        let body = inflate(self.headers, &self.body, MAX_BODY);
        body.is_ok_and(|body| memchr::memmem::find(&body, text).is_some())
    }

    fn has_members(&self, members: &[(String, String)]) -> bool {
        let body = inflate(self.headers, &self.body, MAX_BODY).unwrap_or_default();
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body);
        let Some(Ok(json)) =
            (body.len() <= MAX_BODY).then(|| serde_json::from_slice::<Value>(body))
        else {
            return false;
        };
        members
            .iter()
            .all(|(pointer, wanted)| match json.pointer(pointer) {
                Some(Value::String(text)) => text == wanted,
                Some(other) => serde_json::from_str::<Value>(wanted).is_ok_and(|it| it == *other),
                None => false,
            })
    }
}
