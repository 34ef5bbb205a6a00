//! The routes of biometric providers.

mod enrol;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{Method, Response, StatusCode};
use serde_json::{Value, json};

use super::hold::after_step;
use super::input::{Input, require_same_origin};
use crate::domain::biometric::check::{Check, Launch};
use crate::domain::biometric::decide::Decision;
use crate::domain::hold::Hold;
use crate::gate::Answer;
use crate::gate::context::RequestContext;
use crate::gate::pages::biometric::{standalone, view};
use crate::gate::refusal::Refusal;
use crate::policy::biometric::Vendor;
use crate::proxy::Body;
use crate::proxy::response::{self, see_other};
use crate::service::biometric::{BiometricError, ProviderService, WebhookError};
use crate::service::verify::biometric::CheckResult;
use crate::util::clock::Time;

const MAX_WEBHOOK: usize = 256 << 10;
const MAX_CAPTURE: usize = 24 << 20;

/// Every path under `/.stepgate/providers/`.
pub(super) async fn route(cx: &mut RequestContext<'_>, head: &Parts, path: &[&str]) -> Answer {
    let [name, rest @ ..] = path else {
        return Err(Refusal::NotFound);
    };
    let service = service(cx, name)?;
    cx.limit_rate(head)?;
    match (rest, &head.method) {
        (["back", check], &Method::GET) => back(cx, head, &service, check).await,
        (["enrol"], &Method::POST) => enrol::add(cx, head, service).await,
        (["remove"], &Method::POST) => enrol::remove(cx, head, service).await,
        (["enrol" | "remove"], _) => Err(Refusal::Method("POST")),
        _ => Err(Refusal::NotFound),
    }
}

fn service(cx: &RequestContext<'_>, name: &str) -> Result<ProviderService, Refusal> {
    cx.services()
        .biometrics
        .provider(cx.app(), name)
        .ok_or(Refusal::NotFound)
}

/// Every path under `/.stepgate/webhooks/`.
pub(super) async fn webhook(cx: &mut RequestContext<'_>, head: &Parts, path: &[&str]) -> Answer {
    let [name] = path else {
        return Err(Refusal::NotFound);
    };
    let service = service(cx, name)?;
    if head.method != Method::POST {
        return Err(Refusal::Method("POST"));
    }
    let body = cx.read_body(MAX_WEBHOOK).await?;
    match service.handle_webhook(&head.headers, body).await {
        Ok(()) => Ok(response::json(StatusCode::OK, &json!({"received": true}))),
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
async fn back(
    cx: &RequestContext<'_>,
    head: &Parts,
    service: &ProviderService,
    id: &str,
) -> Answer {
    let is_id = id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    let check = if is_id {
        service.handle_return(id).await?
    } else {
        None
    }
    .ok_or(Refusal::NotFound)?;
    let next = match check.is_enrolment {
        true => enrol::outcome_page(cx, &check).await?,
        false => format!(
            "{}/.stepgate/holds/{}#continue",
            cx.site.origin.path, check.hold
        ),
    };
    Ok(
        match head
            .headers
            .get("sec-fetch-dest")
            .is_some_and(|dest| dest == "document")
        {
            true => see_other(&next),
            false => standalone(cx, json!({"next": next})),
        },
    )
}

/// `POST /.stepgate/holds/{id}/{name}`. The body is unread, and its origin unchecked.
pub(super) async fn step(
    cx: &mut RequestContext<'_>,
    head: &Parts,
    hold: Hold,
    name: &str,
) -> Answer {
    let service = service(cx, name)?;
    if let Some(capture) = capture(cx, head, &service).await? {
        let result = relay(head, service, hold.clone(), capture).await?;
        return match refused(cx, &result)? {
            Some(response) => Ok(response),
            None => after_step(cx, head, &hold.id, None, Ok(())).await,
        };
    }
    let is_form = Input::read(cx, head).await?.is_form;
    let result = match service.start(&hold, false).await {
        Ok(check) if !is_form => {
            return Ok(started(
                &check,
                format!("{}{}", hold.about.origin, hold.path()),
            ));
        }
        Ok(Check {
            launch: Some(Launch::Url(url)),
            ..
        }) if !service.provider.is_framed => return Ok(see_other(&url)),
        Ok(_) => Ok(()),
        Err(error) => Err(error.into()),
    };
    after_step(cx, head, &hold.id, is_form.then_some(name), result).await
}

/// `own_url` is the page that does the capture, where the vendor has none.
fn started(check: &Check, own_url: String) -> Response<Body> {
    let launch = check.launch.iter().map(|launch| match launch {
        Launch::Url(url) => ("url", json!(url)),
        Launch::Phrase(phrase) => ("phrase", json!(phrase)),
        Launch::Challenge(challenge) => ("challenge", challenge.clone()),
    });
    let members = [("provider", json!(check.provider)), ("url", json!(own_url))]
        .into_iter()
        .chain(launch);
    response::json(StatusCode::OK, &members.collect::<Value>())
}

fn media(head: &Parts) -> &str {
    head.headers
        .get(CONTENT_TYPE)
        .and_then(|media| media.to_str().ok())
        .unwrap_or_default()
}

/// The body, if it is a capture to relay rather than a request to start.
async fn capture(
    cx: &mut RequestContext<'_>,
    head: &Parts,
    service: &ProviderService,
) -> Result<Option<Bytes>, Refusal> {
    let vendor = service.provider.vendor;
    if vendor != Vendor::Quantum
        && !(vendor == Vendor::Biometry && media(head).starts_with("video/"))
    {
        return Ok(None);
    }
    require_same_origin(cx, head)?;
    let body = cx.read_body(MAX_CAPTURE).await?;
    Ok(
        (vendor == Vendor::Biometry || memchr::memmem::find(&body, b"\"bundle\"").is_some())
            .then_some(body),
    )
}

async fn relay(
    head: &Parts,
    service: ProviderService,
    hold: Hold,
    capture: Bytes,
) -> Result<CheckResult, Refusal> {
    Ok(service.relay(hold, media(head).to_owned(), capture).await?)
}

/// The answer to a capture that neither passed nor went to review.
fn refused(
    cx: &RequestContext<'_>,
    CheckResult { hold, decision, .. }: &CheckResult,
) -> Result<Option<Response<Body>>, Refusal> {
    let check = match decision {
        Decision::Pass | Decision::Review(_) => return Ok(None),
        Decision::Exhausted(_) => return Err(Refusal::Locked(cx.app().step_up.attempts.lockout)),
        Decision::Void | Decision::Retry(_) | Decision::Fail(_) => view(hold).unwrap_or_default(),
    };
    let text = |name| check.get(name).and_then(Value::as_str).unwrap_or_default();
    let members = json!({"state": hold.state(Time::now()), "check": check});
    Ok(Some(response::problem(
        StatusCode::FORBIDDEN,
        text("guidance"),
        text("message"),
        members,
    )))
}

impl From<BiometricError> for Refusal {
    fn from(error: BiometricError) -> Self {
        match error {
            BiometricError::Hold(blocked) => blocked.into(),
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
