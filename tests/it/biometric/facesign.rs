use serde_json::{Value, json};

use super::{Person, Scene};

const EMAIL: &str = "ann@example.com";

/// Walks a session's flow as the vendor would, taking these outcomes and otherwise the good ones.
pub(super) fn walk(asked: &Value, picks: &[&str]) -> Value {
    let node = |id: &Value| {
        asked["flow"]
            .as_array()
            .unwrap()
            .iter()
            .find(|node| node["id"] == *id)
            .unwrap()
    };
    let (mut at, mut reports) = (node(&asked["flow"][0]["outcome"]), Vec::new());
    while at["type"] != "end" {
        let edges = &at["outcomes"];
        let (outcome, next) = match edges.as_array() {
            Some(edges) => {
                let edge = edges
                    .iter()
                    .find(|edge| picks.iter().any(|pick| edge["id"] == *pick))
                    .unwrap_or(&edges[0]);
                (edge["targetNodeId"].clone(), &edge["targetNodeId"])
            }
            None => {
                let mut choices = picks
                    .iter()
                    .chain(&["livenessDetected", "match", "verified"]);
                choices
                    .find_map(|pick| Some((json!(pick), edges.get(pick)?)))
                    .unwrap()
            }
        };
        let email = if picks.contains(&"elsewhere") {
            &json!("thief@example.com")
        } else {
            &asked["providedData"]["email"]
        };
        reports.push(json!({"nodeId": at["id"], "type": at["type"], "outcome": outcome, "report": {"email": email}}));
        at = node(next);
    }
    json!({"status": "complete", "report": {"transcript": [], "nodeReports": reports}})
}

fn with(mut result: Value, report: &Value) -> Value {
    result["report"]
        .as_object_mut()
        .unwrap()
        .extend(report.as_object().unwrap().clone());
    result
}

fn analysis(evaluation: &str) -> Value {
    json!({"videoAIAnalysisStatus": "succeeded", "videoAIAnalysis": {"coercion": {"evaluation": evaluation}}})
}

/// A user with an address and a reference image, whose check has started.
fn started(scene: &Scene, user: &str, path: &str) -> (Person, String) {
    scene.set_user(
        user,
        &json!({"email": EMAIL, "provider_ids": {"face": "https://photos.test/ann.jpg"}}),
    );
    let mut person = scene.held(user, path);
    let session = scene.start(&mut person);
    (person, session)
}

#[test]
fn the_flow_follows_the_tier_and_what_is_known_of_the_user() {
    let scene = Scene::facesign();
    let cases = [
        (
            json!({}),
            "/medium",
            "greeting liveness closing",
            json!(["user"]),
        ),
        (
            json!({"email": EMAIL}),
            "/medium",
            "greeting liveness email closing",
            json!(["user", "otp"]),
        ),
        (
            json!({"email": EMAIL, "provider_ids": {"face": "https://photos.test/a.jpg"}}),
            "/high",
            "greeting liveness compare confirmation confirmed email closing",
            json!(["face", "otp"]),
        ),
    ];
    for (number, (record, path, steps, amr)) in cases.into_iter().enumerate() {
        let user = format!("user{number}");
        scene.set_user(&user, &record);
        let mut person = scene.held(&user, path);
        let session = scene.start(&mut person);
        let (asked, result) = (scene.asked(&session), walk(&scene.asked(&session), &[]));
        let walked = result["report"]["nodeReports"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["nodeId"].as_str().unwrap());
        assert_eq!(walked.collect::<Vec<_>>().join(" "), steps);
        assert_eq!(
            asked.to_string().contains("transfer, amount 1500."),
            path == "/high"
        );
        assert!(!asked.to_string().contains("Always"), "{asked}");
        scene.finish(&session, json!({"status": "inProgress"}));
        assert_eq!(
            (person.state(), scene.attempts(&person)),
            ("pending".into(), vec![])
        );
        scene.finish(&session, result);
        let claims = scene.release(&mut person);
        assert_eq!(
            (&claims["amr"], &claims["provider_verification"]),
            (&amr, &json!(session))
        );
    }
    assert!(!scene.gateway.log().contains("cs-hidden"));
}

#[test]
fn a_complete_session_is_judged_by_its_nodes() {
    let scene = Scene::facesign();
    let cases = [
        ("deepfakeDetected", "failed", "failed deepfake"),
        ("noFace", "pending", "retry no_face"),
        ("inconclusive", "pending", "retry poor_quality"),
        ("noMatch", "failed", "failed no_match"),
        ("imageUnavailable", "pending", "retry poor_quality"),
        ("denied", "cancelled", "failed not_me"),
        ("stopped", "pending", "retry interrupted"),
        ("failed_unverified", "failed", "failed refused"),
        ("delivery_failed", "pending", "retry interrupted"),
        ("elsewhere", "failed", "failed refused"),
    ];
    for (pick, state, attempt) in cases {
        let (mut person, session) = started(&scene, &pick.to_lowercase(), "/high");
        scene.finish(&session, walk(&scene.asked(&session), &[pick]));
        assert_eq!(
            (person.state(), scene.attempts(&person)),
            (state.into(), vec![attempt.to_owned()]),
            "{pick}"
        );
    }
    let (mut person, session) = started(&scene, "silent", "/medium");
    scene.finish(&session, json!({"status": "complete"}));
    assert_eq!(person.state(), "pending");
    assert_eq!(
        (
            scene.events("deepfake"),
            scene.events("not_me"),
            scene.app.count("")
        ),
        (1, 1, 0)
    );
}

#[test]
fn the_top_tier_waits_for_the_analysis() {
    let scene = Scene::facesign();
    let broken = json!({"videoAIAnalysisStatus": "failed"});
    let cases = [
        (analysis("normal"), "verified"),
        (analysis("suspicious"), "in_review"),
        (analysis("highFraudRisk"), "failed"),
        (broken, "in_review"),
        (
            json!({"videoAIAnalysisStatus": "succeeded", "deepfakeDetectionStatus": {"state": "timed_out"}}),
            "in_review",
        ),
    ];
    for (number, (report, state)) in cases.into_iter().enumerate() {
        let (mut person, session) = started(&scene, &format!("user{number}"), "/critical");
        let result = walk(&scene.asked(&session), &[]);
        assert_eq!(scene.asked(&session)["videoAIAnalysisEnabled"], true);
        for waiting in [json!({}), json!({"videoAIAnalysisStatus": "pending"})] {
            scene.finish(&session, with(result.clone(), &waiting));
            assert_eq!(person.state(), "pending");
        }
        scene.finish(&session, with(result, &report));
        assert_eq!(person.state(), state, "{report}");
    }
}

#[test]
fn a_bad_analysis_that_comes_late_ends_freshness() {
    let scene = Scene::facesign();
    let (mut ann, session) = started(&scene, "ann", "/medium");
    let result = walk(&scene.asked(&session), &[]);
    scene.finish(&session, result.clone());
    assert_eq!(ann.state(), "verified");
    scene.release(&mut ann);
    ann.client.post("/medium", "n=1").expect(200);
    scene.finish(
        &session,
        with(
            result,
            &json!({"deepfakeDetection": {"verdict": "manipulated", "score": 0.97}}),
        ),
    );
    ann.client.post("/medium", "n=2").expect(401);
    assert_eq!(scene.attempts(&ann), ["passed -", "failed deepfake"]);
    assert_eq!(scene.events("deepfake"), 1);
}

#[test]
fn presence_alone_can_be_ruled_out() {
    let scene = Scene::new(
        super::doubles::facesign,
        "type: facesign, SIGNED, require_identity: true",
    );
    scene.gateway.enrol("ann");
    assert_eq!(
        scene
            .held("ann", "/medium")
            .step(&json!({}))
            .expect(403)
            .json()["code"],
        "not-offered"
    );
}
