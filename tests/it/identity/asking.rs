//! A `whoami` that real apps can serve.

use super::app::{Habits, Kind};
use super::site::{CREDENTIALS, Site, WHOAMI, keeping, login, pay, policy, with_cookie};

fn whoami(keys: &str) -> String {
    format!("whoami: {{ session_cookie: sid, {keys} }}")
}

#[test]
fn the_name_is_read_from_json_a_page_or_a_header() {
    let site = Site::new(Habits::rotating(), &[WHOAMI]);
    for keys in [
        "path: /me.html, user_selector: '#account a'",
        "path: /me.html, user_selector: 'input[name=login]'",
        "path: /me.html, user_selector: '#account a', user_attribute: href, user_pattern: '/users/(.+)'",
        "path: /me.html, user_selector: footer, user_pattern: 'as (\\w+) & well'",
        "path: /me, user_header: X-User",
        "path: /me.json, user_field: user.login",
    ] {
        site.gateway.reload(&policy(&[&whoami(keys)]));
        for user in ["ann", "bob"] {
            site.knows(user, &mut site.signed_in_earlier(user));
        }
        site.refuses(&mut site.visitor(), pay());
    }
}

#[test]
fn a_page_that_does_not_have_the_name_names_nobody() {
    let site = Site::new(Habits::default(), &[WHOAMI]);
    let mut ann = site.signed_in("ann");
    for keys in [
        "path: /me.html, user_selector: '#profile a'",
        "path: /me.html, user_selector: footer, user_pattern: 'Hello (.+)'",
        "path: /me, user_header: X-Login",
        "path: /me.html, user_field: user.login",
    ] {
        site.gateway.reload(&policy(&[&whoami(keys)]));
        site.refuses(&mut ann, pay());
    }
}

#[test]
fn it_is_asked_with_all_of_the_apps_cookies_and_only_for_a_guarded_request() {
    let site = Site::new(Habits::default(), &[WHOAMI]);
    let mut ann = site.signed_in_earlier("ann");
    ann.cookies.insert("lang".into(), "en".into());
    ann.get("/wiki").expect(200);
    assert_eq!(site.app.mock.count("/me"), 0);
    site.knows("ann", &mut ann);
    for question in site.app.mock.requests_to("/me") {
        let cookies = question.header("cookie").unwrap();
        for (name, value) in &ann.cookies {
            let is_sent = cookies.contains(&format!("{name}={value}"));
            assert_eq!(is_sent, !name.starts_with("stepgate_"), "{question:?}");
        }
    }
    assert_ne!(site.app.mock.count("/me"), 0);
}

#[test]
fn sessions_from_before_the_gateway_carry_on_beside_new_ones() {
    let site = Site::new(Habits::rotating(), &[&login(), WHOAMI, CREDENTIALS]);
    let mut ann = site.signed_in_earlier("ann");
    site.knows("ann", &mut keeping(&ann, "remember"));
    for _ in 0..2 {
        ann.get("/wiki").expect(200);
        site.knows("ann", &mut ann);
    }
    site.knows("bob", &mut site.signed_in("bob"));
    ann.clone().post("/logout", "").expect(200);
    site.refuses(&mut ann, pay());
}

#[test]
fn two_users_cookies_are_refused_whichever_a_page_prefers() {
    let habits = Habits {
        whoami_differs: true,
        ..Habits::preferring(Kind::Auth)
    };
    let site = Site::new(habits, &[WHOAMI, CREDENTIALS]);
    for sign_in in [Site::signed_in_earlier, Site::signed_in] {
        let [ann, bob] = ["ann", "bob"].map(|user| sign_in(&site, user));
        site.refuses(&mut with_cookie(&ann, "auth_1f", &bob), pay());
        site.refuses(&mut with_cookie(&ann, "sid", &bob), pay());
    }
}
