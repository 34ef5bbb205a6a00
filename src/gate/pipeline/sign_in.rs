//! Requests to the app's sign-in and sign-out routes.

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, SET_COOKIE};
use http::request::Parts;
use http::{Method, Response};

use super::hold::{self, RequestLine};
use crate::domain::risk::shadow;
use crate::domain::token::voucher::Vouchers;
use crate::gate::context::RequestContext;
use crate::gate::context::hang_up::OnHangUp;
use crate::gate::refusal::Refusal;
use crate::gate::{Answer, challenge, forward};
use crate::inspect::router::Match;
use crate::policy::identity::Login;
use crate::policy::{App, Target};
use crate::proxy::Body;
use crate::service::identity::follow::{Issued, Purpose};
use crate::service::identity::presented::Request;
use crate::service::identity::{Caller, Unidentified};
use crate::service::select::{self, Selection};
use crate::service::sign_in::{self, Accepted, Attempt, Judgement, SignIn, Step};
use crate::store::StoreError;
use crate::util::clock::Time;
use crate::util::crypto;
use crate::util::limits::warn_throttled;

const UNCLEAR: Refusal = Refusal::Provider {
    status: 502,
    code: "sign-in-unclear",
    detail: "the app did not confirm this sign-in; open the sign-in page, and check the name and password",
};

/// For a request that reached only those patterns, or whose guards turned out not to apply.
pub(super) async fn handle(
    cx: &mut RequestContext<'_>,
    head: Parts,
    selection: Selection<'_>,
) -> Answer {
    if selection.is_sign_out {
        cx.identifier().sign_out(&head).await?;
    }
    match (cx.app().identity.login(), &selection.sign_in) {
        (Some(login), Some(request)) => attempt(cx, head, login, request, &selection).await,
        _ if selection.is_sign_out => Ok(forward::guarded(cx, head, Purpose::SignOut).await?),
        _ => {
            cx.hang_up.set(OnHangUp::Cancel);
            forward::unguarded(cx, head).await
        }
    }
}

/// Whether the request is for the form of a sign-in that has an address to itself.
pub(super) fn is_form_page(app: &App, head: &Parts, candidates: &[Match<Target>]) -> bool {
    let serves_more = || {
        let last = head.uri.path().rsplit('/').find(|word| !word.is_empty());
        last.is_none_or(|word| word.starts_with("index."))
    };
    let is_own_address = |login: &Login| {
        let selector = &login.selector;
        selector.condition.is_none()
            && selector
                .patterns
                .iter()
                .any(|it| it.is_exactly(head.uri.path()))
    };
    head.method == Method::GET
        && candidates
            .iter()
            .any(|found| found.target == Target::SignIn)
        && app.identity.login().is_some_and(is_own_address)
        && !serves_more()
}

pub(super) async fn form_page(
    cx: &mut RequestContext<'_>,
    mut head: Parts,
    login: &Login,
) -> Answer {
    let changes = cx.identifier().strip_stale(login, &mut head);
    let mut answer = forward::unguarded(cx, head).await?;
    cx.destination()
        .change_cookies(answer.headers_mut(), changes);
    Ok(answer)
}

async fn attempt<'a>(
    cx: &mut RequestContext<'a>,
    mut head: Parts,
    login: &'a Login,
    request: &select::SignIn,
    selection: &Selection<'_>,
) -> Answer {
    let app = cx.app();
    let vouchers = cx.client.vouchers().0.to_vec();
    let identifier = cx.destination().identifier(Vouchers(&vouchers));
    if shadow::enforces_identity(app) {
        cx.avoid_unchecked_connection();
    }
    let begun = async {
        let Some((step, user)) = step_and_user(cx, &head, login, request, selection).await? else {
            return Ok(None);
        };
        check_connection(cx, &head, &user).await?;
        let attempt = Attempt {
            app,
            login,
            identifier,
            fields: &selection.in_fields,
            step,
            is_certain: request.is_certain,
        };
        let sign_ins = &cx.services().sign_ins;
        begin(cx, &mut head, attempt, &user, sign_ins)
            .await
            .map(Some)
    };
    let mut sign_in = match begun.await {
        Ok(Some(sign_in)) => sign_in,
        Ok(None) => return Ok(forward::guarded(cx, head, Purpose::Ordinary).await?),
        Err(refusal) if shadow::enforces_identity(app) => return Err(refusal),
        Err(_) => return Ok(forward::guarded(cx, head, Purpose::MaySignIn).await?),
    };
    // An app that does not find the name may fall back on a cookie that nobody has listed.
    if !request.is_name_plain && head.method == Method::POST && shadow::enforces_identity(app) {
        identifier.remove_unlisted_cookies(&mut head.headers);
    }
    let line = RequestLine::of(cx, &head);
    let client = challenge::Client::of(&head);
    let path = head.uri.path().to_owned();
    if login.reads_answer() || shadow::enforces_sign_in(app) {
        head.headers.remove(ACCEPT_ENCODING);
    }

    let to = cx.destination();
    let mut answer = match forward::unfollowed(cx, head).await {
        Ok(answer) => answer,
        Err(failure) => {
            if !failure.was_written {
                warn_if_unrecorded(sign_in.abandon().await);
            }
            return Err(failure.into());
        }
    };
    if login.reads_answer() {
        answer = to.buffer(answer).await?;
    }
    let issued = identifier.issued(answer.headers());
    let (user, cookies) = match sign_in.judge(&view(&answer, &path), &issued, to).await {
        Ok(Judgement::Accepted(user, cookies)) => (user, cookies),
        Ok(Judgement::Unclear) if shadow::enforces_sign_in(app) => {
            let answer = to.buffer(answer).await?;
            return disarm(cx, &sign_in, answer, &issued, &path).await;
        }
        Err(error) if shadow::enforces_sign_in(app) => return Err(error.into()),
        judgement => {
            let may_be_signed_in = match judgement {
                Ok(Judgement::Refused) => false,
                _ => {
                    let seen = view(&answer, &path);
                    let has_listed = issued.iter().any(Issued::sets_listed);
                    !request.is_certain || has_listed || !seen.looks_like_failure()
                }
            };
            warn_if_unrecorded(sign_in.abandon().await);
            warn_if_unrecorded(sign_in.fail(&issued).await);
            let changes = sign_in.cookies_after_failure(&issued, may_be_signed_in);
            to.change_cookies(answer.headers_mut(), changes);
            return Ok(answer);
        }
    };
    sign_in.settle_user(user).await?;
    to.change_cookies(answer.headers_mut(), sign_in.cookies_after_success());
    match sign_in
        .accept(&cookies, |decision| super::count(cx, decision))
        .await?
    {
        Accepted::Forward => Ok(answer),
        Accepted::Hold(decision) => {
            let hold = hold::sign_in(cx, line, answer, &sign_in.facts, &decision, cookies).await?;
            Ok(challenge::respond(cx, hold, client))
        }
    }
}

/// Nothing if the request is no attempt to sign in. A callback's user is empty.
async fn step_and_user(
    cx: &RequestContext<'_>,
    head: &Parts,
    login: &Login,
    request: &select::SignIn,
    selection: &Selection<'_>,
) -> Result<Option<(Step, String)>, Refusal> {
    let identifier = cx.identifier();
    let callback = Some((Step::Callback, String::new()));
    if request.is_callback {
        return Ok(callback);
    }
    let Some(name) = &request.name else {
        if !login.is_name_first || !request.has_password {
            if request.has_password && request.is_certain && head.method == Method::POST {
                warn_throttled!(
                    app = cx.app().name,
                    "a sign-in has no name under `user_field`"
                );
            }
            return Ok(None);
        }
        let presented = Request::new(head, &selection.in_fields);
        let sign_ins = &cx.services().sign_ins;
        return match sign_ins.name_given(cx.app(), identifier, presented).await? {
            Some(user) => Ok(Some((Step::Password, user))),
            None if cx.app().identity.whoami.is_some() => Ok(callback),
            None => Err(Refusal::Malformed(
                "this sign-in has no user name; open the sign-in page again",
            )),
        };
    };
    let user = identifier.resolve(name).await?.ok_or(Refusal::Malformed(
        "the user name is blank, too long, or has control characters",
    ))?;
    if !login.is_name_first {
        return Ok(Some((Step::Password, user)));
    }
    // Anybody can give a name, and each is kept.
    cx.limit_rate(head)?;
    let step = if request.has_password {
        Step::Password
    } else {
        Step::Name
    };
    Ok(Some((step, user)))
}

/// An app may take the user of a connection in place of the password, so it has to be the same.
async fn check_connection(
    cx: &mut RequestContext<'_>,
    head: &Parts,
    user: &str,
) -> Result<(), Unidentified> {
    match cx.connection_user(head).await? {
        Some(own) if !user.is_empty() && *own != *user => Err(Unidentified::OtherUser),
        _ => Ok(()),
    }
}

async fn begin<'s>(
    cx: &mut RequestContext<'_>,
    head: &mut Parts,
    attempt: Attempt<'s>,
    user: &str,
    sign_ins: &'s sign_in::SignIns,
) -> Result<SignIn<'s>, Refusal> {
    cx.device();
    if !attempt.is_certain && shadow::enforces_sign_in(cx.app()) {
        return Err(Refusal::Malformed(
            "sign in at the sign-in form's own address",
        ));
    }
    let session = u64::from_be_bytes(crypto::random());
    let facts = cx.facts(&head.headers, Caller::named(user, session), Time::now());
    Ok(sign_ins
        .begin(attempt, facts, head, cx.destination())
        .await?)
}

/// For an answer that may have signed someone in, under `step_up`. The client gets no session from it.
async fn disarm(
    cx: &RequestContext<'_>,
    sign_in: &SignIn<'_>,
    mut answer: Response<Body>,
    issued: &[Issued],
    path: &str,
) -> Answer {
    let seen = view(&answer, path);
    let can_pass = sign_in.can_disarm(&seen, issued);
    if can_pass && !sign_in.hints_at_success(&seen, issued) {
        warn_if_unrecorded(sign_in.abandon().await);
    }
    warn_if_unrecorded(sign_in.fail(&[]).await);
    warn_throttled!(
        app = cx.app().name,
        status = seen.status.as_u16(),
        "the answer to a sign-in fits neither `success` nor `failure`, so its cookies were dropped"
    );
    if !can_pass {
        return Err(UNCLEAR);
    }
    answer.headers_mut().remove(SET_COOKIE);
    let changes = sign_in.cookies_after_failure(&[], false);
    cx.destination()
        .change_cookies(answer.headers_mut(), changes);
    Ok(answer)
}

fn view<'a>(answer: &'a Response<Body>, request_path: &'a str) -> sign_in::Answer<'a> {
    sign_in::Answer {
        status: answer.status(),
        headers: answer.headers(),
        body: match answer.body() {
            Body::Whole(bytes) => bytes.clone(),
            _ => Bytes::new(),
        },
        request_path,
    }
}

fn warn_if_unrecorded(result: Result<(), StoreError>) {
    if let Err(error) = result {
        tracing::warn!(%error, "cannot record a failed sign-in");
    }
}
