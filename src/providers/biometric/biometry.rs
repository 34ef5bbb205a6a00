//! Biometry: our page records a spoken phrase, and the gateway relays the video.

use http::header::CONTENT_TYPE;
use http::{HeaderMap, Method as Verb};
use serde_json::{Value, json};

use super::Provider;
use super::check::{Check, Launch};
use super::evidence::{Concern, Evidence, Finding, Liveness, Match, Method, Quality, excerpt};
use super::wire::{Call, at, text};
use crate::util::crypto;

const DIGITS: [&str; 10] = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"];

pub(super) fn phrase() -> String {
    let digit = |_| DIGITS.get(u32::from_be_bytes(crypto::random()) as usize % DIGITS.len()).copied();
    (0..8).filter_map(digit).collect::<Vec<_>>().join(" ")
}

/// Each enrolment gets a new key, so that it cannot inherit an earlier face.
fn user_key(check: &Check) -> &str {
    check.reference.as_deref().unwrap_or(&check.id)
}

pub(super) fn relay(provider: &Provider, check: &Check, media: &str, video: &[u8]) -> Result<Call, &'static str> {
    let format = media.split(';').next().and_then(|media| media.trim().strip_prefix("video/"));
    let (Some(format @ ("webm" | "mp4")), Some(Launch::Phrase(phrase)), false) =
        (format, &check.launch, video.is_empty())
    else {
        return Err("the body has to be a recording of type video/webm or video/mp4");
    };
    let boundary = crypto::random_id();
    let head = format!(
        "--{boundary}\r\nContent-Disposition: form-data; name=\"phrase\"\r\n\r\n{phrase}\r\n\
         --{boundary}\r\nContent-Disposition: form-data; name=\"video\"; filename=\"video.{format}\"\r\n\
         Content-Type: video/{format}\r\n\r\n"
    );
    let request = provider
        .bearer(Verb::POST, "/api-gateway/process-video")
        .header("x-user-fullname", user_key(check))
        .header(CONTENT_TYPE, format!("multipart/form-data; boundary={boundary}"));
    Ok(request.body([head.as_bytes(), video, format!("\r\n--{boundary}--\r\n").as_bytes()].concat().into()))
}

pub(super) fn read(check: &Check, headers: &HeaderMap, answer: &Value) -> Finding {
    let says = |name| headers.get(name).is_some_and(|value| !value.as_bytes().eq_ignore_ascii_case(b"false"));
    let has_enrolled = says("x-auto-enroll");
    let (liveness, face, concern) = match text(answer, "/scoring_result") {
        _ if has_enrolled && !check.is_enrolment => (Liveness::Unknown, Match::Unknown, Some(Concern::Enrolled)),
        "pass" => (Liveness::Live, Match::Strong, None),
        "refer" => (Liveness::Unclear, Match::Unknown, Some(Concern::Review)),
        "fail" => (Liveness::Unknown, Match::Unknown, Some(Concern::Refused)),
        _ => (Liveness::Unknown, Match::Unknown, None),
    };
    let evidence = Evidence {
        quality: if says("x-removed-services") { Quality::Interrupted } else { Quality::Good },
        liveness,
        face,
        concern,
        method: Some(Method::Hybrid),
        details: excerpt(&json!({"score": at(answer, "/score"), "reasons": at(answer, "/decision_reasons")})),
        ..Evidence::default()
    };
    Finding { subject: has_enrolled.then(|| user_key(check).to_owned()), ..evidence.into() }
}
