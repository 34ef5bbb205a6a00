//! PrivateID: a hosted session that names the person whom it recognised.

use bytes::Bytes;
use http::Method;
use http::request::Builder;
use serde_json::{Value, json};

use super::wire::{HttpRequest, SessionParams, at, id, list, text, with_json};
use crate::domain::biometric::check::Check;
use crate::domain::biometric::evidence::{
    Concern, Evidence, Finding, Flag, Liveness, MAX_FLAGS, Match, Quality, excerpt,
};
use crate::policy::biometric::Provider;
use crate::policy::biometric::overrides::LivenessMethod;
use crate::util::http_client::segment;
use crate::util::text::printable;

const SESSIONS: &str = "/v2/verification-session";
/// The indicators that name a tool. The others, such as missing plugins, are common among real people.
const TOOLS: [(&str, &str); 5] = [
    ("webdriver", "the browser is driven through WebDriver"),
    ("selenium", "the browser is driven by Selenium"),
    ("phantom", "the browser is PhantomJS"),
    (
        "virtualCameraSoftware",
        "virtual camera software is running",
    ),
    (
        "suspiciousLabels",
        "the camera's name is that of a fake one",
    ),
];
const GROUPS: [(&str, &str); 3] = [
    ("virtualCamera", "a sign of a virtual camera"),
    ("headless", "a sign of a headless browser"),
    ("browserAnomalies", "the browser is inconsistent"),
];

/// The vendor's sources disagree on the spelling of the key's header.
fn request(provider: &Provider, method: Method, path: &str) -> Builder {
    let request = provider
        .request(method, path)
        .header("x_api_key", &provider.api_key)
        .header("x-api-key", &provider.api_key);
    match &provider.client {
        Some((id, secret)) => request
            .header("clientid", id)
            .header("clientsecret", secret),
        None => request,
    }
}

/// The `Authorization` header that this check's callbacks must carry.
pub(crate) fn credential(check: &Check) -> String {
    format!("Bearer {}.{}", check.id, check.secret)
}

pub(super) fn start_request(
    provider: &Provider,
    check: &Check,
    params: &SessionParams<'_>,
) -> HttpRequest {
    let body = json!({
        "type": if check.is_enrolment { "ENROLL" } else { provider.session_type },
        "redirectURL": params.return_url,
        "callback": {"url": params.webhook_url, "headers": {"authorization": credential(check)}},
        "customerId": params.pseudonym,
        "requirements": ["face"],
        "enableDesktop": true,
        "sendImages": false,
        "sendEventWebhooks": false,
    });
    with_json(request(provider, Method::POST, SESSIONS), &body)
}

pub(super) fn fetch_request(provider: &Provider, session: &str) -> HttpRequest {
    request(
        provider,
        Method::GET,
        &format!("{SESSIONS}/{}/webhook", segment(session)),
    )
    .body(Bytes::new())
}

/// Parses a callback or a fetched result. `None` while the session is running.
pub(crate) fn parse(check: &Check, result: &Value) -> Option<Finding> {
    let is_success = match text(result, "/status") {
        "SUCCESS" | "COMPLETED" => true,
        "FAILED" | "FAILURE" | "ERROR" => false,
        _ => return None,
    };
    if at(result, "/sessionId")
        .as_str()
        .zip(check.session.as_deref())
        .is_some_and(|(named, own)| named != own)
    {
        return None;
    }
    let person = id(result, "/puid");
    let risk = at(result, "/riskEvaluation");
    let evidence = Evidence {
        quality: if text(result, "/status") == "ERROR" {
            Quality::Interrupted
        } else {
            Quality::Good
        },
        liveness: match list(result, "/errors").iter().any(is_spoof) {
            true => Liveness::Spoof,
            false if is_success => Liveness::Live,
            false => Liveness::Unknown,
        },
        // A sign-in succeeds for anyone who is enrolled.
        face: match &person {
            _ if check.is_enrolment => Match::NotAsked,
            Some(_) if person == check.reference => Match::Strong,
            None if !is_success => Match::Unknown,
            _ => Match::Other,
        },
        method: Some(LivenessMethod::Passive),
        concern: match at(risk, "/recommendation") {
            Value::Null => None,
            advice if advice == "ALLOW" => None,
            advice if advice == "BLOCK" => Some(Concern::Block),
            _ => Some(Concern::Review),
        },
        flags: list(risk, "/flags")
            .iter()
            .filter_map(flag)
            .chain(indicators(result))
            .take(MAX_FLAGS)
            .collect(),
        model: None,
        details: excerpt(&json!({
            "status": at(result, "/status"),
            "errors": at(result, "/errors"),
            "indicators": at(result, "/indicators"),
            "risk": {"score": at(risk, "/score"), "level": at(risk, "/level"), "advice": at(risk, "/recommendation")},
        })),
    };
    Some(Finding {
        subject: person,
        ..evidence.into()
    })
}

/// Code 1 is a spoof by image, and 2 by video.
fn is_spoof(error: &Value) -> bool {
    let code = at(error, "/code");
    matches!(
        code.as_i64().or_else(|| code.as_str()?.parse().ok()),
        Some(1 | 2)
    ) || error.to_string().to_lowercase().contains("spoof")
}

/// The vendor's own description wins. The families' meanings are inferred from their prefixes.
fn flag(flag: &Value) -> Option<Flag> {
    let code = id(flag, "").or_else(|| id(flag, "/code"))?;
    let family = match code.split(|c: char| !c.is_ascii_alphabetic()).next() {
        Some("B") => Some(("unusual behaviour", false)),
        Some("BR") => Some(("unusual browser", false)),
        Some("VC") => Some(("virtual camera", true)),
        Some("HD") => Some(("a sign of a headless browser", false)),
        _ => None,
    };
    let described = id(flag, "/description").or_else(|| id(flag, "/message"));
    let meaning = described.or_else(|| family.map(|(meaning, _)| meaning.to_owned()));
    Some(Flag {
        code,
        meaning,
        is_emulator: family.is_some_and(|(_, is_emulator)| is_emulator),
    })
}

/// The indicators that are set, as flags.
fn indicators(result: &Value) -> impl Iterator<Item = Flag> {
    GROUPS.into_iter().flat_map(|(group, meaning)| {
        let members = at(result, &format!("/indicators/{group}"))
            .as_object()
            .into_iter()
            .flatten();
        members
            .filter(|(_, is_set)| **is_set == true)
            .map(move |(name, _)| {
                let tool = TOOLS
                    .iter()
                    .find(|(known, _)| known == name)
                    .map(|(_, meaning)| *meaning);
                let code = format!("{group}.{}", printable(name, 64));
                Flag {
                    code,
                    meaning: Some(tool.unwrap_or(meaning).to_owned()),
                    is_emulator: tool.is_some(),
                }
            })
    })
}
