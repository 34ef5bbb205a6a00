//! The routes under `/.stepgate/`.

mod account;
mod biometric;
mod hold;
mod input;
mod steps;

use http::header::CACHE_CONTROL;
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};

use super::context::RequestContext;
use super::refusal::Refusal;
use super::{Answer, pages};
use crate::policy::Site;
use crate::proxy::{Body, response};
use crate::util::clock::Time;

/// What follows `/.stepgate`, if the path is one of the gateway's own.
pub(super) fn own_path<'a>(site: &Site, path: &'a str) -> Option<&'a str> {
    path.get(site.origin.path.len()..)?
        .strip_prefix("/.stepgate")
        .filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

pub(super) async fn handle(cx: &mut RequestContext<'_>, head: Parts) -> Answer {
    let path = own_path(cx.site, head.uri.path()).unwrap_or_default();
    let path: Vec<_> = path.split('/').skip(1).collect();
    let is_get = matches!(head.method, Method::GET | Method::HEAD);
    let is_post = head.method == Method::POST;
    if let [name] = path.as_slice()
        && let Some(asset) = pages::asset(name, &cx.app().theme, &head.headers)
    {
        return if is_get {
            Ok(asset)
        } else {
            Err(Refusal::Method("GET"))
        };
    }
    match path.as_slice() {
        ["webhooks", rest @ ..] => return webhook(cx, &head, rest).await,
        ["providers", rest @ ..] => return biometric::route(cx, &head, rest).await,
        _ => {}
    }
    cx.limit_rate(&head)?;
    match path.as_slice() {
        ["jwks.json"] if is_get => Ok(jwks(cx)),
        ["holds", id] if is_get => hold::show(cx, &head, id).await,
        ["holds", id, step] if is_post => steps::take(cx, &head, id, step).await,
        ["account"] if is_get => account::show(cx, &head).await,
        ["account", step] if is_post => account::act(cx, &head, step).await,
        ["approvals"] if is_get => hold::list(cx, &head).await,
        ["oidc", "callback"] if is_get => steps::oidc_callback(cx, &head).await,
        ["jwks.json" | "account" | "approvals"] | ["holds", _] | ["oidc", "callback"] => {
            Err(Refusal::Method("GET"))
        }
        ["holds", _, _] | ["account", _] => Err(Refusal::Method("POST")),
        _ => Err(Refusal::NotFound),
    }
}

fn jwks(cx: &RequestContext<'_>) -> Response<Body> {
    let keys = cx.services().signer.jwks(cx.app(), Time::now());
    let mut response = response::json(StatusCode::OK, &keys);
    response.headers_mut().insert(
        CACHE_CONTROL,
        HeaderValue::from_static("public, max-age=60"),
    );
    response
}

/// All of a vendor's webhooks come from a few addresses, so only the refused ones count.
async fn webhook(cx: &mut RequestContext<'_>, head: &Parts, path: &[&str]) -> Answer {
    cx.count_requests(head, 0)?;
    let answer = biometric::webhook(cx, head, path).await;
    if answer
        .as_ref()
        .is_err_and(|refusal| refusal.status().is_client_error())
    {
        cx.limit_rate(head)?;
    }
    answer
}
