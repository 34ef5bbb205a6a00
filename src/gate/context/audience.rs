//! Who will read an answer of the gateway's own.

use http::header::{ACCEPT, ACCEPT_LANGUAGE};
use http::request::Parts;
use http::{HeaderValue, Method};

#[derive(Clone, Default)]
pub(in crate::gate) struct Audience {
    /// A browser will show it as a page.
    pub(in crate::gate) is_navigation: bool,
    /// The client script made the request, and handles a hold by itself.
    pub(in crate::gate) has_script: bool,
    languages: Option<HeaderValue>,
}

impl Audience {
    pub(in crate::gate) fn of(head: &Parts) -> Self {
        let mut audience = Self::default();
        let mut says_navigation = None;
        let mut accepts_html = false;
        let mut is_xhr = false;
        for (name, value) in &head.headers {
            match name.as_str() {
                "sec-fetch-mode" => says_navigation = Some(value == "navigate"),
                "x-requested-with" => {
                    is_xhr |= value.as_bytes().eq_ignore_ascii_case(b"xmlhttprequest")
                }
                "hx-request" => is_xhr = true,
                "stepgate-client" => audience.has_script = true,
                _ if name == ACCEPT => accepts_html = value.as_bytes().starts_with(b"text/html"),
                _ if name == ACCEPT_LANGUAGE => audience.languages = Some(value.clone()),
                _ => {}
            }
        }
        // Browsers send `Sec-Fetch-Mode` to secure origins only.
        audience.is_navigation = says_navigation.unwrap_or(accepts_html)
            && !(is_xhr || audience.has_script)
            && matches!(head.method, Method::GET | Method::POST);
        audience
    }

    /// `Accept-Language`.
    pub(in crate::gate) fn languages(&self) -> &str {
        self.languages
            .as_ref()
            .and_then(|list| list.to_str().ok())
            .unwrap_or_default()
    }
}
