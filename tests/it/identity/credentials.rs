//! All of a request's credentials have to name one user.

use std::fs;
use std::path::Path;

use serde_json::json;

use super::app::{Habits, Kind, basic, bearer, form, key, password};
use super::site::{CREDENTIALS, Site, WHOAMI, keeping, login, pay, policy, with_cookie};
use crate::support::Request;

/// A payment with each kind of key that a user has, and the kind's name in rules.
fn with_keys(user: &str) -> [(&'static str, Request); 6] {
    let key = key(user);
    [
        ("header", pay().header("X-Api-Key", &key)),
        ("param", Request::post(&format!("/pay?key={key}"))),
        ("param", Request::post("/pay").form(&format!("key={key}"))),
        ("param", Request::post("/pay").json(&json!({"key": key}))),
        ("basic", pay().header("Authorization", &basic(user))),
        ("bearer", pay().header("Authorization", &bearer(user))),
    ]
}

#[test]
fn a_session_goes_with_its_own_users_key_and_with_no_other() {
    let site = Site::new(Habits::default(), &[&login(), CREDENTIALS]);
    let mut ann = site.signed_in("ann");
    for (_, request) in with_keys("bob").into_iter().chain(with_keys("nobody")) {
        site.refuses(&mut ann, request);
    }
    site.refuses(&mut ann, pay().header("X_Api_Key", &key("bob")));
    for (_, request) in with_keys("ann") {
        site.acts_for("ann", &mut ann, request);
    }
}

#[test]
fn a_key_alone_is_held_for_its_owner() {
    let site = Site::new(Habits::default(), &[&login(), CREDENTIALS]);
    for (_, request) in with_keys("bob") {
        site.acts_for("bob", &mut site.gateway.client(), request);
    }
    for (_, request) in with_keys("nobody") {
        site.gateway.client().send(request).expect(403);
    }
}

#[test]
fn a_program_that_keeps_no_cookies_reaches_its_hold_by_its_key() {
    let site = Site::new(Habits::default(), &[&login(), CREDENTIALS]);
    let program = |user| site.gateway.client().with("X-Api-Key", &key(user));
    let hold = program("bob").send(pay()).hold();
    let code = site.gateway.code("bob");
    program("ann").totp(&hold, &code).expect(404);
    program("bob").totp(&hold, &code).expect(200);
    let release = Request::post("/pay").header("Stepgate-Hold", &hold);
    program("ann").send(release.clone()).expect(404);
    program("bob").send(release).expect(200);
    assert_eq!(site.app.take_acts(), ["bob"]);
}

#[test]
fn a_rule_can_tell_which_kind_was_used() {
    let with_rule = |kind: &str| {
        let rule = format!("rules: [{{ name: other, when: '!credential.{kind}', score: 75 }}] }}");
        policy(&[&login(), CREDENTIALS]).replace("at_least: high }", &rule)
    };
    let site = Site::under(Habits::default(), &with_rule("proxy"));
    for allowed in ["header", "param", "basic", "bearer", "cookie", "path_param"] {
        site.gateway.reload(&with_rule(allowed));
        let id = site.signed_in("bob").cookies["sid"].clone();
        let sessions = [
            ("cookie", pay().header("Cookie", &format!("sid={id}"))),
            (
                "path_param",
                Request::post(&format!("/pay;jsessionid={id}")),
            ),
        ];
        for (kind, request) in with_keys("bob").into_iter().chain(sessions) {
            let answer = site.gateway.client().send(request);
            if kind == allowed {
                answer.expect(200);
                assert_eq!(site.app.mock.last().header("stepgate-user"), Some("bob"));
            } else {
                let cancel = format!("/v1/holds/{}/cancel", answer.hold());
                site.gateway.admin("POST", &cancel, &json!({})).expect(200);
            }
        }
    }
}

fn files_with(folder: &Path, secret: &str) -> Vec<String> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.extend(files_with(&path, secret));
        } else if fs::read(&path)
            .is_ok_and(|bytes| memchr::memmem::find(&bytes, secret.as_bytes()).is_some())
        {
            found.push(path.display().to_string());
        }
    }
    found
}

#[test]
fn no_file_and_no_answer_to_an_operator_has_a_key_or_a_cookie_in_clear() {
    let mut site = Site::new(Habits::default(), &[&login(), CREDENTIALS]);
    let mut ann = site.signed_in("ann");
    let mut secrets = vec![key("ann"), key("bob"), basic("bob"), password("bob")];
    secrets.extend(["sid", "remember", "auth_1f"].map(|name| ann.cookies[name].clone()));
    let in_url = Request::post(&format!("/pay;jsessionid={}", ann.cookies["sid"]));
    site.gateway.client().send(in_url).hold();
    for (_, request) in with_keys("bob") {
        site.refuses(&mut ann, request.clone());
        site.acts_for("bob", &mut site.gateway.client(), request);
    }
    for (_, request) in with_keys("ann") {
        ann.send(request).hold();
    }
    ann.get(&format!("/wiki?key={}", key("ann"))).expect(200);

    let holds = site.gateway.admin_get("/v1/holds");
    let mut shown = holds.to_string();
    for hold in holds["items"].as_array().unwrap() {
        let path = format!("/v1/holds/{}", hold["id"].as_str().unwrap());
        shown += &site.gateway.admin_get(&path).to_string();
    }
    site.gateway.stop();
    let folder = site.gateway.path("");
    assert!(!files_with(&folder, "bob").is_empty());
    for secret in secrets {
        assert_eq!(files_with(&folder, &secret), [""; 0], "{secret}");
        assert!(!shown.contains(&secret), "{secret} in {shown}");
    }
}

#[test]
fn a_listed_header_that_no_whoami_explains_is_refused() {
    let list = "credentials: [{ header: X-Switch-User }]";
    let site = Site::new(Habits::default(), &[&login(), list]);
    let mut ann = site.signed_in("ann");
    site.refuses(&mut ann, pay().header("X-Switch-User", "bob"));
    site.knows("ann", &mut ann);
}

#[test]
fn another_users_second_cookie_is_refused_whether_it_is_listed_or_not() {
    let login = login();
    for identity in [&[&login, CREDENTIALS][..], &[&login], &[&login, WHOAMI]] {
        let habits = Habits {
            whoami_differs: true,
            ..Habits::preferring(Kind::Auth)
        };
        let mut site = Site::new(habits, identity);
        let [mut ann, bob] = ["ann", "bob"].map(|user| site.signed_in(user));
        for _ in 0..2 {
            for name in ["auth_1f", "remember"] {
                site.refuses(&mut with_cookie(&ann, name, &bob), pay());
            }
            site.knows("ann", &mut ann);
            site.gateway.restart();
        }
    }
}

#[test]
fn a_listed_cookie_that_the_gateway_never_saw_is_refused() {
    let site = Site::new(Habits::preferring(Kind::Auth), &[&login(), CREDENTIALS]);
    let (ann, bob) = (site.signed_in("ann"), site.signed_in_earlier("bob"));
    with_cookie(&ann, "auth_1f", &bob).send(pay()).expect(403);
}

#[test]
fn a_release_with_another_users_credential_sends_nothing_and_spoils_nothing() {
    let site = Site::new(Habits::preferring(Kind::Auth), &[&login(), CREDENTIALS]);
    let [mut ann, bob] = ["ann", "bob"].map(|user| site.signed_in(user));
    let held = ann.send(pay());
    let hold = site.gateway.verify(&mut ann, "ann", &held);
    let release = ann.release_request(&hold);
    site.refuses(&mut with_cookie(&ann, "auth_1f", &bob), release.clone());
    ann.send(release).expect(200);
    assert_eq!(site.app.take_acts(), ["ann"]);
}

#[test]
fn cookies_that_every_sign_in_sets_alike_stop_nobody() {
    let habits = Habits {
        shared_cookies: &["lang=en", "auth_test=Cookie+check", "node=web-07.rack-12"],
        ..Habits::default()
    };
    let site = Site::new(habits, &[&login(), CREDENTIALS]);
    let [mut ann, mut bob] = ["ann", "bob"].map(|user| site.signed_in(user));
    site.knows("ann", &mut ann);
    site.knows("bob", &mut bob);
}

#[test]
fn an_ignored_cookie_names_nobody() {
    let site = Site::new(Habits::default(), &[&login(), "ignore_cookies: [auth_1f]"]);
    let [ann, bob] = ["ann", "bob"].map(|user| site.signed_in(user));
    site.knows("ann", &mut with_cookie(&ann, "auth_1f", &bob));
    site.refuses(&mut with_cookie(&ann, "remember", &bob), pay());
}

#[test]
fn a_session_in_the_url_counts_like_one_in_a_cookie() {
    let habits = Habits::preferring(Kind::SessionInUrl);
    let site = Site::new(habits, &[&login(), CREDENTIALS]);
    let [mut ann, bob] = ["ann", "bob"].map(|user| site.signed_in(user));
    let as_bob = Request::post(&format!("/pay;jsessionid={}", bob.cookies["sid"]));
    site.refuses(&mut ann, as_bob.clone());
    site.acts_for("bob", &mut site.gateway.client(), as_bob);
}

#[test]
fn a_split_cookie_is_known_by_its_plain_name_beside_whole_ones() {
    for identity in [&login(), WHOAMI] {
        let habits = Habits {
            splits_for: Some("ann"),
            ..Habits::rotating()
        };
        let site = Site::new(habits, &[identity]);
        let mut ann = keeping(&site.signed_in("ann"), "sid");
        let mut bob = keeping(&site.signed_in("bob"), "sid");
        assert_eq!(ann.cookies["sid"], "chunks-2");
        for _ in 0..2 {
            site.knows("ann", &mut ann);
            site.knows("bob", &mut bob);
        }

        // Now both have `sid=chunks-2`.
        site.app.change(|habits| habits.splits_for = Some("bob"));
        bob.get("/home").expect(200);
        let held = ann.send(pay());
        let hold = site.gateway.verify(&mut ann, "ann", &held);
        let mut mixed = with_cookie(&with_cookie(&ann, "sidC1", &bob), "sidC2", &bob);
        assert_ne!(mixed.release(&hold).status, 200);
        site.knows("bob", &mut bob);
    }
}

#[test]
fn a_proxys_header_and_the_apps_session_have_to_agree() {
    let site = Site::new(Habits::default(), &[&login(), "header: X-Remote-User"]);
    let mut ann = site.gateway.client_of("ann");
    ann.post("/login", &form("ann")).expect(302);
    site.knows("ann", &mut ann);
    site.refuses(&mut ann, pay().header("X-Remote-User", "bob"));
}
