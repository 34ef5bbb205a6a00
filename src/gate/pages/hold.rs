//! A hold's page, and the same as JSON.

use http::{Response, StatusCode};
use serde_json::{Map, Value, json};

use super::biometric;
use crate::domain::hold::{Hold, Kind, State};
use crate::gate::access::{self, Access};
use crate::gate::context::RequestContext;
use crate::gate::refusal::Refusal;
use crate::policy::methods::AuthMethod;
use crate::proxy::Body;
use crate::service::identity::Unidentified;
use crate::service::notify::description;
use crate::util::clock::Time;

/// All that a client is told about a hold.
pub(in crate::gate) fn view(cx: &RequestContext<'_>, hold: &Hold) -> Value {
    let now = Time::now();
    let mut members = vec![
        ("id", json!(hold.id)),
        ("url", json!(access::url(cx, hold))),
        ("state", json!(hold.state(now))),
        ("tier", json!(hold.about.tier)),
        ("methods", json!(offered(hold))),
        ("description", json!(hold.about.description)),
        ("expires_at", json!(hold.expires.to_string())),
    ];
    if let Some(check) = biometric::view(hold) {
        members.push(("check", check));
    }
    if hold.has_answer(now) {
        members.push(("has_answer", true.into()));
    }
    members.into_iter().collect()
}

/// Whether this browser is the one to fetch the app's answer, and can now.
pub(in crate::gate) fn can_continue(access: &Access) -> bool {
    let hold = &access.hold;
    let now = Time::now();
    access.is_owner
        && !hold.about.is_scripted
        && (hold.state(now) == State::Verified || hold.has_answer(now))
}

/// `tried` names the method whose form was just posted.
pub(in crate::gate) fn page(
    cx: &RequestContext<'_>,
    access: &Access,
    tried: Option<&str>,
    refusal: Option<&Refusal>,
) -> Response<Body> {
    let step_up = &cx.app().step_up;
    let hold = &access.hold;
    let now = Time::now();
    let mut page = cx.page();
    let labels: Map<_, _> = step_up
        .oidc
        .iter()
        .map(|(name, oidc)| (name.clone(), json!(oidc.label)))
        .collect();
    let problem = if hold.state(now) == State::Pending {
        refusal.map(Refusal::shown)
    } else {
        None
    };
    let context = json!({
        "hold": view(cx, hold),
        "check": json!(biometric::view(hold)).to_string(),
        "path": hold.path(),
        "description": description(hold, &page.texts),
        "user": (hold.about.kind != Kind::Anonymous).then_some(&hold.about.user),
        "from": {"place": hold.about.place.name(), "device": hold.about.agent.name()},
        "seconds_left": hold.expires.since(now).as_secs(),
        "methods": shown_methods(hold, tried),
        "sso": labels,
        "email_sent": !hold.notes.email.is_empty(),
        "is_second": !hold.passed.is_empty(),
        "is_account": hold.about.kind == Kind::Account,
        "is_remote": hold.about.is_remote,
        "needs_factor": hold.lacks_methods(),
        "can_enrol": access.is_owner && hold.about.kind.allows_enrolment(),
        "can_continue": can_continue(access),
        "providers": biometric::hold_context(cx, hold, &mut page),
        "has_providers": !step_up.biometrics.is_empty(),
        "problem": problem,
    });
    page.respond(
        refusal.map_or(StatusCode::OK, Refusal::status),
        "hold.html",
        context,
    )
}

/// The page of a hold whose owner has no method that it accepts, but can add one.
pub(in crate::gate) fn needs_factor(cx: &RequestContext<'_>, hold: Hold) -> Response<Body> {
    let access = Access {
        hold,
        is_owner: true,
        caller: Err(Unidentified::Unknown),
    };
    let mut response = page(cx, &access, None, None);
    *response.status_mut() = StatusCode::FORBIDDEN;
    response
}

fn offered(hold: &Hold) -> Vec<&AuthMethod> {
    hold.methods
        .iter()
        .filter(|method| hold.offers(method))
        .collect()
}

/// The best method comes first, unless the person is in the middle of another.
fn shown_methods<'a>(hold: &'a Hold, tried: Option<&str>) -> Vec<&'a AuthMethod> {
    let checking = hold
        .notes
        .check
        .as_ref()
        .map(|check| check.provider.as_str());
    let mailed = if hold.notes.email.is_empty() {
        None
    } else {
        Some(AuthMethod::Email.name())
    };
    let current = tried.or(checking).or(mailed);
    let mut methods = offered(hold);
    methods.retain(|method| **method != AuthMethod::Token);
    methods.sort_by_key(|method| Some(method.name()) != current);
    methods
}
