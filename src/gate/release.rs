//! Recognises a request to release a hold, and checks that its sender may.

use std::sync::Arc;

use http::header::SET_COOKIE;
use http::request::Parts;
use http::{Method, Response};

use super::access::{self, Access};
use super::refusal::Refusal;
use super::visit::Visit;
use super::{Answer, deliver, holding, remote};
use crate::domain::hold::{Hold, Kind, State};
use crate::policy::identity::Source;
use crate::proxy::Body;
use crate::service::identity::{Caller, Unidentified};
use crate::service::verify::oidc;
use crate::util::clock::Time;

/// A form on one of our pages starts with this field, which makes its post a release.
const MARKER: &[u8] = b"stepgate_hold=";
const MAX_FORM: usize = 256 << 10;

/// The hold that a body names, if it is one of our forms.
pub(super) fn marked(body: &[u8]) -> Option<&str> {
    std::str::from_utf8(body.strip_prefix(MARKER)?.split(|&byte| byte == b'&').next()?).ok()
}

/// Handles a request that has the hold header or the release cookie. The cookie may be meant for
/// another request, and then the head comes back.
pub(super) async fn attempt(visit: &mut Visit<'_>, head: Parts) -> Result<Answer, Box<Parts>> {
    if let Some(id) = visit.hold_header.clone() {
        return match access::load(visit, &head, id.to_str().unwrap_or_default()).await {
            Ok(access) if is_same_request(&head, &access.hold) => Ok(release(visit, &head, access).await),
            // Clients keep their headers when they follow the redirect that the app answered with.
            Ok(access) if access.hold.state(Time::now()) == State::Released => Err(Box::new(head)),
            access => Ok(access.and(Err(Refusal::WrongTarget))),
        };
    }
    if head.method == Method::POST {
        let body = visit.body(MAX_FORM).await.unwrap_or_default();
        return match marked(&body) {
            Some(id) => Ok(by_form(visit, &head, id).await),
            None => Err(Box::new(head)),
        };
    }
    let id = String::from_utf8_lossy(visit.release_cookie().unwrap_or_default()).into_owned();
    match access::load(visit, &head, &id).await {
        Ok(access) if is_same_request(&head, &access.hold) => {
            visit.set_release_cookie(None);
            Ok(release(visit, &head, access).await)
        }
        _ => Err(Box::new(head)),
    }
}

fn is_same_request(head: &Parts, hold: &Hold) -> bool {
    head.method == hold.about.method.as_str() && is_at_target(head, hold)
}

/// A form can only post, so it releases a hold of any method.
pub(super) async fn by_form(visit: &mut Visit<'_>, head: &Parts, id: &str) -> Answer {
    visit.set_release_cookie(None);
    let access = access::load(visit, head, id).await?;
    if head.method != Method::POST || !is_at_target(head, &access.hold) {
        return Err(Refusal::WrongTarget);
    }
    let back = access.hold.about.back.clone();
    let answer = release(visit, head, access).await?;
    // htmx expected a fragment, which would make a poor page.
    let Some(back) = back.filter(|_| answer.status().is_success()) else { return Ok(answer) };
    let next = answer.headers().get("hx-redirect").and_then(|next| next.to_str().ok());
    let mut redirect = holding::see_other(next.unwrap_or(&back));
    redirect.headers_mut().extend(answer.headers().get_all(SET_COOKIE).iter().map(|line| (SET_COOKIE, line.clone())));
    Ok(redirect)
}

/// A browser tidies a URL that it is sent to, so the tidied target counts too.
fn is_at_target(head: &Parts, hold: &Hold) -> bool {
    let tidy = |target: &str| url::Url::parse(&format!("http://app{target}")).ok();
    let target = head.uri.to_string();
    target == hold.about.target || tidy(&target).is_some_and(|url| Some(url) == tidy(&hold.about.target))
}

pub(super) async fn release(
    visit: &mut Visit<'_>,
    head: &Parts,
    Access { mut hold, is_owner, mut caller }: Access,
) -> Answer {
    if !is_owner || hold.about.kind == Kind::Account {
        return Err(Refusal::NotFound);
    }
    if let Ok(Caller { assurance: Some(token), .. }) = &caller
        && hold.state(Time::now()) == State::Pending
        && hold.offers(oidc::TOKEN)
    {
        let (verifier, id, token) = (visit.verifier(), hold.id.clone(), Arc::clone(token));
        hold = visit.node().ledger.write(move |tx| verifier.check_access_token(tx, &id, &token)).await?.unwrap_or(hold);
    }
    match hold.state(Time::now()) {
        State::Verified => {}
        State::Released if remote::has_answer(&hold) => return remote::collect(visit, &hold).await,
        State::Pending | State::InReview => return Ok(waiting(visit, &hold)),
        state => return Err(Refusal::Ended(state)),
    }
    if hold.about.kind == Kind::Request {
        if matches!(visit.app().identity.source, Source::Whoami(_)) {
            // A cached answer would not know of a sign-out.
            visit.identifier().forget_answer(&head.headers);
            caller = visit.identify(&head.headers, Time::now()).await;
        }
        let has_own_session = visit.app().identity.cookie().is_some();
        caller.and_then(|caller| {
            (caller.session == hold.about.session || !has_own_session).then_some(()).ok_or(Unidentified::Unknown)
        })?;
    }
    match deliver::send(visit, &hold, Some(&head.headers)).await {
        Err(Refusal::Ended(State::InReview)) => {
            access::load(visit, head, &hold.id).await.map(|now| waiting(visit, &now.hold))
        }
        answer => answer.inspect(|_| visit.grant_freshness(&hold)),
    }
}

fn waiting(visit: &Visit<'_>, hold: &Hold) -> Response<Body> {
    if visit.audience.is_navigation { holding::see_other(&hold.path()) } else { holding::unverified(visit, hold) }
}
