//! Shows holds, and leads a browser on after a step.

use http::header::ACCEPT;
use http::request::Parts;
use http::{Method, Response, StatusCode};
use serde_json::json;

use crate::domain::hold::{Kind, State};
use crate::gate::Answer;
use crate::gate::access::{self, Access};
use crate::gate::context::RequestContext;
use crate::gate::pages::account;
use crate::gate::pages::hold::{can_continue, page, view};
use crate::gate::refusal::Refusal;
use crate::gate::release::recognise;
use crate::proxy::Body;
use crate::proxy::response::{self, see_other};
use crate::util::clock::Time;

pub(super) async fn show(cx: &mut RequestContext<'_>, head: &Parts, id: &str) -> Answer {
    let access = load_and_grant(cx, head, id).await?;
    let accept = head
        .headers
        .get(ACCEPT)
        .and_then(|accept| accept.to_str().ok())
        .unwrap_or_default();
    let wants_page =
        accept.contains("text/html") || (cx.audience.is_navigation && !accept.contains("json"));
    if !wants_page {
        return Ok(response::json(StatusCode::OK, &view(cx, &access.hold)));
    }
    if is_unlocked_account(&access) {
        return Ok(see_other(&account::path(cx)));
    }
    Ok(page(cx, &access, None, None))
}

/// The holds that the signed-in person can approve from this device.
pub(super) async fn list(cx: &mut RequestContext<'_>, head: &Parts) -> Answer {
    let caller = cx.identify(head, Time::now()).await?;
    let holds = cx
        .services()
        .holds
        .awaiting_approval(cx.app(), caller.user)
        .await?;
    let items: Vec<_> = holds.iter().map(|hold| view(cx, hold)).collect();
    let list = json!({"total": items.len(), "items": items});
    if cx.audience.is_navigation {
        return Ok(cx.page().respond(StatusCode::OK, "approvals.html", list));
    }
    Ok(response::json(StatusCode::OK, &list))
}

/// The answer after a step. `form` names the step if a form was posted to it, which gets the page
/// or the way on to the release. Anything else gets JSON.
pub(super) async fn after_step(
    cx: &mut RequestContext<'_>,
    head: &Parts,
    id: &str,
    form: Option<&str>,
    result: Result<(), Refusal>,
) -> Answer {
    if form.is_none() {
        result?;
        let access = load_and_grant(cx, head, id).await?;
        return Ok(response::json(StatusCode::OK, &view(cx, &access.hold)));
    }
    let access = load_and_grant(cx, head, id).await?;
    match result {
        // A second click on a form that has passed goes on like the first.
        Ok(()) | Err(Refusal::Ended(State::Verified)) => Ok(onward(cx, head, &access)),
        Err(refusal) => {
            let page = page(cx, &access, form, Some(&refusal));
            Ok(refusal.annotate(&cx.shared().metrics, page))
        }
    }
}

/// Also gives the owner of a verified hold their freshness.
async fn load_and_grant(
    cx: &mut RequestContext<'_>,
    head: &Parts,
    id: &str,
) -> Result<Access, Refusal> {
    let access = access::load(cx, head, id).await?;
    if access.is_owner
        && matches!(
            access.hold.state(Time::now()),
            State::Verified | State::Released
        )
    {
        cx.grant_freshness(&access.hold);
    }
    Ok(access)
}

fn is_unlocked_account(access: &Access) -> bool {
    access.hold.about.kind == Kind::Account && access.hold.state(Time::now()) == State::Verified
}

/// Where a browser goes after a step: to release the hold if it can, and else back to its page.
///
/// A 307 makes the browser post our form again, to the held request's own URL. So the app's answer
/// appears at that URL, with no script and no second click.
fn onward(cx: &mut RequestContext<'_>, head: &Parts, access: &Access) -> Response<Body> {
    let hold = &access.hold;
    if is_unlocked_account(access) {
        return see_other(&account::path(cx));
    }
    if !can_continue(access) {
        return see_other(&hold.path());
    }
    if head.method != Method::POST || recognise::marked(cx.body.read_so_far()) != Some(&hold.id) {
        return see_other(&format!("{}#continue", hold.path()));
    }
    cx.client.set_release_cookie(&hold.id);
    let target = &hold.about.target;
    // A target that starts with two slashes would read as another host.
    let is_like_host = target.starts_with("//") || target.starts_with("/\\");
    let origin = if is_like_host {
        hold.about.origin.as_str()
    } else {
        ""
    };
    let mut response = see_other(&format!("{origin}{target}"));
    if hold.about.method != "GET" || hold.about.back.is_some() {
        *response.status_mut() = StatusCode::TEMPORARY_REDIRECT;
    }
    response
}
