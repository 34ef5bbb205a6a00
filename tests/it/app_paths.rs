//! Apps under a path, and several of them on one host.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use crate::biometric::doubles;
use crate::factors::issuer::Issuer;
use crate::support::{Client, Gateway, Message, Mock, Reply, Request};

const PAY: &str = "routes: [{ action: pay, match: POST /pay, at_least: high }]";

fn policy(name: &str, url: &str, app: &Mock, rest: &str) -> String {
    format!(
        "version: 1\napp: {name}\npublic_url: {url}\nupstream: {}\nidentity: {{ header: X-Remote-User }}\n\
         tiers:\n  high: {{ score: 75, verify: [totp], fresh_for: 10m }}\n{rest}\n",
        app.url()
    )
}

fn tracker(rest: &str) -> (Mock, Gateway) {
    let app = Mock::app();
    let gateway = Gateway::start(
        &policy("tracker", "http://app.test/tracker/", &app, rest),
        &app,
    );
    (app, gateway)
}

/// The apps `root`, `tracker` and `inner`, which lies within `tracker`.
fn three(scheme: &str) -> ([Mock; 3], Gateway) {
    let apps = [Mock::app(), Mock::app(), Mock::app()];
    let at = |name, path, app| policy(name, &format!("{scheme}://app.test{path}"), app, PAY);
    let both = format!("[{scheme}://app.test, {scheme}://www.app.test]");
    let gateway = Gateway::with(&policy("root", &both, &apps[0], PAY))
        .file("policies/tracker.yaml", at("tracker", "/tracker", &apps[1]))
        .file(
            "policies/inner.yaml",
            at("inner", "/tracker/inner", &apps[2]),
        )
        .start();
    (apps, gateway)
}

/// Verifies and releases a hold of the app at `path`.
#[track_caller]
fn pass(gateway: &Gateway, client: &mut Client, path: &str, held: &Message) -> Message {
    let hold = held.hold();
    let code = json!({"code": gateway.code("ann")});
    client
        .post_json(&format!("{path}/.stepgate/holds/{hold}/totp"), &code)
        .expect(200);
    client.release(&hold)
}

fn follow(client: &mut Client, answer: Message) -> Message {
    client.send(Request::get(answer.expect(303).header("location").unwrap()).navigation())
}

#[track_caller]
fn assert_links_stay_in_tracker(page: &Message) {
    let link = regex::Regex::new(r#"(?:href|src|action|data-hold)="(/[^"]*)""#).unwrap();
    let text = page.text();
    let links: Vec<_> = link
        .captures_iter(&text)
        .map(|found| found[1].to_owned())
        .collect();
    assert!(links.len() >= 3, "{page:?}");
    assert!(
        links.iter().all(|link| link.starts_with("/tracker/")),
        "{links:?}"
    );
}

#[test]
fn a_hold_and_its_token_name_the_path() {
    let (app, gateway) = tracker(PAY);
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    let held = ann.post("/tracker/pay?a=1", "");
    let url = format!("http://app.test/tracker/.stepgate/holds/{}", held.hold());
    assert_eq!(held.json()["hold"]["url"], url);
    assert_eq!(held.header("stepgate-app-path"), Some("/tracker"));
    pass(&gateway, &mut ann, "/tracker", &held).expect(200);

    let sent = app.last();
    assert_eq!(sent.target, "/tracker/pay?a=1");
    let claims = sent
        .header("stepgate-token")
        .unwrap()
        .split('.')
        .nth(1)
        .unwrap();
    let claims: Value = serde_json::from_slice(&URL_SAFE_NO_PAD.decode(claims).unwrap()).unwrap();
    assert_eq!(claims["iss"], "http://app.test/tracker");
    assert_eq!(claims["htu"], "http://app.test/tracker/pay");
    ann.get("/tracker/.stepgate/jwks.json").expect(200);
    for outside in [
        "/",
        "/pay",
        "/trackers",
        "/Tracker/pay",
        "/.stepgate/jwks.json",
    ] {
        ann.get(outside).expect(404);
    }
    ann.get("/tracker/../pay").expect(400);
    assert_eq!(app.requests().len(), 1);
}

#[test]
fn pages_and_redirects_stay_under_the_path() {
    let (_app, gateway) = tracker(PAY);
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    let held = ann.send(Request::post("/tracker/pay").form("").navigation());
    assert_links_stay_in_tracker(&follow(&mut ann, held).expect(200));
    let missing = ann.send(Request::get("/tracker/.stepgate/none").navigation());
    assert_links_stay_in_tracker(&missing.expect(404));
    ann.get("/tracker/.stepgate/page.css").expect(200);

    let locked = ann.send(Request::get("/tracker/.stepgate/account").navigation());
    let step = format!("{}/totp", locked.header("location").unwrap());
    let unlocked = ann.post(&step, &format!("code={}", gateway.code("ann")));
    let account = follow(&mut ann, unlocked).expect(200);
    assert!(
        account
            .text()
            .contains("/tracker/.stepgate/account/new-codes")
    );
    assert_links_stay_in_tracker(&account);
    let closed = ann.post("/tracker/.stepgate/account/close", "a=1");
    assert_eq!(closed.header("location"), Some("/tracker/"));
}

#[test]
fn the_injected_script_is_the_apps_own() {
    let (app, gateway) = tracker(&format!("client_script: inject\n{PAY}"));
    app.answer(|_| {
        Reply::new(200)
            .header("Content-Type", "text/html")
            .header("Content-Security-Policy", "script-src 'none'")
            .body("<html><head></head></html>")
    });
    let page = gateway
        .client()
        .send(Request::get("/tracker/").navigation());
    assert!(
        page.text()
            .contains(r#"src="/tracker/.stepgate/client.js""#),
        "{page:?}"
    );
    assert_eq!(
        page.header("content-security-policy"),
        Some("script-src http://app.test/tracker/.stepgate/")
    );
}

#[test]
fn providers_are_sent_back_to_the_path() {
    let (app, issuer) = (Mock::app(), Issuer::start());
    let vendor = Mock::start(doubles::serve(doubles::generic, &std::sync::Arc::default()));
    let providers = format!(
        "providers:\n  sso: {{ type: oidc, issuer: \"{}\", client_id: bank, client_secret: s }}\n  \
         face: {{ type: generic, base_url: \"{}\", api_key: {}, webhook_secret: {} }}\n{PAY}",
        issuer.server.url(),
        vendor.url(),
        doubles::KEY,
        doubles::HOOK_SECRET,
    );
    let policy = policy("tracker", "http://app.test/tracker", &app, &providers);
    let gateway = Gateway::start(&policy.replace("[totp]", "[sso, face]"), &app);
    let record = json!({"provider_ids": {"face": "id-ann"}});
    gateway
        .admin("PUT", "/v1/apps/tracker/users/ann", &record)
        .expect(200);
    let mut ann = gateway.client_of("ann");
    let hold = ann.post("/tracker/pay", "").hold();
    let mut start = |method| {
        ann.post_json(
            &format!("/tracker/.stepgate/holds/{hold}/{method}"),
            &json!({}),
        )
        .expect(200)
        .json()
    };

    let url = url::Url::parse(start("sso")["url"].as_str().unwrap()).unwrap();
    let (_, back) = url
        .query_pairs()
        .find(|(name, _)| name == "redirect_uri")
        .unwrap();
    assert_eq!(back, "http://app.test/tracker/.stepgate/oidc/callback");
    start("face");
    let asked = vendor.requests()[0].text();
    for path in ["webhooks/face", "providers/face/back/"] {
        assert!(
            asked.contains(&format!("http://app.test/tracker/.stepgate/{path}")),
            "{asked}"
        );
    }
}

#[test]
fn patterns_are_full_or_else_relative() {
    let (_app, gateway) = tracker(
        "routes:\n  - { action: full, match: POST /tracker/full, at_least: high }\n  \
         - { action: relative, match: POST /admin/**, except: POST /admin/open, at_least: high }\n  \
         - { action: either, match: 'POST /{id}/close', at_least: high }",
    );
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    for (path, status) in [
        ("/tracker/full", 401),
        ("/tracker/tracker/full", 200),
        ("/tracker/admin/users", 401),
        ("/tracker/admin/open", 200),
        ("/tracker/close", 401),
        ("/tracker/7/close", 401),
    ] {
        assert_eq!(ann.post(path, "").status, status, "{path}");
    }
}

#[test]
fn whoami_may_be_relative() {
    let app = Mock::start(|request| match request.path() {
        "/tracker/me" => Reply::json(200, &json!({"name": "ann"})),
        _ => Reply::new(404),
    });
    let whoami = "{ whoami: { path: /me, session_cookie: SID, user_field: name } }";
    let policy = policy("tracker", "http://app.test/tracker", &app, PAY);
    let gateway = Gateway::start(&policy.replace("{ header: X-Remote-User }", whoami), &app);
    gateway.enrol("ann");
    gateway
        .client()
        .with("Cookie", "SID=abc")
        .post("/tracker/pay", "")
        .hold();
}

#[test]
fn the_longest_path_chooses_the_app() {
    let (apps, gateway) = three("http");
    for (path, app) in [
        ("/", 0),
        ("/trackers", 0),
        ("/tracker.png", 0),
        ("/a//b%20c", 0),
        ("/tracker", 1),
        ("/tracker?a=/../b", 1),
        ("/tracker/a/../b%2Fc;d", 1),
        ("/tracker/innermost", 1),
        ("/tracker/inner/", 2),
    ] {
        gateway.client().get(path).expect(200);
        assert_eq!(apps[app].last().target, path);
    }
    let same = Request::get("/tracker").header("X-Original-URL", "/tracker?a=1");
    gateway.client().send(same).expect(200);
}

#[test]
fn no_spelling_crosses_from_one_app_to_another() {
    let (apps, gateway) = three("http");
    let mut ann = gateway.client_of("ann");
    for path in [
        "/Tracker/pay",
        "//tracker/pay",
        "//host/tracker/pay",
        "/./tracker/pay",
        "/%74racker/pay",
        "/%2574racker/pay",
        "/trac%E2%84%AAer/pay",
        "/tracker%2Fpay",
        "/tracker%5Cpay",
        "/tracker;v=1/pay",
        "/tracker./pay",
        "/x/../tracker/pay",
        "/tracker/../pay",
        "/tracker/%2e%2e/pay",
        "/tracker/..;/pay",
        "/tracker/..%5Cpay",
        "/tracker//inner/pay",
        "/tracker/INNER/pay",
        "/tracker/inner/../pay",
        "http://app.test/tracker/../pay",
    ] {
        assert_eq!(ann.post(path, "").status, 400, "{path}");
    }
    for (path, header, other) in [
        ("/", "X-Original-URL", "/tracker/pay"),
        ("/tracker/", "X_Rewrite_URL", "/pay"),
    ] {
        ann.send(Request::post(path).header(header, other))
            .expect(400);
    }
    ann.send(Request::post("/tracker/pay").header("Host", "www.app.test"))
        .expect(404);
    assert!(apps.iter().all(|app| app.requests().is_empty()));
}

#[test]
fn each_app_keeps_its_own_cookies_and_holds() {
    let (apps, mut gateway) = three("https");
    let mut ann = gateway.client_of("ann");
    let all = [
        ("root", ""),
        ("tracker", "/tracker"),
        ("inner", "/tracker/inner"),
    ];
    for (name, path) in all {
        gateway.app = name.to_owned();
        gateway.enrol("ann");
        let held = ann.post(&format!("{path}/pay"), "");
        for (_, other) in all.iter().filter(|(other, _)| *other != name) {
            ann.get(&format!("{other}/.stepgate/holds/{}", held.hold()))
                .expect(404);
        }
        let released = pass(&gateway, &mut ann, path, &held).expect(200);
        let cookie = released.header("set-cookie").unwrap();
        assert!(
            cookie.starts_with("__Host-") && cookie.contains("; Path=/;"),
            "{cookie}"
        );
    }
    for ((_, path), app) in all.iter().zip(&apps) {
        ann.post(&format!("{path}/pay"), "").expect(200);
        assert_eq!(app.last().header("cookie"), None);
    }
    assert_eq!(
        ann.cookies
            .keys()
            .filter(|name| name.contains("device"))
            .count(),
        1
    );
}

#[test]
fn a_path_that_cannot_work_is_refused() {
    let app = Mock::app();
    for (url, message) in [
        ("http://app.test/a%20b", "cannot be served under this path"),
        ("http://app.test/a//b", "cannot be served under this path"),
        (
            "http://app.test/.stepgate",
            "cannot be served under this path",
        ),
        ("http://app.test/a?b", "has a query"),
        (
            "[http://app.test/a, http://www.app.test]",
            "different paths",
        ),
        ("http://app.test/TAKEN", "is already the public URL of"),
    ] {
        let ran = Gateway::with(&policy("new", url, &app, PAY))
            .file(
                "policies/old.yaml",
                policy("old", "http://app.test/taken", &app, PAY),
            )
            .refusal();
        assert!(ran.err.contains(message), "{url}: {ran:?}");
    }
}
