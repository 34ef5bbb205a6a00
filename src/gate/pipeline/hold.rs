//! Holds a request, or the app's answer to a sign-in.

use std::time::Duration;

use http::header::{CONTENT_TYPE, COOKIE, ORIGIN};
use http::request::Parts;
use http::{HeaderValue, Response};
use tokio::time::Instant;

use super::Scored;
use crate::domain::hold::{Hold, Kind, Notes, Subject};
use crate::domain::risk::{Decision, Outcome, RouteMatch};
use crate::gate::context::RequestContext;
use crate::gate::context::hang_up::OnHangUp;
use crate::gate::refusal::Refusal;
use crate::gate::{access, challenge};
use crate::policy::methods::AuthMethod;
use crate::proxy::{Body, wire};
use crate::service::decide::RequestFacts;
use crate::service::hold::Draft;
use crate::store::ledger::holds::Message;
use crate::store::ledger::sessions::SignInCookies;
use crate::util::clock::Time;
use crate::util::{crypto, offload};

/// A waiting request looks at its hold this often even if no change is announced.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

pub(super) enum Held {
    /// The client is to be told of the hold.
    Challenge(Hold),
    /// The client knows nothing of the gateway, so its connection waits for an approval from another device.
    Waiting(Hold),
    /// The request was sent again with a stepped-up access token, which has passed its earlier hold.
    Answered(Hold),
}

/// Where a request was going.
pub(super) struct RequestLine {
    method: String,
    target: String,
    /// The htmx page that sent it.
    back: Option<String>,
}

impl RequestLine {
    pub(super) fn of(cx: &RequestContext<'_>, head: &Parts) -> Self {
        let page = head
            .headers
            .get("hx-current-url")
            .and_then(|url| url.to_str().ok());
        let is_own = |url: &&str| {
            url.strip_prefix(&cx.site.origin.text)
                .is_some_and(|path| path.starts_with('/'))
        };
        Self {
            method: head.method.to_string(),
            target: head.uri.to_string(),
            back: page.filter(is_own).map(str::to_owned),
        }
    }
}

pub(super) async fn request(
    cx: &mut RequestContext<'_>,
    request: &Scored<'_>,
) -> Result<Held, Refusal> {
    let app = cx.app();
    let services = cx.services();
    let about = describe(cx, request).await?;
    let fingerprint = fingerprint(cx, &about, request).await?;
    if let Some(token) = &request.facts.caller.assurance
        && let Some(hold) = services
            .step_ups
            .answer_challenge(app, &about, fingerprint, token)
            .await?
    {
        return Ok(Held::Answered(hold));
    }

    let mut head = request.head.clone();
    cx.destination().add_forwarded(&mut head.headers);
    // A release brings its own cookies, unless the gateway is to make it.
    if !about.self_release
        && let Some(cookies) = head.headers.get_mut(COOKIE)
    {
        *cookies = HeaderValue::from_static("");
    }
    let draft = Draft {
        about,
        fingerprint,
        message: Message {
            head: wire::encode_request(head),
            body: request.body.clone(),
        },
        is_review: request.decision.outcome == Outcome::Review,
        notes: Notes::default(),
    };
    let hold = cx.create_hold(draft).await?;

    let is_htmx = challenge::Client::of(&request.head).is_htmx;
    let is_attended = cx.audience.is_navigation || cx.audience.has_script || is_htmx;
    if is_attended || !hold.about.is_remote || hold.lacks_methods() {
        return Ok(Held::Challenge(hold));
    }
    services
        .holds
        .announce(app, &hold, &cx.texts(), access::url(cx, &hold))
        .await?;
    Ok(Held::Waiting(hold))
}

/// Gives the hold once it no longer waits, or as it is when `timeout` is up or the node drains.
pub(super) async fn wait(
    cx: &RequestContext<'_>,
    mut hold: Hold,
    timeout: Duration,
) -> Result<Hold, Refusal> {
    let mut watch = cx.services().holds.watch(&hold);
    let deadline = Instant::now() + timeout;
    // Nobody would get the answer of a release that is made for a client who has gone.
    cx.hang_up.set(OnHangUp::Cancel);
    while hold.is_waiting(Time::now()) && !cx.gate.is_draining() {
        let left = deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            break;
        }
        hold = watch.next(left.min(POLL_INTERVAL)).await?;
    }
    cx.hang_up.set(OnHangUp::Finish);
    Ok(hold)
}

/// Keeps the app's answer to a sign-in, with its cookies, until the person is verified.
pub(super) async fn sign_in(
    cx: &mut RequestContext<'_>,
    line: RequestLine,
    answer: Response<Body>,
    facts: &RequestFacts,
    decision: &Decision<'_>,
    cookies: SignInCookies,
) -> Result<Hold, Refusal> {
    let about = Subject {
        kind: Kind::SignIn,
        description: format!("Sign in as {}", facts.caller.user),
        ..subject(cx, line, facts, decision)
    };
    let draft = Draft {
        about,
        fingerprint: crypto::random(),
        message: cx.destination().read_whole(answer).await?,
        is_review: decision.outcome == Outcome::Review,
        notes: Notes {
            session_cookie: Some(cookies.session),
            credential_cookies: cookies.credentials,
            unlisted_cookies: cookies.unlisted,
            ..Notes::default()
        },
    };
    cx.create_hold(draft).await
}

async fn describe(cx: &RequestContext<'_>, request: &Scored<'_>) -> Result<Subject, Refusal> {
    let Scored {
        head,
        matches,
        facts,
        decision,
        ..
    } = request;
    let route = decision.route;
    let strictest = matches.get(decision.match_index);
    // The person sees everything that the app might take the request to be, the strictest first.
    let is_other = |matched: &&RouteMatch<'_>| {
        matched.route.action != route.action && matched.route.is_described()
    };
    let shown = strictest.into_iter().chain(matches.iter().filter(is_other));
    let descriptions: Vec<_> = shown
        .map(|matched| matched.route.describe(&matched.fields))
        .collect();

    let mut about = subject(cx, RequestLine::of(cx, head), facts, decision);
    about.description = descriptions.join("; ");
    about.fields = strictest
        .map(|matched| matched.route.typed_fields(&matched.fields))
        .unwrap_or_default();
    if facts.is_anonymous {
        about.kind = Kind::Anonymous;
        about.is_known_device = cx.services().decider.knows_device(cx.app(), facts).await?;
    } else {
        about.self_release = route.self_release;
        about.is_remote = route.wait.is_some() || route.self_release;
    }
    Ok(about)
}

fn subject(
    cx: &RequestContext<'_>,
    line: RequestLine,
    facts: &RequestFacts,
    decision: &Decision<'_>,
) -> Subject {
    let mut about = Subject {
        action: decision.route.action.clone(),
        method: line.method,
        target: line.target,
        back: line.back,
        score: decision.score,
        reasons: decision.reasons.clone(),
        signals: decision.signals,
        tier: decision.tier.map(|tier| tier.name.clone()),
        is_scripted: cx.audience.has_script,
        ..facts.subject(cx.site)
    };
    let needs_step_up = decision.outcome == Outcome::StepUp || decision.verify_first;
    if needs_step_up && let Some(tier) = decision.tier {
        about.require = tier.require;
        about.verify.clone_from(&tier.verify);
        if facts.caller.assurance.is_some() && !tier.acr.is_empty() {
            about.verify.push(AuthMethod::Token);
        }
    }
    about
}

/// What is the same when the same request is sent again.
async fn fingerprint(
    cx: &RequestContext<'_>,
    about: &Subject,
    request: &Scored<'_>,
) -> Result<[u8; 16], Refusal> {
    let header = |name| {
        request
            .head
            .headers
            .get(name)
            .map_or(&[][..], HeaderValue::as_bytes)
    };
    let head = [
        about.action.as_bytes(),
        about.method.as_bytes(),
        about.target.as_bytes(),
        header(ORIGIN),
        header(CONTENT_TYPE),
    ];
    let head = head.map(<[u8]>::to_vec);
    let body = request.body.clone();
    let hashed = offload::run(body.len(), move || {
        let parts: Vec<&[u8]> = head.iter().map(Vec::as_slice).chain([&*body]).collect();
        crypto::hash_parts(&parts)
    });
    Ok(cx.shared().vault.tag("request", &[&hashed.await?]))
}
