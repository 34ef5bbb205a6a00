//! Tells a client that its request is held.

use http::header::WWW_AUTHENTICATE;
use http::request::Parts;
use http::{Response, StatusCode};
use serde_json::json;

use super::context::RequestContext;
use super::context::client::HOLD;
use super::pages;
use crate::domain::hold::{Hold, State};
use crate::policy::methods::AuthMethod;
use crate::proxy::{Body, headers, response};
use crate::util::clock::Time;

/// The libraries that have to be told in a way of their own.
#[derive(Clone, Copy)]
pub(super) struct Client {
    pub(super) is_htmx: bool,
    is_turbo: bool,
}

impl Client {
    pub(super) fn of(head: &Parts) -> Self {
        Self {
            is_htmx: head.headers.contains_key("hx-request"),
            is_turbo: head.headers.contains_key("x-turbo-request-id"),
        }
    }
}

/// The answer to the request that made the hold.
pub(super) fn respond(cx: &RequestContext<'_>, hold: Hold, client: Client) -> Response<Body> {
    let audience = &cx.audience;
    let path = hold.path();
    // Turbo shows nothing for a 401, but follows a redirect and then loads our page in full.
    let follows_redirect = audience.is_navigation || (client.is_turbo && !audience.has_script);
    let mut response = if audience.is_navigation && hold.lacks_methods() {
        pages::hold::needs_factor(cx, hold)
    } else if follows_redirect {
        response::see_other(&path)
    } else {
        unverified(cx, &hold)
    };
    if client.is_htmx && !audience.has_script {
        response
            .headers_mut()
            .insert("hx-redirect", headers::value(path));
    }
    response
}

/// The answer to a release that comes too early.
pub(super) fn repeat(cx: &RequestContext<'_>, hold: &Hold) -> Response<Body> {
    if cx.audience.is_navigation {
        response::see_other(&hold.path())
    } else {
        unverified(cx, hold)
    }
}

/// The 401 that names a hold, or the 403 if its owner has to add a method first.
pub(super) fn unverified(cx: &RequestContext<'_>, hold: &Hold) -> Response<Body> {
    let is_in_review = hold.state(Time::now()) == State::InReview;
    let (status, code, detail) = if is_in_review {
        (
            StatusCode::UNAUTHORIZED,
            "in-review",
            "this request is waiting for a review; nothing has been sent",
        )
    } else if hold.lacks_methods() {
        let detail = "this request needs a way to confirm who you are; enrol one at the hold's URL";
        (StatusCode::FORBIDDEN, "no-factor", detail)
    } else {
        let detail =
            "confirm who you are, then send the request again with the Stepgate-Hold header";
        (StatusCode::UNAUTHORIZED, "step-up-required", detail)
    };
    let members = json!({"hold": pages::hold::view(cx, hold), "method": hold.about.method});
    let mut response = response::problem(status, code, detail, members);

    // This sends a client to its authorization server, so it comes only where a new token would do.
    let takes_token = !is_in_review && !hold.lacks_methods() && hold.offers(&AuthMethod::Token);
    if takes_token
        && let Some(tier) = hold
            .about
            .tier
            .as_deref()
            .and_then(|name| cx.app().tier(name))
    {
        let acr = tier.acr.join(" ");
        let bearer = format!(
            "Bearer error=\"insufficient_user_authentication\", acr_values=\"{acr}\", max_age=\"0\""
        );
        response
            .headers_mut()
            .append(WWW_AUTHENTICATE, headers::value(bearer));
    }
    let own = format!("Stepgate realm=\"{}\", hold=\"{}\"", cx.app().name, hold.id);
    response
        .headers_mut()
        .append(WWW_AUTHENTICATE, headers::value(own));
    response
        .headers_mut()
        .insert(HOLD, headers::value(hold.id.clone()));
    // A page of one app may call another on the same host, so the client script has to be told.
    if !hold.about.app_path.is_empty() {
        response.headers_mut().insert(
            "stepgate-app-path",
            headers::value(hold.about.app_path.clone()),
        );
    }
    response
}
