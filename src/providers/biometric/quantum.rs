//! Quantum Elixir: the client captures with the vendor's SDK, and the gateway relays its bundle.

use http::Method;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::wire::{HttpRequest, at, id, text, with_json};
use crate::domain::biometric::check::{Check, Launch};
use crate::domain::biometric::evidence::{Concern, Evidence, Finding, Liveness, Match, excerpt};
use crate::domain::hold::Subject;
use crate::policy::biometric::Provider;
use crate::policy::biometric::overrides::{Level, LivenessMethod};

pub(super) fn start_request(provider: &Provider, check: &Check) -> HttpRequest {
    with_json(
        provider.bearer(Method::POST, "/api/identity/face/flash-challenge"),
        &json!({"customerId": check.reference}),
    )
}

/// The vendor's documents show answers both bare and wrapped.
pub(super) fn unwrapped(response: &Value) -> &Value {
    response.get("data").unwrap_or(response)
}

/// The bundle is signed, so it stays the text that it came as.
#[derive(Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
struct Capture<'a> {
    #[serde(borrow)]
    bundle: &'a RawValue,
    #[serde(skip_serializing_if = "Option::is_none")]
    hmac_key: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct StepUp<'a> {
    customer_id: Option<&'a str>,
    risk_level: &'static str,
    action_label: &'a str,
    trigger: &'a str,
    #[serde(flatten)]
    capture: Capture<'a>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Bundle {
    flash_challenge_nonce: Option<String>,
}

pub(super) fn capture_request(
    provider: &Provider,
    check: &Check,
    about: &Subject,
    body: &[u8],
) -> Result<HttpRequest, &'static str> {
    const EXPECTED: &str =
        "the body has to be a JSON object whose `bundle` is the object that the SDK made";
    let capture: Capture<'_> = serde_json::from_slice(body).map_err(|_| EXPECTED)?;
    let bundle: Bundle = serde_json::from_str(capture.bundle.get()).map_err(|_| EXPECTED)?;
    if let Some(Launch::Challenge(challenge)) = &check.launch
        && at(challenge, "/nonce")
            .as_str()
            .is_some_and(|nonce| bundle.flash_challenge_nonce.as_deref() != Some(nonce))
    {
        return Err("this bundle answers another challenge");
    }
    let step_up = StepUp {
        customer_id: check.reference.as_deref(),
        risk_level: if check.rules.level >= Level::High {
            "high"
        } else {
            "medium"
        },
        action_label: &about.description,
        trigger: &about.action,
        capture,
    };
    Ok(with_json(
        provider.bearer(Method::POST, "/api/identity/auth/step-up"),
        &step_up,
    ))
}

/// `None` if the answer is no verdict at all.
pub(super) fn parse(response: &Value) -> Option<Finding> {
    let response = unwrapped(response);
    let is_allowed = at(response, "/allow").as_bool()?;
    let liveness = text(response, "/liveness/verdict");
    let face = text(response, "/match/verdict");
    let evidence = Evidence {
        liveness: match liveness {
            "live" => Liveness::Live,
            "spoof" => Liveness::Spoof,
            // It gives no band to hand to an analyst: the capture has to be made again.
            _ => Liveness::Unknown,
        },
        face: match face {
            // The policy may ask for more than the vendor does.
            "match" => at(response, "/match/similarity")
                .as_f64()
                .map_or(Match::Strong, Match::Similarity),
            "grey_zone" => Match::Grey,
            "no_match" => Match::Other,
            _ => Match::Unknown,
        },
        method: Some(LivenessMethod::Hybrid),
        concern: match (liveness, face) {
            ("live", "grey_zone") => Some(Concern::Review),
            ("live", "match") if !is_allowed => Some(Concern::Refused),
            _ => None,
        },
        details: excerpt(
            &json!({"liveness": at(response, "/liveness"), "match": at(response, "/match")}),
        ),
        ..Evidence::default()
    };
    Some(Finding {
        verification: id(response, "/verification/id"),
        ..evidence.into()
    })
}
