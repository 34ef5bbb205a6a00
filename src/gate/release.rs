//! Releases a hold.
//!
//! However a client asks, it comes to [`run`], which checks that it may. That, and the job that
//! releases [`unattended`] holds, end in [`deliver::send`]: the one place where held bytes are sent.

mod deliver;
pub(super) mod recognise;
pub(super) mod unattended;

use http::Response;
use http::header::SET_COOKIE;
use http::request::Parts;

use self::deliver::Requester;
use super::access::{self, Access};
use super::context::RequestContext;
use super::refusal::Refusal;
use super::{Answer, challenge};
use crate::domain::hold::{Hold, Kind, State};
use crate::proxy::{Body, response, wire};
use crate::service::identity::Caller;
use crate::store::ledger::holds::Message;
use crate::util::clock::Time;

/// A client's wish that a hold be released.
pub(super) struct Request {
    access: Access,
    /// The page that a browser goes on to, where the app's answer is only a fragment.
    back: Option<String>,
}

impl Request {
    /// For the very request that the hold is about.
    pub(super) fn of_owner(hold: Hold, caller: Caller) -> Self {
        Self {
            access: Access {
                hold,
                is_owner: true,
                caller: Ok(caller),
            },
            back: None,
        }
    }
}

pub(super) async fn run(cx: &mut RequestContext<'_>, head: &Parts, request: Request) -> Answer {
    let answer = release(cx, head, request.access).await?;
    match request.back {
        Some(back) if answer.status().is_success() => Ok(redirect_instead(&answer, &back)),
        _ => Ok(answer),
    }
}

async fn release(cx: &mut RequestContext<'_>, head: &Parts, access: Access) -> Answer {
    let Access {
        mut hold,
        is_owner,
        caller,
    } = access;
    if !is_owner || hold.about.kind == Kind::Account {
        return Err(Refusal::NotFound);
    }
    if let Ok(Caller {
        assurance: Some(token),
        ..
    }) = &caller
    {
        hold = cx
            .services()
            .step_ups
            .submit_access_token(cx.app(), hold, token)
            .await?;
    }
    let now = Time::now();
    match hold.state(now) {
        State::Verified => {}
        State::Released if hold.has_answer(now) => return collect(cx, &hold).await,
        State::Pending | State::InReview => return Ok(challenge::repeat(cx, &hold)),
        state => return Err(Refusal::Ended(state)),
    }
    let connection = cx.take_asked_connection();
    let requester = Requester::Client(&head.headers, cx.client.vouchers());
    match deliver::send(cx.destination(), &hold, requester, connection).await {
        Ok(answer) => {
            cx.grant_freshness(&hold);
            Ok(answer)
        }
        // An engine, or the recheck, has just asked for a review.
        Err(Refusal::Ended(State::InReview)) => {
            let access = access::load(cx, head, &hold.id).await?;
            Ok(challenge::repeat(cx, &access.hold))
        }
        Err(refusal) => Err(refusal),
    }
}

/// Hands over the answer that an unattended release has kept, once.
async fn collect(cx: &RequestContext<'_>, hold: &Hold) -> Answer {
    let Message { head, body } = cx.services().releaser.take_answer(&hold.id).await?;
    wire::decode_response(&head, Body::Whole(body))
        .ok_or(Refusal::Internal("a kept answer does not parse"))
}

/// htmx expected a fragment, which would make a poor page.
fn redirect_instead(answer: &Response<Body>, back: &str) -> Response<Body> {
    let next = answer
        .headers()
        .get("hx-redirect")
        .and_then(|next| next.to_str().ok());
    let mut redirect = response::see_other(next.unwrap_or(back));
    for line in answer.headers().get_all(SET_COOKIE) {
        redirect.headers_mut().append(SET_COOKIE, line.clone());
    }
    redirect
}
