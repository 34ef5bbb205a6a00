//! The routes and page parts of biometric providers.

mod enrol;
mod page;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{Method, Response, StatusCode};
use serde_json::{Value, json};

pub(super) use self::page::{account_context, hold_context, view};
use super::access::Access;
use super::own::{self, Input};
use super::refusal::Refusal;
use super::visit::Visit;
use super::{Answer, hold_page, holding};
use crate::domain::biometric::check::{Check, Launch};
use crate::domain::biometric::decide::Decision;
use crate::domain::hold::Hold;
use crate::gate::pages;
use crate::policy::biometric::Vendor;
use crate::service::biometric::{BiometricError, ProviderService, WebhookError};

use crate::proxy::Body;
use crate::service::verify::biometric::CheckResult;
use crate::util::clock::Time;

const MAX_WEBHOOK: usize = 256 << 10;
const MAX_CAPTURE: usize = 24 << 20;

/// Every path under `/.stepgate/webhooks/` and `/.stepgate/providers/`, with that word first.
/// No rate limit has been applied, since all of a vendor's webhooks come from a few addresses.
pub(super) async fn route(visit: &mut Visit<'_>, head: &Parts, path: &[&str]) -> Answer {
    let [area, name, rest @ ..] = path else { return Err(Refusal::NotFound) };
    let service = service(visit, name)?;
    if *area != "webhooks" {
        visit.limit_rate(head, Time::now())?;
    }
    match (*area, rest, &head.method) {
        ("webhooks", [], &Method::POST) => webhook(visit, head, &service).await,
        ("providers", ["back", check], &Method::GET) => back(visit, head, &service, check).await,
        ("providers", ["enrol"], &Method::POST) => enrol::add(visit, head, service).await,
        ("providers", ["remove"], &Method::POST) => enrol::remove(visit, head, service).await,
        ("webhooks", [], _) | ("providers", ["enrol" | "remove"], _) => Err(Refusal::Method("POST")),
        _ => Err(Refusal::NotFound),
    }
}

fn service(visit: &Visit<'_>, name: &str) -> Result<ProviderService, Refusal> {
    visit.gate.node.biometrics.provider(&visit.site.app, name).ok_or(Refusal::NotFound)
}

async fn webhook(visit: &mut Visit<'_>, head: &Parts, service: &ProviderService) -> Answer {
    match service.handle_webhook(&head.headers, visit.body(MAX_WEBHOOK).await?).await {
        Ok(()) => Ok(pages::json(StatusCode::OK, &json!({"received": true}))),
        Err(WebhookError::NotAuthentic) => Err(Refusal::Provider {
            status: 401,
            code: "not-authentic",
            detail: "this webhook's signature or secret is missing, wrong or too old",
        }),
        Err(WebhookError::NotJson) => Err(Refusal::Malformed("the body has to be JSON")),
        Err(WebhookError::Store(error)) => Err(error.into()),
    }
}

/// Where a vendor sends the browser afterwards. In our own frame, the page around it goes on.
async fn back(visit: &Visit<'_>, head: &Parts, service: &ProviderService, id: &str) -> Answer {
    let is_id = id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    let check = if is_id { service.handle_return(id).await? } else { None }.ok_or(Refusal::NotFound)?;
    let next = match check.is_enrolment {
        true => enrol::outcome_page(visit, &check).await?,
        false => format!("/.stepgate/holds/{}#continue", check.hold),
    };
    Ok(match head.headers.get("sec-fetch-dest").is_some_and(|dest| dest == "document") {
        true => holding::see_other(&next),
        false => page::standalone(visit, json!({"next": next})),
    })
}

/// `POST /.stepgate/holds/{id}/{name}`. The body is unread, and its origin unchecked.
pub(super) async fn step(visit: &mut Visit<'_>, head: &Parts, access: Access, name: &str) -> Answer {
    let (service, hold) = (service(visit, name)?, access.hold);
    if let Some(capture) = capture(visit, head, &service).await? {
        let settled = relay(head, service, hold.clone(), capture).await?;
        return match refused(visit, &settled)? {
            Some(response) => Ok(response),
            None => hold_page::respond(visit, head, &hold.id, false, Ok(())).await,
        };
    }
    let is_form = Input::read(visit, head).await?.is_form;
    match service.start(&hold, false).await {
        Ok(Check { launch: Some(Launch::Url(url)), .. }) if is_form && !service.provider.is_framed => {
            Ok(holding::see_other(&url))
        }
        Ok(check) if !is_form => Ok(started(&check, format!("{}{}", hold.about.origin, hold.path()))),
        started => hold_page::respond(visit, head, &hold.id, is_form, started.map(drop).map_err(Refusal::from)).await,
    }
}

/// `own_url` is the page that does the capture, where the vendor has none.
fn started(check: &Check, own_url: String) -> Response<Body> {
    let launch = check.launch.iter().map(|launch| match launch {
        Launch::Url(url) => ("url", json!(url)),
        Launch::Phrase(phrase) => ("phrase", json!(phrase)),
        Launch::Challenge(challenge) => ("challenge", challenge.clone()),
    });
    let members = [("provider", json!(check.provider)), ("url", json!(own_url))].into_iter().chain(launch);
    pages::json(StatusCode::OK, &members.collect::<Value>())
}

fn media(head: &Parts) -> &str {
    head.headers.get(CONTENT_TYPE).and_then(|media| media.to_str().ok()).unwrap_or_default()
}

/// The body, if it is a capture to relay rather than a request to start.
async fn capture(visit: &mut Visit<'_>, head: &Parts, service: &ProviderService) -> Result<Option<Bytes>, Refusal> {
    let vendor = service.provider.vendor;
    if vendor != Vendor::Quantum && !(vendor == Vendor::Biometry && media(head).starts_with("video/")) {
        return Ok(None);
    }
    own::require_same_origin(visit, head)?;
    let body = visit.body(MAX_CAPTURE).await?;
    Ok((vendor == Vendor::Biometry || memchr::memmem::find(&body, b"\"bundle\"").is_some()).then_some(body))
}

async fn relay(head: &Parts, service: ProviderService, hold: Hold, capture: Bytes) -> Result<CheckResult, Refusal> {
    Ok(service.relay(hold, media(head).to_owned(), capture).await?)
}

/// The answer to a capture that neither passed nor went to review.
fn refused(
    visit: &Visit<'_>,
    CheckResult { hold, decision, .. }: &CheckResult,
) -> Result<Option<Response<Body>>, Refusal> {
    let check = match decision {
        Decision::Pass | Decision::Review(_) => return Ok(None),
        Decision::Exhausted(_) => return Err(Refusal::Locked(visit.app().step_up.attempts.lockout)),
        Decision::Void | Decision::Retry(_) | Decision::Fail(_) => view(hold).unwrap_or_default(),
    };
    let text = |name| check.get(name).and_then(Value::as_str).unwrap_or_default();
    let members = json!({"state": hold.state(Time::now()), "check": check});
    Ok(Some(pages::problem(StatusCode::FORBIDDEN, text("guidance"), text("message"), members)))
}

impl From<BiometricError> for Refusal {
    fn from(error: BiometricError) -> Self {
        match error {
            BiometricError::Blocked(blocked) => blocked.into(),
            BiometricError::Malformed(cause) => Self::Malformed(cause),
            BiometricError::Unavailable => Self::Provider {
                status: 503,
                code: "provider-unavailable",
                detail: "the provider is not available, and no attempt was used; try again, or use another method",
            },
            BiometricError::NotStarted => Self::Provider {
                status: 409,
                code: "no-challenge",
                detail: "no challenge is waiting for this capture; start the check again",
            },
        }
    }
}
