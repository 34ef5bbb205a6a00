//! `/.stepgate/account`, where people manage their factors.
//!
//! A session alone changes nothing, since a password thief has one too. The page opens only while
//! a hold of its own is verified, with the same methods, counts and lockout as any other.

use std::sync::Arc;

use http::request::Parts;
use http::{Response, StatusCode};
use serde_json::{Value, json};

use super::access::{self, Access};
use super::holding::{self, Draft};
use super::own::Input;
use super::record::Scene;
use super::refusal::Refusal;
use super::visit::Visit;
use super::{Answer, provider};
use crate::domain::hold::{Hold, Kind, State, Subject};
use crate::gate::pages::{self, Page};
use crate::policy::App;
use crate::proxy::Body;
use crate::service::fraud;
use crate::service::verify::Miss;
use crate::service::verify::factors::{self, Factors};
use crate::service::verify::totp::Totp;
use crate::store::Tx;
use crate::store::ledger::holds::Message;
use crate::util::clock::Time;
use crate::util::crypto;

pub(super) const PATH: &str = "/.stepgate/account";
const COOKIE: &str = "stepgate_account";
const NEW_TOTP: &str = "new_totp";

/// The verified hold that lets this browser change its user's factors.
pub(super) async fn unlocked(visit: &mut Visit<'_>, head: &Parts) -> Result<Hold, Refusal> {
    let locked = || Refusal::Provider {
        status: 403,
        code: "account-locked",
        detail: "open the account page, and confirm who you are first",
    };
    let id = String::from_utf8_lossy(visit.cookies(COOKIE).next().ok_or_else(locked)?).into_owned();
    let Access { hold, caller, .. } = match access::load(visit, head, &id).await {
        Err(Refusal::NotFound) => return Err(locked()),
        access => access?,
    };
    // Someone who came from a held sign-in has no session yet.
    let is_present = hold.about.back.is_some() || caller.is_ok_and(|caller| caller.session == hold.about.session);
    Some(hold)
        .filter(|hold| hold.about.kind == Kind::Account && hold.state(Time::now()) == State::Verified && is_present)
        .ok_or_else(locked)
}

pub(super) async fn show(visit: &mut Visit<'_>, head: &Parts) -> Answer {
    match unlocked(visit, head).await {
        Ok(hold) => {
            let (app, user) = (hold.about.app.clone(), hold.about.user.clone());
            let factors = visit.node().ledger.read(move |tx| tx.factors(&app, &user)).await?.unwrap_or_default();
            let done = head
                .uri
                .query()
                .and_then(|query| query.strip_prefix("done="))
                .filter(|name| name.starts_with("change-"));
            Ok(page(visit, &hold, &factors, json!({"done": done}), None))
        }
        Err(Refusal::Provider { .. }) => {
            let now = Time::now();
            visit.device();
            let caller = visit.identify(&head.headers, now).await?;
            let about = Scene::new(visit, &head.headers, caller, now).subject(visit);
            lock(visit, about, None).await
        }
        Err(refusal) => Err(refusal),
    }
}

/// For someone who is held and wants to add a method first. Their hold waits meanwhile.
pub(super) async fn enrol(visit: &mut Visit<'_>, access: &Access) -> Answer {
    let hold = &access.hold;
    match hold.state(Time::now()) {
        _ if !access.is_owner || !hold.about.kind.allows_enrolment() => Err(Refusal::NotFound),
        State::Pending => lock(visit, hold.about.clone(), Some(hold.path())).await,
        state => Err(Refusal::Ended(state)),
    }
}

/// Sends the person to prove who they are.
async fn lock(visit: &mut Visit<'_>, about: Subject, back: Option<String>) -> Answer {
    let verifier = visit.verifier();
    let about =
        visit.node().ledger.read(move |tx| verifier.account_subject(tx, &about)).await?.ok_or(Refusal::NoFactor)?;
    let fingerprint = crypto::first(&crypto::hash_parts(&[b"account", back.as_deref().unwrap_or_default().as_bytes()]));
    let draft = Draft {
        about: Subject { back, ..about },
        fingerprint,
        message: Message::default(),
        is_review: false,
        note: None,
    };
    let hold = holding::make(visit, draft).await?;
    visit.set_cookie(COOKIE, &hold.id, hold.expires.since(Time::now()));
    Ok(holding::see_other(&hold.path()))
}

/// What a step of the page has done.
enum Done {
    /// The name of the text that says what changed.
    Changed(&'static str),
    NewCodes(Vec<String>),
    PasskeyOptions(Value),
    Nothing,
}

pub(super) async fn act(visit: &mut Visit<'_>, head: &Parts, step: &str) -> Answer {
    let input = Input::read(visit, head).await?;
    let id = match unlocked(visit, head).await {
        Err(Refusal::Provider { .. }) if input.is_form => return Ok(holding::see_other(PATH)),
        hold => hold?.id,
    };
    let (app, step, is_form) = (Arc::clone(&visit.site.app), step.to_owned(), input.is_form);
    let changed = visit.node().ledger.write(move |tx| {
        let mut hold =
            tx.hold(&id)?.filter(|hold| hold.state(tx.now) == State::Verified).ok_or(Refusal::Ended(State::Expired))?;
        let user = hold.about.user.clone();
        let mut factors = tx.factors(&app.name, &user)?.unwrap_or_default();
        let done = change(tx, &app, &mut hold, &mut factors, &step, &input).ok_or(Refusal::NotFound)?;
        if let Some(name) = done.as_ref().ok().and_then(Done::change) {
            tx.save_factors(&app.name, &user, &factors)?;
            fraud::factors_changed(tx, &app, &user, &user, name.trim_start_matches("change-"))?;
        }
        Ok::<_, Refusal>(tx.save_hold(&hold).map(|()| (hold, factors, done))?)
    });
    let (hold, factors, done) = changed.await?;
    if let Some(name) = done.as_ref().ok().and_then(Done::change) {
        factors::announce(visit.node().mailer.as_ref(), visit.app(), &hold.about.user, &factors, name);
    }
    Ok(match done {
        Ok(Done::PasskeyOptions(options)) => pages::json(StatusCode::OK, &options),
        Ok(Done::NewCodes(codes)) => page(visit, &hold, &factors, json!({"codes": codes}), None),
        Ok(Done::Changed(name)) => holding::see_other(&format!("{PATH}?done={name}")),
        Ok(Done::Nothing) if hold.state(Time::now()) == State::Verified => holding::see_other(PATH),
        Ok(Done::Nothing) => holding::see_other(hold.about.back.as_deref().unwrap_or("/")),
        Err(miss) if is_form => page(
            visit,
            &hold,
            &factors,
            json!({}),
            Some(&Refusal::Provider { status: 403, code: miss.code(), detail: "that did not work" }),
        ),
        Err(miss) => return Err(Refusal::Provider { status: 403, code: miss.code(), detail: "that did not work" }),
    })
}

impl Done {
    fn change(&self) -> Option<&'static str> {
        match self {
            Self::Changed(name) => Some(name),
            Self::NewCodes(_) => Some("change-recovery"),
            Self::PasskeyOptions(_) | Self::Nothing => None,
        }
    }
}

/// Nothing for a step that does not exist.
fn change(
    tx: &Tx<'_>,
    app: &App,
    hold: &mut Hold,
    factors: &mut Factors,
    step: &str,
    input: &Input,
) -> Option<Result<Done, Miss>> {
    Some(match step {
        "start-totp" => {
            hold.set_note(NEW_TOTP, &Totp::generate());
            Ok(Done::Nothing)
        }
        "add-totp" => {
            let mut totp: Totp = hold.note(NEW_TOTP)?;
            totp.spend(&input.text("code").unwrap_or_default(), tx.now).map(|()| {
                hold.notes.remove(NEW_TOTP);
                factors.totp = Some(totp);
                Done::Changed("change-totp-added")
            })
        }
        "remove-totp" => Ok(factors.totp.take().map_or(Done::Nothing, |_| Done::Changed("change-totp-removed"))),
        "add-passkey" => {
            let (passkeys, name) = (app.step_up.passkeys.as_ref()?, input.text("name").unwrap_or_default());
            match input.json("credential") {
                Some(made) => passkeys
                    .finish_enrolment(hold, factors, &name, made, tx.now)
                    .map(|()| Done::Changed("change-passkey-added")),
                None if input.is_form => Err(Miss::Passkey),
                None => passkeys.begin_enrolment(tx, hold, factors).map(Done::PasskeyOptions),
            }
        }
        "remove-passkey" => {
            let place = factors.passkeys.iter().position(|key| Some(key.id()) == input.text("id"));
            Ok(place
                .map(|place| factors.passkeys.remove(place))
                .map_or(Done::Nothing, |_| Done::Changed("change-passkey-removed")))
        }
        "new-codes" => Ok(Done::NewCodes(factors.new_recovery_codes(tx))),
        "close" => {
            hold.notes.remove(NEW_TOTP);
            hold.cancel("closed by its owner", tx.now).ok().map(|()| Ok(Done::Nothing))?
        }
        _ => return None,
    })
}

fn page(visit: &Visit<'_>, hold: &Hold, factors: &Factors, news: Value, refusal: Option<&Refusal>) -> Response<Body> {
    let app = visit.app();
    let mut page = Page::new(Some(&app.look), visit.audience.languages.as_ref());
    let new_totp = hold.note::<Totp>(NEW_TOTP).map(|totp| {
        let url = totp.url(&app.look.name, &hold.about.user);
        let picture = qrcode::QrCode::new(&url).map(|code| code.render::<qrcode::render::svg::Color<'_>>().build()).unwrap_or_default();
        json!({"secret": totp.base32(), "url": url, "picture": format!("data:image/svg+xml,{}", crate::util::http_client::segment(&picture))})
    });
    let passkeys = factors
        .passkeys
        .iter()
        .map(|key| json!({"id": key.id(), "name": key.name, "date": key.created.to_string().get(..10)}));
    let context = json!({
        "path": PATH,
        "user": hold.about.user,
        "email": factors.email,
        "has_totp": factors.totp.is_some(),
        "new_totp": new_totp,
        "has_passkeys": app.step_up.passkeys.as_ref().is_some_and(|it| it.origins.contains(&visit.site.origin.text)),
        "passkeys": passkeys.collect::<Vec<_>>(),
        "codes_left": factors.recovery.len(),
        "is_waiting": hold.about.back.is_some(),
        "is_unlocked": true,
        "news": news,
        "providers": provider::account_context(visit, factors, &mut page),
        "has_providers": !app.step_up.biometrics.is_empty(),
        "problem": refusal.map(Refusal::shown),
    });
    page.respond(refusal.map_or(StatusCode::OK, Refusal::status), "account.html", context)
}
