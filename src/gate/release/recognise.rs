//! Tells a request to release a hold from an ordinary one to the same URL.

use http::Method;
use http::request::Parts;

use super::Request;
use crate::domain::hold::{Hold, State};
use crate::gate::access;
use crate::gate::context::RequestContext;
use crate::gate::refusal::Refusal;
use crate::util::clock::Time;

/// A form on one of our pages starts with this field, which makes its post a release.
const MARKER: &[u8] = b"stepgate_hold=";
const MAX_FORM: usize = 256 << 10;

/// The hold that a body names, if it is one of our forms.
pub(in crate::gate) fn marked(body: &[u8]) -> Option<&str> {
    let id = crate::inspect::split(body.strip_prefix(MARKER)?, b'&').next()?;
    std::str::from_utf8(id).ok()
}

/// For a request that has the hold header or the release cookie. Nothing if it is an ordinary
/// request all the same.
pub(in crate::gate) async fn by_header_or_cookie(
    cx: &mut RequestContext<'_>,
    head: &Parts,
) -> Result<Option<Request>, Refusal> {
    if let Some(id) = cx.client.hold_header().map(str::to_owned) {
        return by_header(cx, head, &id).await;
    }
    if head.method != Method::POST {
        return Ok(by_cookie(cx, head).await);
    }
    let body = cx.read_body(MAX_FORM).await.unwrap_or_default();
    match marked(&body) {
        Some(id) => by_form(cx, head, id).await.map(Some),
        None => Ok(None),
    }
}

async fn by_header(
    cx: &mut RequestContext<'_>,
    head: &Parts,
    id: &str,
) -> Result<Option<Request>, Refusal> {
    let access = access::load(cx, head, id).await?;
    if is_same_request(head, &access.hold) {
        return Ok(Some(Request { access, back: None }));
    }
    // Clients keep their headers when they follow the redirect that the app answered with.
    if access.hold.state(Time::now()) == State::Released {
        return Ok(None);
    }
    Err(Refusal::WrongTarget)
}

/// The cookie goes with every request for a minute, so it may be meant for another.
async fn by_cookie(cx: &mut RequestContext<'_>, head: &Parts) -> Option<Request> {
    let id = String::from_utf8_lossy(cx.client.release_cookie()?).into_owned();
    let access = access::load(cx, head, &id).await.ok()?;
    if !is_same_request(head, &access.hold) {
        return None;
    }
    cx.client.clear_release_cookie();
    Some(Request { access, back: None })
}

/// A form can only post, so it releases a hold of any method.
pub(in crate::gate) async fn by_form(
    cx: &mut RequestContext<'_>,
    head: &Parts,
    id: &str,
) -> Result<Request, Refusal> {
    cx.client.clear_release_cookie();
    let access = access::load(cx, head, id).await?;
    if head.method != Method::POST || !is_at_target(head, &access.hold) {
        return Err(Refusal::WrongTarget);
    }
    Ok(Request {
        back: access.hold.about.back.clone(),
        access,
    })
}

fn is_same_request(head: &Parts, hold: &Hold) -> bool {
    head.method == hold.about.method.as_str() && is_at_target(head, hold)
}

/// A browser normalises a URL that it is sent to, so the normalised target counts too.
fn is_at_target(head: &Parts, hold: &Hold) -> bool {
    let normalise = |target: &str| url::Url::parse(&format!("http://app{target}")).ok();
    let target = head.uri.to_string();
    target == hold.about.target
        || normalise(&target).is_some_and(|url| Some(url) == normalise(&hold.about.target))
}
