//! What the demo's own servers share: listeners, pages and assets.

use std::convert::Infallible;
use std::io;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::sync::LazyLock;

use bytes::Bytes;
use http::header::{CONTENT_SECURITY_POLICY, LOCATION};
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use minijinja::Environment;
use minijinja::value::Serde;
use serde_json::Value;

use crate::proxy::response;
use crate::proxy::worker::{Listener, Settings, Workers};
use crate::proxy::{Body, Inbound, headers};
use crate::util::limits::Limits;

const MAX_BODY: usize = 1 << 20;
const TEXT: &str = "text/plain; charset=utf-8";
const TEMPLATES: [(&str, &str); 7] = [
    ("base.html", include_str!("templates/base.html")),
    ("login.html", include_str!("templates/login.html")),
    ("home.html", include_str!("templates/home.html")),
    ("fetch.html", include_str!("templates/fetch.html")),
    ("payment.html", include_str!("templates/payment.html")),
    ("phone.html", include_str!("templates/phone.html")),
    ("problem.html", include_str!("templates/problem.html")),
];

static ENVIRONMENT: LazyLock<Environment<'static>> =
    LazyLock::new(|| crate::util::html::environment(&TEMPLATES));

pub(super) fn listener() -> io::Result<Listener> {
    Listener::bind((Ipv4Addr::LOCALHOST, 0).into(), false, false)
}

/// Serves whole requests on one thread, on which `make` builds the state.
pub(super) fn serve<S: 'static>(
    name: &str,
    listener: Listener,
    limits: &Limits,
    make: impl Fn() -> S + Clone + Send + 'static,
    handle: impl AsyncFn(&S, Request<Bytes>) -> Response<Body> + Copy + Send + 'static,
) -> io::Result<Workers> {
    let settings = Settings {
        limits: limits.clone(),
        trusted: Vec::new(),
        tls: None,
    };
    Workers::start(name, 1, vec![listener], &settings, move || {
        let state = Rc::new(make());
        tower::service_fn(move |inbound: Inbound| {
            let state = Rc::clone(&state);
            let (head, body) = inbound.request.into_parts();
            Box::pin(async move {
                let read = tokio::time::timeout(
                    crate::util::clock::MINUTE,
                    Limited::new(body, MAX_BODY).collect(),
                );
                Ok::<_, Infallible>(match read.await {
                    Ok(Ok(body)) => {
                        handle(&state, Request::from_parts(head, body.to_bytes())).await
                    }
                    _ => response::respond(
                        StatusCode::BAD_REQUEST,
                        TEXT,
                        "The body is too large, or incomplete.\n",
                    ),
                })
            })
        })
    })
}

pub(super) fn page(status: StatusCode, template: &str, values: &Value) -> Response<Body> {
    let values = minijinja::Value::from(Serde(values));
    match ENVIRONMENT
        .get_template(template)
        .and_then(|template| template.render(values))
    {
        Ok(html) => {
            let mut response = response::respond(status, "text/html; charset=utf-8", html);
            let policy = HeaderValue::from_static(
                "default-src 'self'; img-src 'self' data:; base-uri 'none'",
            );
            response
                .headers_mut()
                .insert(CONTENT_SECURITY_POLICY, policy);
            response
        }
        Err(error) => response::respond(StatusCode::INTERNAL_SERVER_ERROR, TEXT, error.to_string()),
    }
}

pub(super) fn redirect(status: StatusCode, path: &str) -> Response<Body> {
    let mut response = response::respond(status, TEXT, "");
    response
        .headers_mut()
        .insert(LOCATION, headers::value(path.to_owned()));
    response
}

pub(super) fn asset(request: &Request<Bytes>) -> Option<Response<Body>> {
    let (media, text) = match request.uri().path() {
        "/bank.css" => ("text/css; charset=utf-8", include_str!("assets/bank.css")),
        "/pay.js" => (
            "text/javascript; charset=utf-8",
            include_str!("assets/pay.js"),
        ),
        "/phone.js" => (
            "text/javascript; charset=utf-8",
            include_str!("assets/phone.js"),
        ),
        _ => return None,
    };
    Some(response::cacheable(
        media,
        text.to_owned(),
        request.headers(),
    ))
}
