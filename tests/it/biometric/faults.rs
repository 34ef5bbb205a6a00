//! Webhooks that are wrong or lost, and vendors that do not serve.

use serde_json::json;

use super::doubles::{self, HOOK_SECRET};
use super::facesign::walk;
use super::{Scene, WEBHOOK, event, now, scored, signature, signed};
use crate::support::{Reply, Request, at_once, stepgate, until};

#[test]
fn a_forged_stale_or_oversized_webhook_is_refused() {
    let scene = Scene::facesign();
    let mut ann = scene.held("ann", "/medium");
    let body = event(&scene.start(&mut ann));
    let altered = Request::post(WEBHOOK).header(
        "X-FaceSign-Signature",
        &signature(&body, now(), HOOK_SECRET),
    );
    let cases = [
        (Request::post(WEBHOOK).body(body.as_str()), 401),
        (signed(&body, now(), "another secret"), 401),
        (altered.body(format!("{body} ")), 401),
        (signed(&body, now() - 600, HOOK_SECRET), 401),
        (signed(&body, now() + 600, HOOK_SECRET), 401),
        (
            signed(
                &format!("{body}{}", " ".repeat(300_000)),
                now(),
                HOOK_SECRET,
            ),
            413,
        ),
        (signed("{", now(), HOOK_SECRET), 400),
        (signed(&body, now() * 1000, HOOK_SECRET), 200),
        (signed(&event("unknown"), now(), HOOK_SECRET), 200),
        (
            signed(r#"{"type": "settings.langs"}"#, now(), HOOK_SECRET),
            200,
        ),
    ];
    for (number, (request, status)) in cases.into_iter().enumerate() {
        assert_eq!(
            scene.gateway.client().send(request).status,
            status,
            "case {number}"
        );
    }
    assert_eq!(ann.state(), "pending");
}

#[test]
fn a_result_counts_once_in_whatever_order_and_number_webhooks_come() {
    let scene = Scene::generic();
    let mut ann = scene.enrolled("ann", "/medium");
    let session = scene.start(&mut ann);
    scene.set_result(&session, scored(60, 0.9));
    let repeated = event(&session);
    at_once(6, |number| {
        let body = if number < 3 {
            repeated.clone()
        } else {
            event(&session)
        };
        scene
            .gateway
            .client()
            .send(signed(&body, now(), HOOK_SECRET))
            .expect(200)
    });
    scene.finish(&session, json!({"status": "pending"}));
    scene.finish(&session, scored(99, 0.9));
    assert_eq!(
        (ann.state(), scene.attempts(&ann)),
        ("pending".into(), vec!["retry unclear".to_owned()])
    );
}

#[test]
fn a_result_serves_only_its_own_hold_and_only_while_that_is_pending() {
    let scene = Scene::facesign();
    let [mut ann, mut bob] = ["ann", "bob"].map(|user| scene.held(user, "/medium"));
    let [anns, bobs] = [&mut ann, &mut bob].map(|person| scene.start(person));
    let mut borrowed = walk(&scene.asked(&bobs), &[]);
    borrowed["settings"] = scene.asked(&bobs);
    scene.finish(&anns, borrowed);
    bob.client.step(&bob.hold, "cancel", &json!({})).expect(200);
    scene.finish(&bobs, walk(&scene.asked(&bobs), &[]));
    assert_eq!([ann.state(), bob.state()], ["pending", "cancelled"]);
}

#[test]
fn polling_makes_up_for_a_lost_webhook_after_a_restart() {
    let mut scene = Scene::facesign();
    let mut ann = scene.held("ann", "/medium");
    let session = scene.start(&mut ann);
    scene.gateway.kill();
    scene.set_result(&session, walk(&scene.asked(&session), &[]));
    scene.gateway.restart();
    until("a poll", || ann.state() == "verified");
    scene.release(&mut ann);
}

#[test]
fn polling_leaves_half_of_the_rate_limit() {
    let scene = Scene::new(doubles::generic, "type: generic, SIGNED, rate_limit: 12");
    let mut people = ["ann", "bob", "cy", "di"].map(|user| scene.enrolled(user, "/medium"));
    let sessions = people.each_mut().map(|person| scene.start(person));
    until("two polls", || scene.vendor.count("/checks/") >= 2);
    // All four would have been asked about twice by now.
    std::thread::sleep(std::time::Duration::from_secs(5));
    assert!(
        scene.vendor.count("/checks/") <= 5,
        "{}",
        scene.vendor.count("/checks/")
    );
    scene.finish(&sessions[3], scored(99, 0.9));
    assert_eq!(people[3].state(), "verified");
}

#[test]
fn a_vendor_that_does_not_serve_costs_nothing() {
    let scene = Scene::new(
        doubles::generic,
        "type: generic, SIGNED, timeout: 2s, max_starts: 1",
    );
    scene.gateway.enrol("ann");
    let mut ann = scene.enrolled("ann", "/medium");
    let faults: [fn() -> Reply; 6] = [
        Reply::close,
        Reply::hang,
        || Reply::new(500),
        || Reply::new(429).header("Retry-After", "1"),
        || Reply::new(200).body("<html>"),
        || Reply::json(200, &json!({"id": "s1", "url": "javascript:alert(1)"})),
    ];
    for fault in faults {
        scene.vendor.answer(move |_| fault());
        assert_eq!(
            ann.step(&json!({})).expect(503).json()["code"],
            "provider-unavailable"
        );
    }
    assert!(scene.attempts(&ann).is_empty());
    ann.client
        .totp(&ann.hold, &scene.gateway.code("ann"))
        .expect(200);
}

#[test]
fn starting_checks_is_rationed_and_a_second_click_is_free() {
    let scene = Scene::new(doubles::generic, "type: generic, SIGNED, max_starts: 2");
    let mut ann = scene.enrolled("ann", "/medium");
    assert_eq!([0, 1].map(|_| scene.start(&mut ann)), ["s1", "s1"]);
    scene.start(&mut scene.held("ann", "/high"));
    let refused = scene.held("ann", "/critical").step(&json!({})).expect(429);
    assert!(refused.header("retry-after").is_some());
    assert_eq!(scene.sessions.lock().asked.len(), 2);
}

#[test]
fn mistakes_in_a_provider_are_named() {
    let folder = tempfile::tempdir().unwrap();
    let cases = [
        (
            "type: facesing, base_url: https://v.test",
            "did you mean `facesign`",
        ),
        (
            "type: facesign, base_url: https://v.test",
            "`webhook_secret` is missing",
        ),
        (
            "type: biometry, base_url: https://v.test, display: iframe",
            "unknown key `display`",
        ),
        (
            "type: privateid, base_url: https://v.test, client_id: me",
            "`client_secret` is missing",
        ),
        ("type: privateid, base_url: http://v.test", "not encrypted"),
    ];
    for (keys, mistake) in cases {
        let policy = super::POLICY.replace("{upstream}", "http://127.0.0.1:9");
        std::fs::write(
            folder.path().join("app.yaml"),
            format!("{policy}providers:\n  face: {{ {keys}, api_key: k }}\n"),
        )
        .unwrap();
        let ran = stepgate(folder.path(), &["check", "app.yaml"]);
        assert!(
            ran.code == 1 && format!("{}{}", ran.out, ran.err).contains(mistake),
            "{ran:?}"
        );
    }
}
