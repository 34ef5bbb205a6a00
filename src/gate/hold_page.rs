//! A hold's page and its JSON twin.

use http::header::ACCEPT;
use http::request::Parts;
use http::{Method, Response, StatusCode};
use serde_json::{Value, json};

use super::access::{self, Access};
use super::refusal::Refusal;
use super::visit::Visit;
use super::{Answer, account, holding, provider, release, remote};
use crate::domain::hold::{Hold, Kind, State};
use crate::gate::pages::{self, Page};
use crate::proxy::Body;
use crate::service::verify::{email, oidc};
use crate::util::clock::Time;
use crate::util::i18n::Texts;

/// All that a client is told about a hold.
pub(super) fn view(visit: &Visit<'_>, hold: &Hold) -> Value {
    let methods: Vec<_> = hold.methods.iter().filter(|method| hold.offers(method)).collect();
    let optional = [("check", provider::view(hold)), ("has_answer", remote::has_answer(hold).then_some(true.into()))];
    let fixed = [
        ("id", json!(hold.id)),
        ("url", json!(access::url(visit, hold))),
        ("state", json!(hold.state(Time::now()))),
        ("tier", json!(hold.about.tier)),
        ("methods", json!(methods)),
        ("description", json!(hold.about.description)),
        ("expires_at", json!(hold.expires.to_string())),
    ];
    fixed.into_iter().chain(optional.into_iter().filter_map(|(name, value)| Some((name, value?)))).collect()
}

/// What is being approved. The gateway's own kinds of hold are described in the reader's language.
pub(super) fn description(hold: &Hold, texts: &Texts) -> String {
    match hold.about.kind {
        Kind::SignIn => texts.get("sign-in-description", &[("user", hold.about.user.clone())]),
        Kind::Account => texts.get("account-description", &[]),
        Kind::Request | Kind::Anonymous => hold.about.description.clone(),
    }
}

pub(super) async fn show(visit: &mut Visit<'_>, head: &Parts, id: &str) -> Answer {
    let access = access::load(visit, head, id).await?;
    let accept = head.headers.get(ACCEPT).and_then(|accept| accept.to_str().ok()).unwrap_or_default();
    grant(visit, &access);
    Ok(match accept.contains("text/html") || (visit.audience.is_navigation && !accept.contains("json")) {
        true if is_unlocked_account(&access) => holding::see_other(account::PATH),
        true => page(visit, &access, None, None),
        false => pages::json(StatusCode::OK, &view(visit, &access.hold)),
    })
}

/// The answer after a step: for a form, the page or the way on to the release; otherwise JSON.
pub(super) async fn respond(
    visit: &mut Visit<'_>,
    head: &Parts,
    id: &str,
    is_form: bool,
    done: Result<(), Refusal>,
) -> Answer {
    respond_to(visit, head, id, head.uri.path().rsplit('/').next().filter(|_| is_form), done).await
}

/// `form` names the method whose form was posted, if one was.
pub(super) async fn respond_to(
    visit: &mut Visit<'_>,
    head: &Parts,
    id: &str,
    form: Option<&str>,
    done: Result<(), Refusal>,
) -> Answer {
    let refusal = match done {
        Err(refusal) if form.is_none() => return Err(refusal),
        done => done.err(),
    };
    let access = access::load(visit, head, id).await?;
    grant(visit, &access);
    Ok(match (form, refusal) {
        // A second click on a form that has passed goes on like the first.
        (Some(_), None | Some(Refusal::Ended(State::Verified))) => onward(visit, head, &access),
        (_, Some(refusal)) => refusal.annotate(visit.node(), page(visit, &access, form, Some(&refusal))),
        (None, None) => pages::json(StatusCode::OK, &view(visit, &access.hold)),
    })
}

fn grant(visit: &mut Visit<'_>, access: &Access) {
    if access.is_owner && matches!(access.hold.state(Time::now()), State::Verified | State::Released) {
        visit.grant_freshness(&access.hold);
    }
}

fn is_unlocked_account(access: &Access) -> bool {
    access.hold.about.kind == Kind::Account && access.hold.state(Time::now()) == State::Verified
}

/// Whether this browser is the one to fetch the app's answer, and can now.
fn can_continue(access: &Access) -> bool {
    let hold = &access.hold;
    access.is_owner
        && !hold.about.is_scripted
        && (hold.state(Time::now()) == State::Verified || remote::has_answer(hold))
}

/// Where a browser goes after a step: to release the hold if it can, and else back to its page.
///
/// A 307 makes the browser post our form again, to the held request's own URL. So the app's answer
/// appears at that URL, with no script and no second click.
fn onward(visit: &mut Visit<'_>, head: &Parts, access: &Access) -> Response<Body> {
    let hold = &access.hold;
    if is_unlocked_account(access) {
        return holding::see_other(account::PATH);
    }
    if !can_continue(access) {
        return holding::see_other(&hold.path());
    }
    if head.method != Method::POST || release::marked(&visit.read) != Some(&hold.id) {
        return holding::see_other(&format!("{}#continue", hold.path()));
    }
    visit.set_release_cookie(Some(&hold.id));
    // A target that starts with two slashes would read as another host.
    let target = &hold.about.target;
    let is_hostlike = target.starts_with("//") || target.starts_with("/\\");
    let mut response =
        holding::see_other(&if is_hostlike { format!("{}{target}", hold.about.origin) } else { target.clone() });
    if hold.about.method != "GET" || hold.about.back.is_some() {
        *response.status_mut() = StatusCode::TEMPORARY_REDIRECT;
    }
    response
}

fn page(visit: &Visit<'_>, access: &Access, tried: Option<&str>, refusal: Option<&Refusal>) -> Response<Body> {
    let (app, hold, now) = (visit.app(), &access.hold, Time::now());
    let mut page = Page::new(Some(&app.look), visit.audience.languages.as_ref());
    let state = hold.state(now);
    // The best method comes first, unless the person is in the middle of another.
    let mut methods: Vec<_> =
        hold.methods.iter().filter(|method| hold.offers(method) && *method != oidc::TOKEN).collect();
    let check = provider::view(hold);
    let under_way = check.as_ref().and_then(|check| check.get("provider")?.as_str());
    let current = tried.or(under_way).or(email::was_sent(hold).then_some("email"));
    methods.sort_by_key(|method| Some(method.as_str()) != current);
    let labels: serde_json::Map<_, _> =
        app.step_up.oidc.iter().map(|(name, oidc)| (name.clone(), json!(oidc.label))).collect();
    let is_short = hold.lacks_methods();
    let context = json!({
        "hold": view(visit, hold),
        "check": json!(check).to_string(),
        "path": hold.path(),
        "description": description(hold, &page.texts),
        "user": (hold.about.kind != Kind::Anonymous).then_some(&hold.about.user),
        "from": {"place": hold.about.place.name(), "device": hold.about.agent.name()},
        "seconds_left": hold.expires.since(now).as_secs(),
        "methods": methods,
        "sso": labels,
        "email_sent": email::was_sent(hold),
        "is_second": !hold.passed.is_empty(),
        "is_account": hold.about.kind == Kind::Account,
        "is_remote": hold.about.is_remote,
        "needs_factor": is_short,
        "can_enrol": access.is_owner && hold.about.kind.allows_enrolment(),
        "can_continue": can_continue(access),
        "providers": provider::hold_context(visit, hold, &mut page),
        "has_providers": !app.step_up.biometrics.is_empty(),
        "problem": refusal.filter(|_| state == State::Pending).map(Refusal::shown),
    });
    page.respond(refusal.map_or(StatusCode::OK, Refusal::status), "hold.html", context)
}

/// The page of a hold whose owner has no method that it accepts, but can add one.
pub(super) fn needs_factor(visit: &Visit<'_>, hold: Hold) -> Response<Body> {
    let mut response = page(
        visit,
        &Access { hold, is_owner: true, caller: Err(crate::service::identity::Unidentified::Unknown) },
        None,
        None,
    );
    *response.status_mut() = StatusCode::FORBIDDEN;
    response
}
