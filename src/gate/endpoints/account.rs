//! `/.stepgate/account`, which opens only while a hold of its own is verified.

use http::StatusCode;
use http::request::Parts;
use serde_json::json;

use super::input::Input;
use crate::domain::hold::{Hold, Kind, State, Subject};
use crate::gate::Answer;
use crate::gate::access::{self, Access};
use crate::gate::context::RequestContext;
use crate::gate::pages::account::{page, path};
use crate::gate::refusal::Refusal;
use crate::proxy::response::{self, see_other};
use crate::service::account::{Action, Done, Outcome};
use crate::util::clock::Time;

const COOKIE: &str = "stepgate_account";
pub(super) const LOCKED: Refusal = Refusal::Provider {
    status: 403,
    code: "account-locked",
    detail: "open the account page, and confirm who you are first",
};

/// The verified hold that lets this browser change its user's factors, if there is one.
pub(super) async fn unlocking_hold(
    cx: &mut RequestContext<'_>,
    head: &Parts,
) -> Result<Option<Hold>, Refusal> {
    let Some(id) = cx
        .client
        .cookies(COOKIE)
        .next()
        .map(|id| String::from_utf8_lossy(id).into_owned())
    else {
        return Ok(None);
    };
    let Access { hold, caller, .. } = match access::load(cx, head, &id).await {
        Err(Refusal::NotFound) => return Ok(None),
        access => access?,
    };
    // Someone who came from a held sign-in has no session yet.
    let is_present = hold.about.back.is_some()
        || caller.is_ok_and(|caller| caller.session == hold.about.session);
    let is_unlocked = is_present
        && hold.about.kind == Kind::Account
        && hold.state(Time::now()) == State::Verified;
    Ok(is_unlocked.then_some(hold))
}

pub(super) async fn show(cx: &mut RequestContext<'_>, head: &Parts) -> Answer {
    let Some(hold) = unlocking_hold(cx, head).await? else {
        let now = Time::now();
        cx.device();
        let caller = cx.identify(head, now).await?;
        let about = cx.facts(&head.headers, caller, now).subject(cx.site);
        return challenge(cx, about, None).await;
    };
    let factors = cx
        .services()
        .accounts
        .factors(&hold.about.app, &hold.about.user)
        .await?;
    let done = head
        .uri
        .query()
        .and_then(|query| query.strip_prefix("done="));
    let done = done.filter(|name| name.starts_with("change-"));
    Ok(page(cx, &hold, &factors, json!({"done": done}), None))
}

/// For someone who is held and wants to add a method first. Their hold waits meanwhile.
pub(super) async fn enrol(cx: &mut RequestContext<'_>, access: &Access) -> Answer {
    let hold = &access.hold;
    if !access.is_owner || !hold.about.kind.allows_enrolment() {
        return Err(Refusal::NotFound);
    }
    match hold.state(Time::now()) {
        State::Pending => challenge(cx, hold.about.clone(), Some(hold.path())).await,
        state => Err(Refusal::Ended(state)),
    }
}

/// Sends the person to prove who they are.
async fn challenge(cx: &mut RequestContext<'_>, about: Subject, back: Option<String>) -> Answer {
    let draft = cx.services().accounts.draft(cx.app(), about, back).await?;
    let hold = cx.create_hold(draft).await?;
    cx.client
        .set_cookie(COOKIE, &hold.id, hold.expires.since(Time::now()));
    Ok(see_other(&hold.path()))
}

pub(super) async fn act(cx: &mut RequestContext<'_>, head: &Parts, step: &str) -> Answer {
    let input = Input::read(cx, head).await?;
    let Some(hold) = unlocking_hold(cx, head).await? else {
        return if input.is_form {
            Ok(see_other(&path(cx)))
        } else {
            Err(LOCKED)
        };
    };
    let action = action(step, &input).ok_or(Refusal::NotFound)?;
    let Outcome {
        hold,
        factors,
        done,
    } = cx
        .services()
        .accounts
        .act(cx.app(), hold.id, action)
        .await?;
    match done {
        Done::PasskeyOptions(options) => Ok(response::json(StatusCode::OK, &options)),
        Done::NewCodes(codes) => Ok(page(cx, &hold, &factors, json!({"codes": codes}), None)),
        Done::Changed(name) => Ok(see_other(&format!("{}?done={name}", path(cx)))),
        Done::Nothing if hold.state(Time::now()) == State::Verified => Ok(see_other(&path(cx))),
        Done::Nothing => {
            let home = format!("{}/", cx.site.origin.path);
            Ok(see_other(hold.about.back.as_deref().unwrap_or(&home)))
        }
        Done::Refused(miss) => {
            let refusal = Refusal::Provider {
                status: 403,
                code: miss.code(),
                detail: "that did not work",
            };
            if input.is_form {
                Ok(page(cx, &hold, &factors, json!({}), Some(&refusal)))
            } else {
                Err(refusal)
            }
        }
    }
}

fn action(step: &str, input: &Input) -> Option<Action> {
    Some(match step {
        "start-totp" => Action::StartTotp,
        "add-totp" => Action::AddTotp {
            code: input.text("code").unwrap_or_default(),
        },
        "remove-totp" => Action::RemoveTotp,
        "add-passkey" => match input.json("credential") {
            None if !input.is_form => Action::StartPasskey,
            credential => Action::AddPasskey {
                name: input.text("name").unwrap_or_default(),
                credential,
            },
        },
        "remove-passkey" => Action::RemovePasskey {
            id: input.text("id"),
        },
        "new-codes" => Action::NewCodes,
        "close" => Action::Close,
        _ => return None,
    })
}
