//! Biometry: our page records a spoken phrase, and the gateway relays the video.

use http::header::CONTENT_TYPE;
use http::{HeaderMap, Method};
use serde_json::{Value, json};

use super::wire::{HttpRequest, at, text};
use crate::domain::biometric::check::{Check, Launch};
use crate::domain::biometric::evidence::{
    Concern, Evidence, Finding, Liveness, Match, Quality, excerpt,
};
use crate::policy::biometric::Provider;
use crate::policy::biometric::overrides::LivenessMethod;
use crate::util::crypto;

const DIGITS: [&str; 10] = [
    "zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine",
];

pub(super) fn phrase() -> String {
    let digit = |_| {
        DIGITS
            .get(u32::from_be_bytes(crypto::random()) as usize % DIGITS.len())
            .copied()
    };
    (0..8).filter_map(digit).collect::<Vec<_>>().join(" ")
}

/// Each enrolment gets a new key, so that it cannot inherit an earlier face.
fn user_key(check: &Check) -> &str {
    check.reference.as_deref().unwrap_or(&check.id)
}

pub(super) fn capture_request(
    provider: &Provider,
    check: &Check,
    media: &str,
    video: &[u8],
) -> Result<HttpRequest, &'static str> {
    const EXPECTED: &str = "the body has to be a recording of type video/webm or video/mp4";
    let format = media
        .split(';')
        .next()
        .and_then(|media| media.trim().strip_prefix("video/"));
    let Some(format @ ("webm" | "mp4")) = format else {
        return Err(EXPECTED);
    };
    let Some(Launch::Phrase(phrase)) = &check.launch else {
        return Err(EXPECTED);
    };
    if video.is_empty() {
        return Err(EXPECTED);
    }
    let boundary = crypto::random_id();
    let head = format!(
        "--{boundary}\r\nContent-Disposition: form-data; name=\"phrase\"\r\n\r\n{phrase}\r\n\
         --{boundary}\r\nContent-Disposition: form-data; name=\"video\"; filename=\"video.{format}\"\r\n\
         Content-Type: video/{format}\r\n\r\n"
    );
    let request = provider
        .bearer(Method::POST, "/api-gateway/process-video")
        .header("x-user-fullname", user_key(check))
        .header(
            CONTENT_TYPE,
            format!("multipart/form-data; boundary={boundary}"),
        );
    Ok(request.body(
        [
            head.as_bytes(),
            video,
            format!("\r\n--{boundary}--\r\n").as_bytes(),
        ]
        .concat()
        .into(),
    ))
}

pub(super) fn parse(check: &Check, headers: &HeaderMap, response: &Value) -> Finding {
    let has_flag = |name| {
        headers
            .get(name)
            .is_some_and(|value| !value.as_bytes().eq_ignore_ascii_case(b"false"))
    };
    let has_enrolled = has_flag("x-auto-enroll");
    let (liveness, face, concern) = match text(response, "/scoring_result") {
        _ if has_enrolled && !check.is_enrolment => {
            (Liveness::Unknown, Match::Unknown, Some(Concern::Enrolled))
        }
        "pass" => (Liveness::Live, Match::Strong, None),
        "refer" => (Liveness::Unclear, Match::Unknown, Some(Concern::Review)),
        "fail" => (Liveness::Unknown, Match::Unknown, Some(Concern::Refused)),
        _ => (Liveness::Unknown, Match::Unknown, None),
    };
    let evidence = Evidence {
        quality: if has_flag("x-removed-services") {
            Quality::Interrupted
        } else {
            Quality::Good
        },
        liveness,
        face,
        concern,
        method: Some(LivenessMethod::Hybrid),
        details: excerpt(
            &json!({"score": at(response, "/score"), "reasons": at(response, "/decision_reasons")}),
        ),
        ..Evidence::default()
    };
    Finding {
        subject: has_enrolled.then(|| user_key(check).to_owned()),
        ..evidence.into()
    }
}
