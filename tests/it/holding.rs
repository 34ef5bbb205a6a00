//! A hold's life: what is kept, who may see it, and how it ends.

mod clients;
mod codes;
mod freshness;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::support::{BANK, Reply, Request, Rig, at_once, reasons, transfer, until};

#[test]
fn the_app_gets_the_held_request_and_the_caller_gets_its_answer() {
    let mut rig = Rig::new(BANK);
    let request = Request::post("/transfer?x=1")
        .form("amount=5000&to_account=bo")
        .header("X-CSRF-token", "held");
    let held = rig.stops(request, 401);
    let (hold, about) = (held.hold(), held.json()["hold"].take());
    assert!(held.header("www-authenticate").is_some());
    assert_eq!(
        held.header("content-type"),
        Some("application/problem+json")
    );
    assert_eq!(
        about["url"],
        format!("http://app.test/.stepgate/holds/{hold}")
    );
    assert_eq!(
        [&about["id"], &about["tier"], &about["description"]],
        [hold.as_str(), "high", "Send 5000 to bo"]
    );
    assert_eq!(about["methods"], json!(["totp"]));
    assert!(
        about["expires_at"]
            .as_str()
            .unwrap()
            .parse::<jiff::Timestamp>()
            .is_ok()
    );
    assert!(
        !held.text().contains("score") && !held.text().contains("large"),
        "{held:?}"
    );
    assert_eq!(rig.ann.release(&hold).expect(401).hold(), hold);

    rig.gateway.verify(&mut rig.ann, "ann", &held);
    rig.stops(
        Request::post("/transfer?x=2").header("Stepgate-Hold", &hold),
        400,
    );
    rig.stops(
        Request::new("PUT", "/transfer?x=1").header("Stepgate-Hold", &hold),
        400,
    );
    rig.app
        .answer(|_| Reply::new(302).header("Location", "/done").body("sent"));
    rig.ann.cookies.insert("theme".into(), "dark".into());
    let swapped = rig
        .ann
        .release_request(&hold)
        .form("amount=9999")
        .header("X-CSRF-token", "later");
    let answer = rig.ann.send(swapped).expect(302);
    assert_eq!(
        (answer.header("location"), answer.text().as_str()),
        (Some("/done"), "sent")
    );
    let seen = rig.app.last();
    assert_eq!(
        [&seen.method, &seen.target, &seen.text()],
        ["POST", "/transfer?x=1", "amount=5000&to_account=bo"]
    );
    assert!(seen.head.contains("X-CSRF-token: held\r\n"), "{seen:?}");
    assert_eq!(
        (seen.headers("cookie"), seen.header("stepgate-hold")),
        (vec!["theme=dark"], None)
    );

    let record = rig
        .gateway
        .decision(seen.header("stepgate-decision").unwrap());
    assert_eq!(
        (reasons(&record), &record["score"]),
        (vec!["large"], &json!(75))
    );
    assert_eq!(
        (&record["outcome"], &record["policy"]),
        (&json!("step_up"), &rig.gateway.policy_version())
    );
}

#[test]
fn a_multipart_body_is_released_bit_for_bit() {
    let mut rig = Rig::new(BANK);
    let head = |rest: &str| format!("--Xy\r\nContent-Disposition: form-data; {rest}\r\n\r\n");
    let fields = [
        ("amount", "5000"),
        ("note", "one\r\ntwo\n"),
        ("tag", "a"),
        ("tag", "b"),
    ];
    let text = fields
        .map(|(name, value)| head(&format!("name=\"{name}\"")) + value + "\r\n")
        .concat();
    let file: Vec<_> = (0..=255).cycle().take(600_000).collect();
    let body = [
        (text + &head("name=\"f\"; filename=\"f.bin\"")).as_bytes(),
        &file,
        b"\r\n--Xy--\r\n",
    ]
    .concat();
    let seen = rig.releases(
        Request::post("/transfer").typed("multipart/form-data; boundary=Xy", body.clone()),
    );
    assert!(seen.body == body);
    assert_eq!(
        seen.header("content-type"),
        Some("multipart/form-data; boundary=Xy")
    );
}

#[test]
fn a_hold_answers_only_to_whoever_made_it() {
    let mut rig = Rig::new(BANK);
    let hold = rig.verified(transfer("amount=5000"));
    rig.gateway.enrol("bob");
    let mut other_device = rig.gateway.client_of("ann");
    other_device.post("/transfer", "amount=1").expect(200);
    let with_her_cookies = rig.ann.clone().with("X-Remote-User", "bob");
    for mut stranger in [
        rig.gateway.client(),
        rig.gateway.client_of("bob"),
        other_device,
        with_her_cookies,
    ] {
        stranger
            .get(&format!("/.stepgate/holds/{hold}"))
            .expect(404);
        stranger.totp(&hold, "000000").expect(404);
        stranger.step(&hold, "cancel", &json!({})).expect(404);
        stranger.send(rig.ann.release_request(&hold)).expect(404);
    }
    assert_eq!(rig.ann.state(&hold), "verified");
}

#[test]
fn the_same_request_gets_the_same_hold_while_it_is_pending() {
    let mut rig = Rig::new(BANK);
    let without_cookies = at_once(8, |_| rig.ann.clone().get("/export").hold());
    assert!(
        without_cookies
            .iter()
            .all(|hold| *hold == without_cookies[0]),
        "{without_cookies:?}"
    );
    rig.passes(transfer("amount=5"));
    let holds = at_once(8, |_| {
        rig.ann.clone().post("/transfer", "amount=5000").hold()
    });
    assert!(holds.iter().all(|hold| *hold == holds[0]), "{holds:?}");
    let held = rig.stops(transfer("amount=5000"), 401);
    assert_eq!(held.hold(), holds[0]);
    assert_ne!(rig.stops(transfer("amount=5001"), 401).hold(), holds[0]);
    rig.gateway.pass(&mut rig.ann, "ann", &held).expect(200);
    assert_ne!(rig.stops(transfer("amount=5000"), 401).hold(), holds[0]);
}

#[test]
fn approving_one_hold_releases_no_other_and_open_holds_are_capped() {
    let mut rig = Rig::new(BANK);
    let [first, second] = ["amount=1111", "amount=2222"].map(|form| rig.stops(transfer(form), 401));
    rig.gateway.pass(&mut rig.ann, "ann", &second).expect(200);
    rig.ann.release(&first.hold()).expect(401);
    rig.gateway.pass(&mut rig.ann, "ann", &first).expect(200);
    assert_eq!(
        rig.app
            .requests()
            .iter()
            .map(|seen| seen.text())
            .collect::<Vec<_>>(),
        ["amount=2222", "amount=1111"]
    );

    let cookies = rig.ann.cookies.clone();
    let statuses: Vec<_> = (0..200)
        .map(|n| {
            rig.ann
                .post("/transfer", &format!("amount={}", 3000 + n))
                .status
        })
        .collect();
    assert_eq!(statuses, [&[401; 20][..], &[429; 180]].concat());
    assert_eq!(rig.ann.cookies, cookies);
    rig.passes(transfer("amount=5"));
}

#[test]
fn an_expired_or_cancelled_hold_is_gone_and_says_that_nothing_was_sent() {
    let mut rig = Rig::new(BANK);
    let cancelled = rig.verified(transfer("amount=5000"));
    rig.ann.step(&cancelled, "cancel", &json!({})).expect(200);
    rig.gateway
        .reload(&BANK.replace("max_body: 1MiB", "expires: 1s"));
    let expired = rig.stops(transfer("amount=5000"), 401).hold();
    until("the hold to expire", || {
        rig.ann.state(&expired) == "expired"
    });
    for (hold, state) in [(cancelled, "cancelled"), (expired, "expired")] {
        rig.ann.totp(&hold, &rig.gateway.code("ann")).expect(410);
        assert_eq!(
            rig.stops(rig.ann.release_request(&hold), 410).json()["state"],
            state
        );
        let page = rig
            .ann
            .send(Request::get(&format!("/.stepgate/holds/{hold}")).navigation());
        assert!(page.text().contains("Nothing was sent"), "{page:?}");
    }
}

#[test]
fn a_deny_rule_is_checked_again_at_release() {
    let mut rig = Rig::new(BANK);
    let hold = rig.verified(transfer("amount=5000&to_account=bo"));
    rig.gateway.reload(&BANK.replace("\"barred\"", "\"bo\""));
    rig.stops(rig.ann.release_request(&hold), 403);
    assert_eq!(rig.ann.state(&hold), "failed");
    rig.stops(rig.ann.release_request(&hold), 410);
}

#[test]
fn a_review_waits_for_an_analyst() {
    let mut rig = Rig::new(&BANK.replace("then: deny", "then: review"));
    for (action, status, sent) in [("reject", 410, 0), ("approve", 200, 1)] {
        let hold = rig
            .stops(transfer("amount=5&to_account=barred"), 401)
            .hold();
        rig.ann.totp(&hold, &rig.gateway.code("ann")).expect(409);
        assert_eq!(
            rig.ann.release(&hold).expect(401).json()["hold"]["state"],
            "in_review"
        );
        rig.gateway
            .admin(
                "POST",
                &format!("/v1/holds/{hold}/review"),
                &json!({"action": action}),
            )
            .expect(200);
        rig.ann.release(&hold).expect(status);
        assert_eq!(rig.app.count(""), sent);
    }
}

#[test]
fn a_user_without_a_factor_is_told_what_to_do() {
    let mut rig = Rig::new(BANK);
    rig.ann = rig.gateway.client_of("bob");
    rig.passes(transfer("amount=5"));
    assert_eq!(rig.stops(transfer("amount=5000"), 403).held(), None);
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| {
            if path.is_dir() {
                files(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

#[test]
fn bodies_and_secrets_are_sealed_and_a_body_is_erased_when_its_hold_ends() {
    let mut rig = Rig::new(BANK);
    // In base32 this is `plain-secret-of-ann!`.
    let secret = "OBWGC2LOFVZWKY3SMV2C233GFVQW43RB";
    rig.gateway
        .admin(
            "PUT",
            "/v1/apps/bank/users/bob",
            &json!({"totp_secret": secret}),
        )
        .expect(200);
    rig.ann.cookies.insert("sid".into(), "plain-cookie".into());
    let request = |amount| {
        let form = format!("amount={amount}&to_account=plain-payee&pin=plain-body");
        Request::post("/transfer?q=plain-query")
            .form(&form)
            .header("X-Key", "plain-header")
    };
    let (released, cancelled) = (rig.verified(request(5000)), rig.verified(request(6000)));
    rig.gateway.decisions(2);
    rig.gateway.kill();
    let kept = files(&rig.gateway.path("state"));
    for path in &kept {
        assert_eq!(
            path.metadata().unwrap().permissions().mode() & 0o077,
            0,
            "{path:?}"
        );
    }
    for path in kept.into_iter().chain([rig.gateway.path("log")]) {
        let text = String::from_utf8_lossy(&fs::read(&path).unwrap()).into_owned();
        assert!(
            !text.contains("plain-") && !text.contains(secret),
            "{path:?}"
        );
    }

    let ledger = rig.gateway.path("state/ledger.db");
    let bodies = || {
        let ledger = rusqlite::Connection::open(&ledger).unwrap();
        ledger
            .query_row("SELECT COUNT(*) FROM held", [], |row| row.get::<_, i64>(0))
            .unwrap()
    };
    assert_eq!(bodies(), 2);
    rig.gateway.restart();
    rig.ann.release(&released).expect(200);
    rig.ann.step(&cancelled, "cancel", &json!({})).expect(200);
    assert_eq!(bodies(), 0);
    rig.gateway
        .reload(&BANK.replace("max_body: 1MiB", "expires: 1s"));
    rig.stops(request(7000), 401);
    until("the expired body to be erased", || bodies() == 0);
}
