//! The console's files. They hold no data, so they need no token; all that they show comes from `/v1`.

use http::header::{CONTENT_SECURITY_POLICY, LOCATION, REFERRER_POLICY};
use http::{HeaderValue, Method, Request, Response, StatusCode};

use super::call::{Call, Reply};
use crate::proxy::Body;
use crate::proxy::response;

pub(super) const OPENAPI: &str = include_str!("../../docs/openapi.json");

/// With Trusted Types and no policy for them, no script can turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; \
    trusted-types 'none'";

macro_rules! files {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("console/", $name)))),*] };
}

const FILES: &[(&str, &str)] = files!(
    "index.html",
    "icon.svg",
    "console.css",
    "main.js",
    "api.js",
    "dom.js",
    "evidence.js",
    "overview.js",
    "events.js",
    "event.js",
    "queue.js",
    "user.js",
    "policy.js"
);

pub(super) fn serve<B>(request: &Request<B>) -> Option<Response<Body>> {
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        return None;
    }
    let path = request.uri().path();
    if matches!(path, "/" | "/console") {
        let mut response = response::respond(StatusCode::FOUND, "text/plain; charset=utf-8", "");
        response
            .headers_mut()
            .insert(LOCATION, HeaderValue::from_static("/console/"));
        return Some(response);
    }
    let name = match path.strip_prefix("/console/")? {
        "" => "index.html",
        name => name,
    };
    let (_, text) = FILES.iter().find(|(known, _)| *known == name)?;
    let media = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    let mut response = response::cacheable(media, (*text).to_owned(), request.headers());
    let strict = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (REFERRER_POLICY, "same-origin"),
    ];
    response
        .headers_mut()
        .extend(strict.map(|(name, value)| (name, HeaderValue::from_static(value))));
    Some(response)
}

pub(super) fn openapi(call: &Call) -> Reply {
    Ok(response::cacheable(
        "application/json",
        OPENAPI.to_owned(),
        &call.headers,
    ))
}
