//! Quantum Elixir: the client captures with the vendor's SDK, and the gateway relays its bundle.

use http::Method as Verb;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::Provider;
use super::check::{Check, Launch};
use super::evidence::{Concern, Evidence, Finding, Liveness, Match, Method, excerpt};
use super::rules::Level;
use super::wire::{Call, at, id, text, with_json};
use crate::domain::hold::Subject;

pub(super) fn open(provider: &Provider, check: &Check) -> Call {
    with_json(
        provider.bearer(Verb::POST, "/api/identity/face/flash-challenge"),
        &json!({"customerId": check.reference}),
    )
}

/// The vendor's documents show answers both bare and wrapped.
pub(super) fn unwrapped(answer: &Value) -> &Value {
    answer.get("data").unwrap_or(answer)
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

pub(super) fn relay(provider: &Provider, check: &Check, about: &Subject, body: &[u8]) -> Result<Call, &'static str> {
    const EXPECTED: &str = "the body has to be a JSON object whose `bundle` is the object that the SDK made";
    let capture: Capture<'_> = serde_json::from_slice(body).map_err(|_| EXPECTED)?;
    let bundle: Bundle = serde_json::from_str(capture.bundle.get()).map_err(|_| EXPECTED)?;
    if let Some(Launch::Challenge(challenge)) = &check.launch
        && at(challenge, "/nonce").as_str().is_some_and(|nonce| bundle.flash_challenge_nonce.as_deref() != Some(nonce))
    {
        return Err("this bundle answers another challenge");
    }
    let step_up = StepUp {
        customer_id: check.reference.as_deref(),
        risk_level: if check.rules.level >= Level::High { "high" } else { "medium" },
        action_label: &about.description,
        trigger: &about.action,
        capture,
    };
    Ok(with_json(provider.bearer(Verb::POST, "/api/identity/auth/step-up"), &step_up))
}

/// Nothing if the answer is no verdict at all.
pub(super) fn read(answer: &Value) -> Option<Finding> {
    let answer = unwrapped(answer);
    let is_allowed = at(answer, "/allow").as_bool()?;
    let (liveness, face) = (text(answer, "/liveness/verdict"), text(answer, "/match/verdict"));
    let evidence = Evidence {
        liveness: match liveness {
            "live" => Liveness::Live,
            "spoof" => Liveness::Spoof,
            // It gives no band to hand to an analyst: the capture has to be made again.
            _ => Liveness::Unknown,
        },
        face: match face {
            // The policy may ask for more than the vendor does.
            "match" => at(answer, "/match/similarity").as_f64().map_or(Match::Strong, Match::Similarity),
            "grey_zone" => Match::Grey,
            "no_match" => Match::Other,
            _ => Match::Unknown,
        },
        method: Some(Method::Hybrid),
        concern: match (liveness, face) {
            ("live", "grey_zone") => Some(Concern::Review),
            ("live", "match") if !is_allowed => Some(Concern::Refused),
            _ => None,
        },
        details: excerpt(&json!({"liveness": at(answer, "/liveness"), "match": at(answer, "/match")})),
        ..Evidence::default()
    };
    Some(Finding { verification: id(answer, "/verification/id"), ..evidence.into() })
}
