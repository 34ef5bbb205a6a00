//! The contract for any other liveness service, which `docs/guides/biometrics.md` sets out.

use bytes::Bytes;
use http::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::wire::{HttpRequest, SessionParams, at, id, list, text, with_json};
use crate::domain::biometric::check::Check;
use crate::domain::biometric::evidence::{
    Concern, Evidence, Finding, Flag, Liveness, MAX_FLAGS, Match, Quality,
};
use crate::policy::biometric::Provider;
use crate::policy::biometric::overrides::LivenessMethod;
use crate::util::http_client::segment;

pub(super) fn start_request(
    provider: &Provider,
    check: &Check,
    params: &SessionParams<'_>,
) -> HttpRequest {
    let body = json!({
        "reference": check.id,
        "purpose": if check.is_enrolment { "enrol" } else { "verify" },
        "user": params.pseudonym,
        "subject": check.reference,
        "action": params.about.action,
        "level": check.rules.level,
        "method": check.method,
        "return_url": params.return_url,
        "webhook_url": params.webhook_url,
    });
    with_json(provider.bearer(Method::POST, "/checks"), &body)
}

pub(super) fn fetch_request(provider: &Provider, session: &str) -> HttpRequest {
    provider
        .bearer(Method::GET, &format!("/checks/{}", segment(session)))
        .body(Bytes::new())
}

pub(crate) fn parse(check: &Check, result: &Value) -> Option<Finding> {
    let quality = match (text(result, "/status"), text(result, "/quality")) {
        _ if text(result, "/reference") != check.id => return None,
        ("done", "good") => Quality::Good,
        ("done", "no_face") => Quality::NoFace,
        ("done", _) => Quality::Poor,
        ("abandoned", _) => Quality::Interrupted,
        _ => return None,
    };
    let flag = |flag: &Value| {
        let code = id(flag, "")?;
        let is_emulator = matches!(code.as_str(), "emulator" | "virtual_camera" | "headless");
        Some(Flag {
            code,
            meaning: None,
            is_emulator,
        })
    };
    let evidence = Evidence {
        quality,
        liveness: at(result, "/liveness")
            .as_f64()
            .map_or(Liveness::Unknown, Liveness::Score),
        face: match at(result, "/similarity").as_f64() {
            Some(similarity) => Match::Similarity(similarity),
            None if check.reference.is_none() => Match::NotAsked,
            None => Match::Unknown,
        },
        method: LivenessMethod::deserialize(at(result, "/method")).ok(),
        concern: match at(result, "/verdict") {
            Value::Null => None,
            verdict if verdict == "deepfake" => Some(Concern::Deepfake),
            verdict if verdict == "block" => Some(Concern::Block),
            _ => Some(Concern::Review),
        },
        flags: list(result, "/flags")
            .iter()
            .take(MAX_FLAGS)
            .filter_map(flag)
            .collect(),
        model: id(result, "/model"),
        details: Value::Null,
    };
    Some(Finding {
        subject: id(result, "/subject"),
        ..evidence.into()
    })
}
