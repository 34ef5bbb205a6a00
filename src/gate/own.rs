//! The routes under `/.stepgate/`.

use http::header::{CACHE_CONTROL, CONTENT_TYPE, HOST, ORIGIN};
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode};
use serde_json::{Map, Value};

use super::refusal::Refusal;
use super::visit::Visit;
use super::{Answer, account, hold_page, provider, remote, steps};
use crate::gate::pages;
use crate::util::clock::Time;

const MAX_INPUT: usize = 128 << 10;

pub(super) async fn handle(visit: &mut Visit<'_>, head: Parts) -> Answer {
    let app = visit.app();
    let path: Vec<_> = head.uri.path().split('/').skip(2).collect();
    let is_read = matches!(head.method, Method::GET | Method::HEAD);
    if let [name] = path.as_slice()
        && let Some(asset) = pages::asset(name, &app.look, &head.headers)
    {
        return is_read.then_some(asset).ok_or(Refusal::Method("GET"));
    }
    match path.first() {
        Some(&"webhooks") => return webhook(visit, &head, &path).await,
        Some(&"providers") => return provider::route(visit, &head, &path).await,
        _ => {}
    }
    visit.limit_rate(&head, Time::now())?;
    match (path.as_slice(), is_read) {
        (["jwks.json"], true) => {
            let keys = visit.node().ledger.known.keys.load().jwks(&app.step_up.signing, Time::now());
            let mut response = pages::json(StatusCode::OK, &keys);
            response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("public, max-age=60"));
            Ok(response)
        }
        (["holds", id], true) => hold_page::show(visit, &head, id).await,
        (["holds", id, step], false) if head.method == Method::POST => steps::take(visit, &head, id, step).await,
        (["account"], true) => account::show(visit, &head).await,
        (["account", step], false) if head.method == Method::POST => account::act(visit, &head, step).await,
        (["approvals"], true) => remote::list(visit, &head).await,
        (["oidc", "callback"], true) => steps::back_from_provider(visit, &head).await,
        (["jwks.json" | "account" | "approvals"] | ["holds", _] | ["oidc", "callback"], _) => {
            Err(Refusal::Method("GET"))
        }
        (["holds", _, _] | ["account", _], _) => Err(Refusal::Method("POST")),
        _ => Err(Refusal::NotFound),
    }
}

/// All of a vendor's webhooks come from a few addresses, so only the refused ones count.
async fn webhook(visit: &mut Visit<'_>, head: &Parts, path: &[&str]) -> Answer {
    visit.count_request(head, Time::now(), 0)?;
    let answer = provider::route(visit, head, path).await;
    if answer.as_ref().is_err_and(|refusal| refusal.status().is_client_error()) {
        visit.limit_rate(head, Time::now())?;
    }
    answer
}

/// What was posted to one of our routes, as JSON or as a form.
pub(super) struct Input {
    values: Map<String, Value>,
    /// It came from a form, so the answer is a page or a redirect.
    pub(super) is_form: bool,
}

impl Input {
    pub(super) async fn read(visit: &mut Visit<'_>, head: &Parts) -> Result<Self, Refusal> {
        require_same_origin(visit, head)?;
        let body = visit.body(MAX_INPUT).await?;
        let media = head.headers.get(CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
        // `curl -d '{…}'` says that it sends a form.
        if media.starts_with(b"application/x-www-form-urlencoded") && !body.starts_with(b"{") {
            let values = url::form_urlencoded::parse(&body).map(|(name, value)| (name.into_owned(), value.into()));
            return Ok(Self { values: values.take(32).collect(), is_form: true });
        }
        let values = if body.trim_ascii().is_empty() { Ok(Map::new()) } else { serde_json::from_slice(&body) };
        Ok(Self { values: values.map_err(|_| Refusal::Malformed("the body has to be a JSON object"))?, is_form: false })
    }

    pub(super) fn value(&self, name: &str) -> Option<&Value> {
        self.values.get(name)
    }

    /// A number is read as the six digits that it may have been before it lost its zeros.
    pub(super) fn text(&self, name: &str) -> Option<String> {
        let value = self.value(name)?;
        value.as_str().map(str::to_owned).or_else(|| value.as_u64().map(|number| format!("{number:06}")))
    }

    /// An object, which a form has to send as text.
    pub(super) fn json(&self, name: &str) -> Option<Value> {
        let value = self.value(name)?;
        value.as_str().map_or_else(|| Some(value.clone()), |text| serde_json::from_str(text).ok())
    }

    pub(super) fn flag(&self, name: &str) -> bool {
        self.value(name).is_some_and(|value| value == true || value == "true")
    }
}

/// Browsers say where a post comes from. Other clients say nothing, and carry no ambient cookies.
pub(super) fn require_same_origin(visit: &Visit<'_>, head: &Parts) -> Result<(), Refusal> {
    let text = |name| head.headers.get(name).map(|value: &HeaderValue| value.to_str().unwrap_or_default());
    let is_own = |origin: &str| {
        visit.app().origins.iter().any(|own| own.text == origin)
            || origin.split_once("://").map(|(_, host)| host) == text(HOST)
    };
    let is_foreign = head.headers.get("sec-fetch-site").is_some_and(|site| site == "cross-site");
    if text(ORIGIN).map_or(!is_foreign, is_own) { Ok(()) } else { Err(Refusal::CrossSite) }
}
