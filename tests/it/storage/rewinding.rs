//! What was spent or withdrawn after a copy was taken stays so when only the copy is left.

use serde_json::{Value, json};

use super::*;
use crate::support::{Reply, totp};

fn recovery_codes(gateway: &Gateway, user: &str) -> Vec<String> {
    let invited = gateway
        .admin(
            "POST",
            &format!("/v1/apps/bank/users/{user}/invite"),
            &json!({}),
        )
        .expect(200)
        .json();
    let mut client = gateway.client_of(user);
    let unlock = client
        .send(Request::get("/.stepgate/account").navigation())
        .hold();
    client
        .step(&unlock, "invitation", &json!({"code": invited["code"]}))
        .expect(200);
    let shown = client
        .post("/.stepgate/account/new-codes", "")
        .expect(200)
        .text();
    shown
        .split("<li><code>")
        .skip(1)
        .map(|rest| rest.split('<').next().unwrap().to_owned())
        .collect()
}

fn try_code(gateway: &Gateway, user: &str, method: &str, code: &str) -> u16 {
    let mut client = gateway.client_of(user);
    let hold = client.send(transfer("amount=5000")).hold();
    client.step(&hold, method, &json!({"code": code})).status
}

fn admin_token(gateway: &Gateway) -> Value {
    gateway
        .admin(
            "POST",
            "/v1/tokens",
            &json!({"name": "ada", "role": "admin"}),
        )
        .expect(200)
        .json()["token"]
        .take()
}

fn try_token(gateway: &Gateway, token: &Value) -> u16 {
    gateway
        .owner()
        .with(
            "Authorization",
            &format!("Bearer {}", token.as_str().unwrap()),
        )
        .get("/v1/holds")
        .status
}

fn signing_key(gateway: &Gateway) -> String {
    gateway.admin_get("/v1/keys")["items"][0]["kid"]
        .as_str()
        .unwrap()
        .to_owned()
}

fn is_published(gateway: &Gateway, key: &str) -> bool {
    gateway.admin_get("/v1/keys").to_string().contains(key)
}

#[test]
fn no_code_token_or_key_comes_back_to_life() {
    let (app, from, to) = (Mock::app(), Store::embedded(), Store::embedded());
    let gateway = from.start(&app);
    let (codes, secret) = (recovery_codes(&gateway, "bob"), gateway.enrol("cy"));
    let (token, key) = (admin_token(&gateway), signing_key(&gateway));
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    let held = ann.post("/profile", "");
    gateway.pass(&mut ann, "ann", &held).expect(200);
    ann.post("/profile", "").expect(200);
    let verification = format!(
        "/v1/verifications/{}?max_age=3600",
        app.requests()[0].header("stepgate-decision").unwrap()
    );
    assert_eq!(gateway.admin_get(&verification)["fresh"], true);
    let file = from.backup("b");
    let code = totp(&secret, 1);
    assert_eq!(
        [
            try_code(&gateway, "bob", "recovery", &codes[0]),
            try_code(&gateway, "cy", "totp", &code)
        ],
        [200; 2]
    );

    from.run(&["restore", &file]).is(0, "Put back");
    assert_eq!(
        [0, 1].map(|which| try_code(&gateway, "bob", "recovery", &codes[which])),
        [403, 200]
    );
    to.run(&["restore", &file]).is(0, "Restored");
    let gateway = to.start(&app);
    assert_eq!(
        [
            try_code(&gateway, "bob", "recovery", &codes[0]),
            try_code(&gateway, "cy", "totp", &code)
        ],
        [403; 2]
    );
    assert_eq!(try_token(&gateway, &token), 401);
    assert!(!is_published(&gateway, &key));
    assert_eq!(gateway.admin_get(&verification)["fresh"], false);
    let mut ann = follow(&ann, &gateway);
    let held = ann.post("/profile", "").expect(401);
    gateway.pass(&mut ann, "ann", &held).expect(200);
    ann.post("/profile", "").expect(200);
}

#[test]
fn what_the_operator_vouches_for_stays_good() {
    let (app, from, to) = (Mock::app(), Store::embedded(), Store::embedded());
    let gateway = from.start(&app);
    let (codes, token, key) = (
        recovery_codes(&gateway, "bob"),
        admin_token(&gateway),
        signing_key(&gateway),
    );
    to.run(&[
        "restore",
        &from.backup("b"),
        "--trust",
        "codes,admin-tokens,signing-keys",
    ])
    .is(0, "Restored");
    let gateway = to.start(&app);
    assert_eq!(
        [
            try_code(&gateway, "bob", "recovery", &codes[0]),
            try_token(&gateway, &token)
        ],
        [200; 2]
    );
    assert!(is_published(&gateway, &key));
}

#[test]
fn a_session_that_may_have_signed_out_is_over() {
    let login = "{ login: { match: POST /login, user_field: user, success: { status: 200 }, session_cookie: SID } }";
    let policy = POLICY.replace("{ header: X-Remote-User }", login);
    let (from, to) = (Store::embedded(), Store::embedded());
    let app = Mock::start(|request| match request.path() {
        "/login" => {
            Reply::new(200).header("Set-Cookie", &format!("SID={}; Path=/", fastrand::u64(..)))
        }
        _ => Reply::new(200),
    });
    let gateway = from.start_with(&policy, KEY, &app);
    let mut ann = gateway.client();
    ann.post("/login", "user=ann").expect(200);
    ann.send(transfer("amount=5")).expect(200);
    to.run(&["restore", &from.backup("b")]).is(0, "Restored");
    let gateway = to.start_with(&policy, KEY, &app);
    let mut ann = follow(&ann, &gateway);
    ann.send(transfer("amount=5")).expect(403);
    ann.post("/login", "user=ann").expect(200);
    ann.send(transfer("amount=5")).expect(200);
}

/// `copy` takes a copy of the stopped store by the operator's own means.
fn a_copy_by_other_means_is_made_safe_in_place(store: &Store, copy: impl FnOnce() -> Store) {
    let app = Mock::app();
    let mut gateway = store.start(&app);
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    let hold = verified(&gateway, &mut ann, 5000);
    gateway.stop();
    let copy = copy();
    gateway.restart();
    release(&mut ann, &hold).expect(200);
    copy.run(&["restore", "--in-place"]).is(0, "1 open hold(s)");
    let gateway = copy.start(&app);
    assert_eq!(
        release(&mut follow(&ann, &gateway), &hold)
            .expect(409)
            .json()["state"],
        "outcome_unknown"
    );
    assert_eq!(app.count(""), 1);
    assert_eq!(gateway.admin_get("/v1/audit/verify")["ok"], true);
}

#[test]
fn a_copied_folder_is_made_safe_in_place() {
    let store = Store::embedded();
    a_copy_by_other_means_is_made_safe_in_place(&store, || {
        let copy = Store::embedded();
        assert!(
            Command::new("cp")
                .args(["-a", &store.file("state"), &copy.file("state")])
                .status()
                .unwrap()
                .success()
        );
        copy
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_database_from_pg_dump_is_made_safe_in_place() {
    let store = Store::postgres_only();
    a_copy_by_other_means_is_made_safe_in_place(&store, || {
        let (copy, dump) = (Store::postgres_only(), store.file("dump.sql"));
        let [from, to] = [&store, &copy].map(|store| store.postgres.as_ref().unwrap().url());
        for (program, args) in [
            ("pg_dump", ["-f", &dump, &from]),
            ("psql", ["-qf", &dump, &to]),
        ] {
            assert!(
                Command::new(program)
                    .args(args)
                    .output()
                    .unwrap()
                    .status
                    .success(),
                "{program}"
            );
        }
        copy
    });
}
