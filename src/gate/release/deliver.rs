//! Sends a hold's bytes to the app, at most once.
//!
//! The order is what makes that true. First connect, so that an app that is down costs nothing.
//! Then claim the hold in the ledger, durably. Only then write, and never write again.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::header::COOKIE;
use http::request::Parts;
use http::{HeaderMap, Request, Response};

use crate::domain::hold::{Hold, Kind, Permit, Sent};
use crate::domain::token::voucher::Vouchers;
use crate::gate::Answer;
use crate::gate::connection::AskedConnection;
use crate::gate::forward::{Destination, Trail};
use crate::gate::refusal::Refusal;
use crate::gate::stamp::{self, Stamp, Verified};
use crate::policy::App;
use crate::proxy::{Body, Delivery, ForwardError, Outgoing, ReadyConnection, wire};
use crate::service::identity::fields::FieldCredentials;
use crate::service::identity::{Basis, Unidentified, presented};
use crate::service::release::{Claim, Releaser};
use crate::service::select;
use crate::store::StoreError;
use crate::store::lease::Lease;
use crate::store::ledger::holds::Message;
use crate::util::clock::Time;

/// How long an early answer waits for the rest of its request to be written, so that the client
/// finds the hold `released`. No longer, since the app may read on only once its answer is taken.
const EARLY_ANSWER_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub(super) enum Requester<'a> {
    /// With its request's headers. The app gets its present credentials, and it gets the answer.
    Client(&'a HeaderMap, Vouchers<'a>),
    /// The app gets the held credentials, and the answer is kept.
    Gateway,
}

enum Written {
    Answered(Sent, Box<Response<Body>>, Delivery),
    /// The app may have acted, so the permit is gone.
    Unanswered(ForwardError),
    /// Not one byte left the gateway.
    Nothing(Permit, ForwardError),
}

/// `asked` is the client's own connection to the app, where the policy takes that for a credential.
pub(super) async fn send(
    to: Destination<'_>,
    hold: &Hold,
    requester: Requester<'_>,
    asked: Option<Box<AskedConnection>>,
) -> Answer {
    let lease = Lease::take()?;
    let app = to.app();
    let releaser = &to.services().releaser;
    let message = releaser.message(hold).await?;
    if hold.about.kind == Kind::SignIn {
        return hand_over_sign_in(to, hold, message).await;
    }
    let body = message.body.clone();
    let mut head = wire::decode_request(&message.head, body.len()).ok_or_else(damaged)?;
    let connection_user = match &asked {
        Some(asked) => asked.user()?,
        None => None,
    };
    let mut vouchers = Vouchers::default();
    if let Requester::Client(current, own) = requester {
        refresh_credentials(app, &mut head.headers, current);
        vouchers = own;
    }

    // The policy may have changed, so the held bytes are read again under the one in force.
    let mut candidates = select::patterns(app, &head)?;
    select::narrow(app, to.bounds(), &head, !body.is_empty(), &mut candidates);
    let selection =
        select::read(app, to.bounds(), &head, &body, &candidates, async || Ok(())).await?;
    let fields = &selection.in_fields;
    if hold.about.kind == Kind::Request && matches!(requester, Requester::Client(..)) {
        check_sender(
            to,
            hold,
            &mut head,
            fields,
            vouchers,
            connection_user.as_ref(),
        )
        .await?;
    } else {
        let identifier = to.identifier(vouchers);
        identifier.confirm(&hold.about.user, &fields.names).await?;
    }
    to.services()
        .consultant
        .before_release(app, &hold.id, &selection.matches)
        .await?;
    let body_sha256 = stamp::digest(&body).await?;

    let connection = connect(to, hold, &head, asked).await?;
    let (claim, permit) = releaser
        .claim(app, &hold.id, message, &selection.matches)
        .await?;
    if let Err(refusal) = stamp(to, &claim.hold, &mut head, body_sha256) {
        releaser.give_back(app, claim, permit).await?;
        return Err(refusal);
    }
    let request = Request::from_parts(head, Outgoing::Whole(body));
    let trail = Trail::of(app, &request, selection.purpose());
    let (sent, mut answer, delivery) = match write(permit, connection, request).await {
        Written::Answered(sent, answer, delivery) => (sent, *answer, delivery),
        Written::Unanswered(failure) => {
            to.count_error(&failure);
            return Err(Refusal::CutOff(failure.fault));
        }
        Written::Nothing(permit, failure) => {
            to.count_error(&failure);
            releaser.give_back(app, claim, permit).await?;
            return Err(failure.into());
        }
    };

    if let Some(trail) = trail {
        trail
            .follow(to, vouchers, connection_user, &mut answer)
            .await;
    }
    let status = answer.status().as_u16();
    let completion = Completion {
        releaser: releaser.clone(),
        claim,
        sent,
        delivery,
        status,
        _lease: lease,
    };
    match requester {
        Requester::Client(..) => {
            completion.record_soon(to).await;
            Ok(answer)
        }
        Requester::Gateway => {
            let kept = to.read_whole(answer).await.ok();
            completion.record(kept).await;
            Ok(Response::default())
        }
    }
}

/// Identifies the very request that the app is to get: the held one, with today's cookies. It has
/// to be the hold's user, on the session that made the hold.
async fn check_sender(
    to: Destination<'_>,
    hold: &Hold,
    head: &mut Parts,
    fields: &FieldCredentials,
    vouchers: Vouchers<'_>,
    connection_user: Option<&Arc<str>>,
) -> Result<(), Unidentified> {
    let about = &hold.about;
    let identifier = to
        .identifier(vouchers)
        .asking_again()
        .on_connection_of(connection_user);
    identifier.strip_anonymous(head, Some(fields), to.bounds());
    let request = presented::Request::new(head, fields);
    let caller = identifier
        .identify(request, about.device, Time::now(), to)
        .await?;
    if *caller.user != about.user {
        return Err(Unidentified::OtherUser);
    }
    // A token's session changes when it is stepped up.
    let keeps_session = matches!(caller.basis, Basis::SignIn | Basis::Whoami);
    if keeps_session && caller.session != about.session {
        return Err(Unidentified::Unknown);
    }
    Ok(())
}

/// A new connection; or the client's own, once the app has said again that it is the hold's user's.
async fn connect<'a>(
    to: Destination<'a>,
    hold: &Hold,
    head: &Parts,
    asked: Option<Box<AskedConnection>>,
) -> Result<ReadyConnection<'a>, Refusal> {
    let reserved = match asked {
        Some(asked) => asked.into_confirmed(to, head, &hold.about.user).await?,
        None => None,
    };
    let connection = match reserved {
        Some(reserved) => reserved.for_release(to.forward()),
        None => to.forward().connect().await,
    };
    connection
        .map_err(|fault| ForwardError {
            fault,
            was_written: false,
        })
        .inspect_err(|failure| to.count_error(failure))
        .map_err(Refusal::from)
}

/// The only write of held bytes. It uses up the permit, unless nothing was written.
async fn write(
    permit: Permit,
    connection: ReadyConnection<'_>,
    request: Request<Outgoing>,
) -> Written {
    match connection.send(request).await {
        (Ok(answer), delivery) => Written::Answered(permit.spend(), Box::new(answer), delivery),
        (Err(failure), _) if failure.was_written => Written::Unanswered(failure),
        (Err(failure), _) => Written::Nothing(permit, failure),
    }
}

/// A release that the app has answered, perhaps before it has read all of it.
struct Completion {
    releaser: Releaser,
    claim: Claim,
    sent: Sent,
    delivery: Delivery,
    status: u16,
    _lease: Lease,
}

impl Completion {
    /// The hold becomes `released` only if the whole request is written.
    async fn record(self, kept: Option<Message>) {
        let Self {
            releaser,
            claim,
            sent,
            delivery,
            status,
            _lease,
        } = self;
        if delivery.completes().await {
            releaser.complete(claim, sent, status, kept).await;
        } else {
            tracing::warn!(
                app = claim.hold.about.app,
                status,
                "the app answered a release without taking all of it"
            );
        }
    }

    /// As [`Self::record`], but goes on in the background if the app is slow to read.
    async fn record_soon(self, to: Destination<'_>) {
        if !matches!(self.delivery, Delivery::Pending(_)) {
            return self.record(None).await;
        }
        // Shutdown waits for whatever holds a peer.
        let peer = Rc::clone(to.peer);
        let recording = tokio::task::spawn_local(async move {
            let _peer = peer;
            self.record(None).await;
        });
        let _ = tokio::time::timeout(EARLY_ANSWER_WAIT, recording).await;
    }
}

/// The app gets the caller's present cookies, token and identity header, with the held everything else.
fn refresh_credentials(app: &App, held: &mut HeaderMap, current: &HeaderMap) {
    let token = app.identity.jwt.as_ref().map(|jwt| jwt.header());
    let names = token.into_iter().chain(app.identity.header.clone());
    for name in names.chain([COOKIE]) {
        match current.get(&name) {
            Some(value) => held.insert(name, value.clone()),
            None => held.remove(name),
        };
    }
}

fn stamp(
    to: Destination<'_>,
    hold: &Hold,
    head: &mut Parts,
    body_sha256: String,
) -> Result<(), Refusal> {
    let about = &hold.about;
    let verification = hold.verification();
    let verified = verification.as_ref().map(|verification| Verified {
        verification,
        provider_verification: hold
            .passed
            .iter()
            .rev()
            .find_map(|passed| passed.reference.as_deref()),
        token_id: &hold.id,
        policy: &about.policy,
        body_sha256,
    });
    let stamp = Stamp {
        user: Some(&about.user),
        score: about.score,
        decision: &about.decision,
        action: &about.action,
        verified,
    };
    stamp.apply(to, head, Time::now())
}

/// What a sign-in's hold keeps is the app's answer, so nothing goes to the app.
async fn hand_over_sign_in(
    to: Destination<'_>,
    hold: &Hold,
    Message { head, body }: Message,
) -> Answer {
    let answer = wire::decode_response(&head, Body::Whole(body)).ok_or_else(damaged)?;
    to.services()
        .releaser
        .complete_sign_in(to.app(), &hold.id, answer.status().as_u16())
        .await?;
    Ok(answer)
}

fn damaged() -> StoreError {
    StoreError::Damaged("a held message does not parse".to_owned())
}
