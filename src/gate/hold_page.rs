//! A hold's page and its JSON twin, and the steps that are posted to it.

use http::request::Parts;
use http::{Response, StatusCode};
use serde_json::{Value, json};

use super::access::{self, Access};
use super::own::Input;
use super::refusal::Refusal;
use super::visit::Visit;
use super::{Answer, holding, provider};
use crate::clock::Time;
use crate::desk;
use crate::hold::{Hold, Kind, State};
use crate::pages::{self, Page};
use crate::policy::signals::Severity;
use crate::proxy::Body;
use crate::risk::Failure;
use crate::store::Tx;
use crate::store::history::Key;
use crate::verify::{Attempted, Blocked, Verifier};

/// All that a client is told about a hold.
pub(super) fn view(hold: &Hold) -> Value {
    let methods: Vec<_> = hold.methods.iter().filter(|method| hold.offers(method)).collect();
    json!({
        "id": hold.id,
        "url": format!("{}{}", hold.about.origin, hold.path()),
        "state": hold.state(Time::now()),
        "tier": hold.about.tier,
        "methods": methods,
        "description": hold.about.description,
        "expires_at": hold.expires.to_string(),
    })
}

pub(super) async fn show(visit: &mut Visit<'_>, head: &Parts, id: &str) -> Answer {
    let access = access::load(visit, head, id).await?;
    let accept = head.headers.get(http::header::ACCEPT).and_then(|accept| accept.to_str().ok()).unwrap_or_default();
    let wants_page = accept.contains("text/html") || (visit.audience.is_navigation && !accept.contains("json"));
    grant(visit, &access);
    Ok(if wants_page { page(visit, head, &access, None) } else { pages::json(StatusCode::OK, &view(&access.hold)) })
}

pub(super) async fn act(visit: &mut Visit<'_>, head: &Parts, id: &str, step: &str) -> Answer {
    let mut access = access::load(visit, head, id).await?;
    if visit.app().step_up.biometrics.contains_key(step) {
        return provider::step(visit, head, access, step).await;
    }
    let input = Input::read(visit, head).await?;
    let done = match step {
        "cancel" => cancel(visit, &access.hold, input.flag("not_me")).await,
        "continue" => Ok(access.hold.clone()),
        "totp" => check_code(visit, &access.hold, &input, Verifier::check_totp).await,
        _ => Err(Refusal::NotFound),
    };
    match done {
        Ok(hold) => access.hold = hold,
        Err(refusal) if input.is_form => {
            let access = access::load(visit, head, id).await?;
            return Ok(refusal.annotate(visit.node(), page(visit, head, &access, Some(&refusal))));
        }
        Err(refusal) => return Err(refusal),
    }
    grant(visit, &access);
    Ok(if input.is_form { onward(visit, &access, &input) } else { pages::json(StatusCode::OK, &view(&access.hold)) })
}

fn grant(visit: &mut Visit<'_>, access: &Access) {
    if access.is_owner && matches!(access.hold.state(Time::now()), State::Verified | State::Released) {
        visit.grant_freshness(&access.hold);
    }
}

/// Where a browser goes after a step: to release the hold if it can, and else back to its page.
///
/// A 307 makes the browser post our form again, to the held request's own URL. So the app's answer
/// appears at that URL, with no script and no second click.
fn onward(visit: &mut Visit<'_>, access: &Access, input: &Input) -> Response<Body> {
    let hold = &access.hold;
    let is_marked = input.text("stepgate_hold").as_ref() == Some(&hold.id);
    if !access.is_owner || !is_marked || hold.state(Time::now()) != State::Verified {
        return holding::see_other(&hold.path());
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

fn page(visit: &Visit<'_>, _head: &Parts, access: &Access, refusal: Option<&Refusal>) -> Response<Body> {
    let (hold, now) = (&access.hold, Time::now());
    let state = hold.state(now);
    let status = match (refusal, state) {
        (Some(refusal), _) => refusal.status(),
        (None, _) => StatusCode::OK,
    };
    let context = json!({
        "hold": view(hold),
        "path": hold.path(),
        "kind": hold.about.kind,
        "user": (hold.about.kind != Kind::Anonymous).then_some(&hold.about.user),
        "from": {"place": hold.about.place.name(), "device": hold.about.agent.name()},
        "seconds_left": hold.expires.since(now).as_secs(),
        "is_owner": access.is_owner,
        "is_second": !hold.passed.is_empty(),
        "problem": refusal.filter(|_| state == State::Pending).map(Refusal::shown),
    });
    Page::new(Some(&visit.app().look), visit.audience.languages.as_ref()).respond(status, "hold.html", context)
}

async fn cancel(visit: &Visit<'_>, hold: &Hold, is_not_me: bool) -> Result<Hold, Refusal> {
    let (id, app) = (hold.id.clone(), visit.site.app.clone());
    let cancelled = visit.node().ledger.write(move |tx| {
        let mut hold = tx.hold(&id)?.ok_or(Refusal::NotFound)?;
        match hold.cancel(if is_not_me { "not_me" } else { "cancelled by its owner" }, tx.now) {
            Ok(()) => tx.save_hold(&hold)?,
            Err(State::Cancelled) => return Ok(hold),
            Err(state) => return Err(Refusal::Ended(state)),
        }
        if is_not_me {
            desk::raise(tx, &app, &hold, "not_me", Severity::High, json!({}))?;
        }
        Ok(hold)
    });
    cancelled.await
}

type CodeCheck = fn(&Verifier, &mut Tx<'_>, &str, &str) -> Result<Attempted, Blocked>;

async fn check_code(visit: &Visit<'_>, hold: &Hold, input: &Input, check: CodeCheck) -> Result<Hold, Refusal> {
    let code = input.text("code").ok_or(Refusal::Malformed("the body needs a `code`"))?;
    attempt(visit, hold, move |verifier, tx, id| check(verifier, tx, id, &code)).await
}

/// Runs a check in the ledger, and lets a failure count towards the user's risk.
async fn attempt(
    visit: &Visit<'_>,
    hold: &Hold,
    check: impl FnOnce(&Verifier, &mut Tx<'_>, &str) -> Result<Attempted, Blocked> + Send + 'static,
) -> Result<Hold, Refusal> {
    let (node, verifier, id) = (visit.node(), visit.verifier(), hold.id.clone());
    let Attempted { hold, miss } = node.ledger.write(move |tx| check(&verifier, tx, &id)).await?;
    let Some((miss, left)) = miss else { return Ok(hold) };
    if miss.counts() && hold.about.kind != Kind::Anonymous {
        let note = |profile: &mut crate::risk::profile::Profile| {
            profile.note_failure(visit.app(), Failure::StepUp, Time::now())
        };
        if let Err(error) = node.history.update(Key::of(&hold.about.app, &hold.about.user), note).await {
            tracing::warn!(%error, "cannot add a failed step-up to its user's history");
        }
    }
    Err(Refusal::Missed(miss, left))
}
