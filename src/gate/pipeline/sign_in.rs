//! Requests to the app's sign-in and sign-out routes.

use http::request::Parts;

use super::hold::{self, RequestLine};
use crate::domain::risk::shadow;
use crate::gate::context::RequestContext;
use crate::gate::context::hang_up::OnHangUp;
use crate::gate::forward::{self, MaySignIn};
use crate::gate::refusal::Refusal;
use crate::gate::{Answer, challenge};
use crate::policy::identity::Login;
use crate::service::identity::Caller;
use crate::service::select::{self, Selection};
use crate::service::sign_in::{Accepted, SignIn};
use crate::store::StoreError;
use crate::util::clock::Time;
use crate::util::crypto;

/// For a request that reached only those patterns, or whose guards turned out not to apply.
pub(super) async fn handle(
    cx: &mut RequestContext<'_>,
    head: Parts,
    selection: Selection<'_>,
) -> Answer {
    if selection.is_sign_out {
        sign_out(cx, &head).await?;
    }
    match (cx.app().identity.login(), selection.sign_in) {
        (
            Some(login),
            Some(select::SignIn {
                name: Some(name),
                is_certain,
            }),
        ) if !name.is_empty() => attempt(cx, head, login, &name, is_certain).await,
        (_, Some(_)) => Ok(forward::guarded(cx, head, MaySignIn::Yes).await?),
        (_, None) => {
            if !selection.is_sign_out {
                cx.hang_up.set(OnHangUp::Cancel);
            }
            forward::unguarded(cx, head).await
        }
    }
}

/// The session is forgotten before the app hears of it, so that nothing slips in between.
pub(super) async fn sign_out(cx: &RequestContext<'_>, head: &Parts) -> Result<(), StoreError> {
    let Some(name) = cx.app().identity.cookie() else {
        return Ok(());
    };
    let identifier = cx.identifier();
    for cookie in name.lookalikes(&head.headers).take(4) {
        identifier.sign_out(identifier.cookie_hash(&cookie)).await?;
    }
    Ok(())
}

async fn attempt<'a>(
    cx: &mut RequestContext<'a>,
    mut head: Parts,
    login: &'a Login,
    name: &str,
    is_certain: bool,
) -> Answer {
    cx.device();
    let sign_in = match begin(cx, &mut head, login, name, is_certain).await {
        Ok(sign_in) => sign_in,
        Err(refusal) if shadow::enforces_identity(cx.app()) => return Err(refusal),
        Err(_) => return Ok(forward::guarded(cx, head, MaySignIn::Yes).await?),
    };
    let line = RequestLine::of(cx, &head);
    let client = challenge::Client::of(&head);

    let answer = match forward::guarded(cx, head, MaySignIn::Yes).await {
        Ok(answer) => answer,
        Err(failure) => {
            if !failure.was_written {
                warn_if_unrecorded(sign_in.abandon().await);
            }
            return Err(failure.into());
        }
    };
    let Some(cookie) = sign_in.accepted_cookie(answer.status(), answer.headers()) else {
        warn_if_unrecorded(sign_in.fail().await);
        return Ok(answer);
    };
    match sign_in
        .accept(cookie, |decision| super::count(cx, decision))
        .await?
    {
        Accepted::Forward => Ok(answer),
        Accepted::Hold(decision) => {
            let hold = hold::sign_in(cx, line, answer, &sign_in.facts, &decision, cookie).await?;
            Ok(challenge::respond(cx, hold, client))
        }
    }
}

async fn begin<'a>(
    cx: &mut RequestContext<'a>,
    head: &mut Parts,
    login: &'a Login,
    name: &str,
    is_certain: bool,
) -> Result<SignIn<'a>, Refusal> {
    let app = cx.app();
    let identifier = cx.identifier();
    let user = identifier.resolve(name).await?;
    let user = user.ok_or(Refusal::Malformed(
        "the user name is blank, too long, or has control characters",
    ))?;
    identifier
        .confirm(&user, &identifier.basic_names(&head.headers)?)
        .await?;
    if !is_certain && shadow::enforces_sign_in(app) {
        return Err(Refusal::Malformed(
            "sign in at the sign-in form's own address",
        ));
    }
    let session = u64::from_be_bytes(crypto::random());
    let facts = cx.facts(&head.headers, Caller::named(&user, session), Time::now());
    Ok(cx
        .services()
        .sign_ins
        .begin(app, login, facts, &mut head.headers, is_certain)
        .await?)
}

fn warn_if_unrecorded(result: Result<(), StoreError>) {
    if let Err(error) = result {
        tracing::warn!(%error, "cannot record a failed sign-in");
    }
}
