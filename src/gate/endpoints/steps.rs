//! `POST /.stepgate/holds/{id}/{step}`, and the way back from an identity provider.

use std::collections::HashMap;

use http::request::Parts;
use http::{Response, StatusCode};
use serde_json::json;

use super::hold::after_step;
use super::input::Input;
use super::{account, biometric};
use crate::domain::factors::oidc::Flow;
use crate::domain::hold::Hold;
use crate::gate::context::RequestContext;
use crate::gate::refusal::Refusal;
use crate::gate::{Answer, access};
use crate::policy::methods::AuthMethod;
use crate::proxy::Body;
use crate::proxy::response::{self, see_other};
use crate::service::hold::Cancellation;
use crate::service::step_up::Callback;
use crate::service::verify::Submission;

const MAX_CALLBACK_PARAMETERS: usize = 16;

/// What a step leads to.
enum Next {
    ShowHold,
    Respond(Response<Body>),
}

pub(super) async fn take(
    cx: &mut RequestContext<'_>,
    head: &Parts,
    id: &str,
    step: &str,
) -> Answer {
    let access = access::load(cx, head, id).await?;
    let step_up = &cx.app().step_up;
    if step_up.biometrics.contains_key(step) {
        return biometric::step(cx, head, access.hold, step).await;
    }
    let input = Input::read(cx, head).await?;
    let result = match step {
        "continue" => Ok(Next::ShowHold),
        "cancel" => cancel(cx, &access.hold, &input).await,
        "enrol" => return account::enrol(cx, &access).await,
        name => match AuthMethod::named(name) {
            AuthMethod::Token => return Err(Refusal::NotFound),
            AuthMethod::Provider(name) if !step_up.oidc.contains_key(&name) => {
                return Err(Refusal::NotFound);
            }
            method => use_method(cx, &access.hold, method, &input).await,
        },
    };
    let result = match result {
        Ok(Next::Respond(response)) => return Ok(response),
        Ok(Next::ShowHold) => Ok(()),
        Err(refusal) => Err(refusal),
    };
    after_step(cx, head, id, input.is_form.then_some(step), result).await
}

async fn cancel(cx: &RequestContext<'_>, hold: &Hold, input: &Input) -> Result<Next, Refusal> {
    let why = if input.flag("not_me") {
        Cancellation::NotMe
    } else {
        Cancellation::Ordinary
    };
    cx.services().holds.cancel(cx.app(), &hold.id, why).await?;
    Ok(Next::ShowHold)
}

/// Starts a method, or submits what the person gave for it.
async fn use_method(
    cx: &RequestContext<'_>,
    hold: &Hold,
    method: AuthMethod,
    input: &Input,
) -> Result<Next, Refusal> {
    let app = cx.app();
    let step_ups = &cx.services().step_ups;
    let code = || {
        input
            .text("code")
            .ok_or(Refusal::Malformed("the body needs a `code`"))
    };
    let submission = match method {
        AuthMethod::Totp => Submission::Totp(code()?),
        AuthMethod::Recovery => Submission::Recovery(code()?),
        AuthMethod::Invitation => Submission::Invitation(code()?),
        AuthMethod::Password => Submission::Password,
        AuthMethod::Email => match input.text("code") {
            Some(code) => Submission::Email(code),
            None => {
                step_ups.mail_code(app, hold, &cx.texts()).await?;
                return Ok(Next::ShowHold);
            }
        },
        AuthMethod::Passkey => match input.json("credential") {
            Some(assertion) => Submission::Passkey(assertion),
            None => {
                let options = step_ups.challenge_passkey(app, hold).await?;
                if input.is_form {
                    return Err(Refusal::Malformed("a passkey needs JavaScript"));
                }
                return Ok(Next::Respond(response::json(StatusCode::OK, &options)));
            }
        },
        AuthMethod::Provider(name) => {
            let url = step_ups
                .begin_oidc(app, hold, &name, &cx.site.origin.url)
                .await?;
            let response = if input.is_form {
                see_other(&url)
            } else {
                response::json(StatusCode::OK, &json!({"url": url}))
            };
            return Ok(Next::Respond(response));
        }
        // It comes with the request itself, and is no step.
        AuthMethod::Token => return Err(Refusal::NotFound),
    };
    step_ups.submit(app, hold, submission).await?;
    Ok(Next::ShowHold)
}

/// The provider sends the browser back here. That navigation is cross-site and may lack the app's
/// cookies, so it ends on our own page, from which the release then starts.
pub(super) async fn oidc_callback(cx: &mut RequestContext<'_>, head: &Parts) -> Answer {
    let query = head.uri.query().unwrap_or_default();
    let query: HashMap<_, _> = url::form_urlencoded::parse(query.as_bytes())
        .take(MAX_CALLBACK_PARAMETERS)
        .collect();
    let text = |name: &str| query.get(name).map(|value| &**value);
    let state = text("state").unwrap_or_default();
    let id = state.split('.').next().unwrap_or_default();
    let hold = access::load(cx, head, id).await?.hold;
    let Some(flow) = Flow::of(&hold, state) else {
        return Ok(see_other(&hold.path()));
    };

    let provider = flow.provider.clone();
    let callback = Callback {
        code: text("code"),
        issuer: text("iss"),
        error: text("error"),
    };
    match cx
        .services()
        .step_ups
        .finish_oidc(cx.app(), &hold, flow, callback)
        .await
    {
        Ok(()) => Ok(see_other(&format!("{}#continue", hold.path()))),
        Err(error) => after_step(cx, head, &hold.id, Some(&provider), Err(error.into())).await,
    }
}
