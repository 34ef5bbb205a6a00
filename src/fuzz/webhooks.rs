//! The input is a signature header on one line, then a body. Nothing unsigned is believed, and no
//! body passes a check unless it says so of this very session and person.

use serde_json::{Value, json};

use super::first_line;
use crate::domain::biometric::check::Check;
use crate::domain::biometric::decide::{Decision, decide};
use crate::domain::biometric::evidence::Finding;
use crate::providers::biometric::webhook::{is_signed, signature};
use crate::providers::biometric::{facesign, generic, privateid};
use crate::util::clock::Time;
use crate::util::text::printable;

const NOW: Time = Time(1_800_000_000_000);

pub(super) fn check(input: &[u8]) -> Option<()> {
    let (header, body) = first_line(input);
    check_signature(std::str::from_utf8(header).ok()?, body);

    let event: Value = serde_json::from_slice(body).ok()?;
    let check = open_check();
    let passes = |finding: Option<Finding>| {
        let Some(finding) = finding else { return false };
        check_safe_to_store(&finding);
        decide(&finding.evidence, &check.rules, 0) == Decision::Pass
    };
    if passes(generic::parse(&check, &event)) {
        assert!(
            event["reference"] == "c1" && event["status"] == "done" && event["verdict"].is_null()
        );
        assert!(
            event["liveness"].as_f64() >= Some(80.0) && event["similarity"].as_f64() >= Some(0.45)
        );
    }
    if passes(privateid::parse(&check, &event)) {
        assert!(
            event["puid"] == "p1"
                && (event["status"] == "SUCCESS" || event["status"] == "COMPLETED")
        );
        assert!(
            event["sessionId"]
                .as_str()
                .is_none_or(|session| session == "s1")
        );
    }
    if passes(facesign::parse(&check, &event)) {
        assert!(event["session"]["id"] == "s1" && event["session"]["status"] == "complete");
        assert!(
            event["session"]["report"]
                .to_string()
                .contains("livenessDetected")
        );
    }
    Some(())
}

/// The first `SIGNED` in the header stands for a true signature of its first time and the body.
fn check_signature(header: &str, body: &[u8]) {
    assert!(
        !is_signed("secret", header, body, NOW),
        "{header:?} passes without the secret"
    );
    let stamp = header
        .split(',')
        .find_map(|part| part.trim().strip_prefix("t="))
        .unwrap_or_default();
    let signed = header.replacen("SIGNED", &signature("secret", stamp, body), 1);
    let is_recent = stamp
        .parse::<i128>()
        .is_ok_and(|at| [at, at.saturating_mul(1000)].iter().any(is_near_now));
    let is_believed = is_signed("secret", &signed, body, NOW);
    assert!(
        is_recent || !is_believed,
        "a signature of {stamp:?} is believed"
    );
    assert!(
        is_believed || !is_recent || header != format!("t={stamp},v1=SIGNED"),
        "{header:?} is not believed"
    );
    assert!(
        !is_signed("other", &signed, body, NOW),
        "another secret will do"
    );
    assert!(
        !is_signed("secret", &signed, &[body, b" "].concat(), NOW),
        "another body will do"
    );
}

fn is_near_now(millis: &i128) -> bool {
    millis.abs_diff(NOW.0.into()) <= 300_000
}

/// A finding is stored, shown to analysts and put in tokens.
fn check_safe_to_store(finding: &Finding) {
    let stored = serde_json::to_string(finding).unwrap();
    assert!(
        serde_json::from_str::<Finding>(&stored).is_ok(),
        "{stored} does not read back"
    );
    let flags = finding
        .evidence
        .flags
        .iter()
        .flat_map(|flag| [Some(&flag.code), flag.meaning.as_ref()]);
    for text in flags
        .chain([finding.subject.as_ref(), finding.evidence.model.as_ref()])
        .flatten()
    {
        assert_eq!(
            printable(text, 256),
            *text,
            "a vendor's text is kept unclean"
        );
    }
}

fn open_check() -> Check {
    let rules = json!({
        "level": "medium", "pass_from": 80, "fail_below": 50, "threshold": 0.45, "grey_zone": 0.1,
        "method": "passive", "retries": 1, "escalate_after": 3,
    });
    let check = json!({
        "id": "c1", "app": "a", "user": "ann", "provider": "face", "hold": "h1", "is_enrolment": false,
        "stage": "open", "created": NOW, "rules": rules, "method": "passive", "reference": "p1",
        "secret": "s", "session": "s1", "heard": [],
    });
    serde_json::from_value(check).unwrap()
}
