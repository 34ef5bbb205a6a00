//! The steps that are posted to a hold, for the methods that are built in.

use http::StatusCode;
use http::request::Parts;
use serde_json::{Value, json};

use super::access::{self, Access};
use super::own::Input;
use super::refusal::Refusal;
use super::visit::Visit;
use super::{Answer, account, hold_page, holding, provider};
use crate::domain::hold::{Hold, Kind, State};
use crate::domain::risk::Failure;
use crate::domain::risk::profile::Profile;
use crate::gate::pages;
use crate::policy::signals::Severity;
use crate::providers::mail::Mail;
use crate::service::fraud;
use crate::service::verify::oidc::{Away, Flow};
use crate::service::verify::{Attempted, Blocked, Miss, Verifier};
use crate::store::Tx;
use crate::store::history::Key;
use crate::util::clock::Time;

pub(super) async fn take(visit: &mut Visit<'_>, head: &Parts, id: &str, step: &str) -> Answer {
    let access = access::load(visit, head, id).await?;
    let step_up = &visit.app().step_up;
    if step_up.biometrics.contains_key(step) {
        return provider::step(visit, head, access, step).await;
    }
    let (hold, input) = (&access.hold, Input::read(visit, head).await?);
    let done = match (step, input.text("code"), input.json("credential")) {
        ("cancel", ..) => cancel(visit, hold, input.flag("not_me")).await,
        ("continue", ..) => Ok(()),
        ("enrol", ..) => return account::enrol(visit, &access).await,
        ("totp", Some(code), _) => attempt(visit, hold, move |it, tx, id| it.check_totp(tx, id, &code)).await,
        ("email", Some(code), _) => attempt(visit, hold, move |it, tx, id| it.check_email(tx, id, &code)).await,
        ("recovery", Some(code), _) => attempt(visit, hold, move |it, tx, id| it.check_recovery(tx, id, &code)).await,
        ("invitation", Some(code), _) => {
            attempt(visit, hold, move |it, tx, id| it.check_invitation(tx, id, &code)).await
        }
        ("totp" | "recovery" | "invitation", None, _) => Err(Refusal::Malformed("the body needs a `code`")),
        ("password", ..) => attempt(visit, hold, Verifier::check_password).await,
        ("email", None, _) => send_code(visit, hold).await,
        ("passkey", _, Some(assertion)) => {
            attempt(visit, hold, move |it, tx, id| it.check_passkey(tx, id, assertion)).await
        }
        ("passkey", _, None) if input.is_form => with_hold(visit, hold, Verifier::challenge_passkey)
            .await
            .and(Err(Refusal::Malformed("a passkey needs JavaScript"))),
        ("passkey", _, None) => {
            return Ok(pages::json(StatusCode::OK, &with_hold(visit, hold, Verifier::challenge_passkey).await?));
        }
        _ if step_up.oidc.contains_key(step) => match leave_for_provider(visit, hold, step).await {
            Ok(url) if input.is_form => return Ok(holding::see_other(&url)),
            Ok(url) => return Ok(pages::json(StatusCode::OK, &json!({"url": url}))),
            Err(refusal) => Err(refusal),
        },
        _ => return Err(Refusal::NotFound),
    };
    hold_page::respond_to(visit, head, id, input.is_form.then_some(step), done).await
}

async fn with_hold<T: Send + 'static>(
    visit: &Visit<'_>,
    hold: &Hold,
    work: impl FnOnce(&Verifier, &mut Tx<'_>, &str) -> Result<T, Blocked> + Send + 'static,
) -> Result<T, Refusal> {
    let (verifier, id) = (visit.verifier(), hold.id.clone());
    Ok(visit.node().ledger.write(move |tx| work(&verifier, tx, &id)).await?)
}

/// Runs a check in the ledger, and lets a failure count towards the user's risk.
async fn attempt(
    visit: &Visit<'_>,
    hold: &Hold,
    check: impl FnOnce(&Verifier, &mut Tx<'_>, &str) -> Result<Attempted, Blocked> + Send + 'static,
) -> Result<(), Refusal> {
    let Some((miss, left)) = with_hold(visit, hold, check).await? else { return Ok(()) };
    if miss.counts() && hold.about.kind != Kind::Anonymous {
        let note = |profile: &mut Profile| profile.note_failure(visit.app(), Failure::StepUp, Time::now());
        if let Err(error) = visit.node().history.update(Key::of(&hold.about.app, &hold.about.user), note).await {
            tracing::warn!(%error, "cannot add a failed step-up to its user's history");
        }
    }
    Err(Refusal::Missed(miss, left))
}

async fn cancel(visit: &Visit<'_>, hold: &Hold, is_not_me: bool) -> Result<(), Refusal> {
    with_hold(visit, hold, move |verifier, tx, id| {
        let mut hold = tx.hold(id)?.ok_or(Blocked::Missing)?;
        match hold.cancel(if is_not_me { "not_me" } else { "cancelled by its owner" }, tx.now) {
            Ok(()) => tx.save_hold(&hold)?,
            Err(State::Cancelled) => return Ok(()),
            Err(state) => return Err(Blocked::State(state)),
        }
        // A stranger could otherwise raise events in anyone's name.
        if is_not_me && hold.about.kind != Kind::Anonymous {
            fraud::raise(tx, &verifier.app, &hold, "not_me", Severity::High, json!({}))?;
        }
        Ok(())
    })
    .await
}

/// A mail about a hold: what is being approved, and from where. `name` picks its texts.
pub(super) fn mail_about(visit: &Visit<'_>, hold: &Hold, to: String, name: &str, detail: String) -> Mail {
    let (app, about) = (visit.app(), &hold.about);
    let texts =
        app.look.texts(visit.audience.languages.as_ref().and_then(|list| list.to_str().ok()).unwrap_or_default());
    let from = [about.agent.name(), about.place.name(), about.address.map(|it| it.to_string()).unwrap_or_default()];
    let from: Vec<_> = from.into_iter().filter(|part| !part.is_empty()).collect();
    let values = [
        ("app", app.look.name.clone()),
        ("request", hold_page::description(hold, &texts)),
        ("from", from.join(", ")),
        ("detail", detail),
    ];
    let [subject, text] = ["subject", "text"].map(|part| texts.get(&format!("mail-{name}-{part}"), &values));
    Mail { app: app.name.clone(), to, subject, text }
}

async fn send_code(visit: &Visit<'_>, hold: &Hold) -> Result<(), Refusal> {
    let mailer = visit.node().mailer.as_ref().ok_or(Refusal::NotOffered)?;
    let issued = with_hold(visit, hold, Verifier::issue_email).await?;
    let Some(mail) = issued.to.map(|to| mail_about(visit, hold, to, "code", issued.code.clone())) else {
        return Ok(());
    };
    // Waiting for the mail server would show a stranger that the name has an address.
    if hold.about.kind == Kind::Anonymous {
        mailer.post(mail);
    } else if mailer.send(&mail).await.is_err() {
        with_hold(visit, hold, move |it, tx, id| Ok(it.withdraw_email(tx, id, &issued.code)?)).await?;
        return Err(away("mail-away", "the code could not be mailed; try again shortly, or use another method"));
    }
    Ok(())
}

fn away(code: &'static str, detail: &'static str) -> Refusal {
    Refusal::Provider { status: 503, code, detail }
}

fn provider_away(visit: &Visit<'_>, name: &str, Away(cause): Away) -> Refusal {
    visit.node().metrics.outside_calls.with([&visit.app().name, name, "error"]).inc();
    tracing::warn!(
        provider = name,
        "the identity provider is unavailable: {}",
        crate::util::text::printable(&cause, 300)
    );
    away("sso-away", "the identity provider is not answering; try again shortly, or use another method")
}

async fn leave_for_provider(visit: &Visit<'_>, hold: &Hold, name: &str) -> Result<String, Refusal> {
    let oidc = visit.app().step_up.oidc.get(name).filter(|_| hold.offers(name)).ok_or(Refusal::NotOffered)?;
    let (flow, url) =
        oidc.begin(name, hold, &visit.site.origin.text).await.map_err(|cause| provider_away(visit, name, cause))?;
    with_hold(visit, hold, move |it, tx, id| it.keep_flow(tx, id, &flow)).await.map(|()| url)
}

/// The provider sends the browser back here. That navigation is cross-site and may lack the app's
/// cookies, so it ends on our own page, from which the release then starts.
pub(super) async fn back_from_provider(visit: &mut Visit<'_>, head: &Parts) -> Answer {
    let query: serde_json::Map<_, _> = url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes())
        .take(16)
        .map(|(name, value)| (name.into_owned(), value.into()))
        .collect();
    let text = |name| query.get(name).and_then(Value::as_str);
    let state = text("state").unwrap_or_default();
    let Access { hold, .. } = access::load(visit, head, state.split('.').next().unwrap_or_default()).await?;
    let Some(flow) = Flow::of(&hold, state) else { return Ok(holding::see_other(&hold.path())) };
    let oidc = visit.app().step_up.oidc.get(&flow.provider).ok_or(Refusal::NotOffered)?;
    // RFC 9207: a code from another issuer must not be sent to this one.
    let claims = match text("code").filter(|_| text("iss").is_none_or(|issuer| issuer == oidc.issuer)) {
        Some(code) => oidc.redeem(&flow, code, &visit.node().key_sets).await,
        None if text("error") == Some("unmet_authentication_requirements") => Ok(Err(Miss::TooWeak)),
        None => Ok(Err(Miss::Declined)),
    };
    let name = flow.provider.clone();
    let done = match claims {
        Ok(claims) => attempt(visit, &hold, move |it, tx, id| it.check_id_token(tx, id, &flow, claims)).await,
        Err(cause) => Err(provider_away(visit, &name, cause)),
    };
    match done {
        Ok(()) => Ok(holding::see_other(&format!("{}#continue", hold.path()))),
        refused => hold_page::respond_to(visit, head, &hold.id, Some(&name), refused).await,
    }
}
