//! Sign-ins as apps do them, and whom each binds.

use super::app::{Habits, Kind, Page, basic, form, key, password};
use super::site::{
    CREDENTIALS, REDIRECT, STEP_UP, Site, WHOAMI, keeping, login, login_with, pay, with_cookie,
};
use crate::support::{Client, Request};

const WRONG: &str = "user=ann&password=wrong";
const NAME_FIRST: &str = "name_first: true";

/// Each way in which an app may treat the session's id.
fn session_habits() -> [Habits; 4] {
    [(false, false), (false, true), (true, false), (true, true)].map(|(rotates, keeps_id)| Habits {
        rotates,
        keeps_id,
        ..Habits::default()
    })
}

/// A payment from this browser is refused, or it is asked of the user whom the app takes it for.
#[track_caller]
fn assert_not_mistaken(site: &Site, browser: &Client) {
    for mut browser in [browser.clone(), keeping(browser, "sid")] {
        let answer = browser.send(pay());
        match answer.held() {
            Some(_) => assert_eq!(site.asked(&answer), browser.get("/home").text()),
            None => assert!(matches!(answer.status, 400 | 403), "{answer:?}"),
        }
    }
}

#[test]
fn a_credential_beside_a_wrong_password_binds_nothing_to_the_typed_name() {
    let login = login_with(&["success: { status: 302, new_cookie: true }"]);
    for identity in [&[&login, CREDENTIALS][..], &[&login, WHOAMI, CREDENTIALS]] {
        let site = Site::new(Habits::default(), identity);
        for bob in [site.signed_in("bob"), site.signed_in_earlier("bob")] {
            for name in ["sid", "auth_1f", "remember"] {
                let mut mixed = with_cookie(&site.visitor(), name, &bob);
                mixed.send(Request::post(&format!("/login?{WRONG}")));
                assert_not_mistaken(&site, &mixed);
            }
        }
    }
}

#[test]
fn a_key_or_a_session_in_the_url_of_a_sign_in_binds_nothing_to_the_typed_name() {
    let site = Site::new(Habits::default(), &[&login(), CREDENTIALS]);
    let id = site.signed_in("bob").cookies["sid"].clone();
    for request in [
        Request::post("/login").header("X-Api-Key", &key("bob")),
        Request::post("/login").header("Authorization", &basic("bob")),
        Request::post(&format!("/login?key={}", key("bob"))),
        Request::post(&format!("/login;jsessionid={id}")),
    ] {
        let mut mixed = site.visitor();
        mixed.send(request.form(WRONG));
        site.refuses(&mut mixed, pay());
    }
}

#[test]
fn an_unlisted_cookie_of_another_users_sign_in_binds_nothing_either() {
    let site = Site::new(Habits::preferring(Kind::Auth), &[&login()]);
    let mut mixed = keeping(&site.signed_in("bob"), "auth_1f");
    mixed.send(Request::post(&format!("/login?{WRONG}")));
    site.refuses(&mut mixed, pay());
}

#[test]
fn two_users_take_turns_in_one_browser_with_or_without_signing_out() {
    let login = login();
    for identity in [&[&login, CREDENTIALS][..], &[&login], &[&login, WHOAMI]] {
        let site = Site::new(Habits::default(), identity);
        for habits in session_habits() {
            site.app.change(|own| *own = habits);
            let mut browser = site.signed_in("ann");
            browser.post("/logout", "").expect(200);
            browser.get("/login").expect(200);
            browser
                .post("/login", &(form("bob") + "&stay=1"))
                .expect(302);
            site.knows("bob", &mut browser);
            browser.post("/login", &form("ann")).expect(302);
            site.knows("ann", &mut browser);
        }
    }
}

#[test]
fn a_failed_try_clears_what_would_bring_the_last_user_back() {
    let site = Site::new(Habits::default(), &[&login(), CREDENTIALS]);
    let mut browser = site.signed_in("ann");
    browser.post("/login", "user=ann&password=wrong");
    assert!(browser.cookies.contains_key("remember"));
    browser.post("/login", "user=bob&password=wrong");
    browser.get("/login").expect(200);
    site.refuses(&mut browser, super::site::pay());
    browser.post("/login", &form("bob")).expect(302);
    site.knows("bob", &mut browser);
}

#[test]
fn a_mistyped_name_or_password_does_not_spoil_the_next_try() {
    let site = Site::new(Habits::default(), &[&login(), CREDENTIALS]);
    for habits in session_habits() {
        site.app.change(|own| *own = habits);
        let mut ann = site.visitor();
        for mistake in [&form("anm"), "user=bob&password=wrong", WRONG] {
            assert_eq!(ann.post("/login", mistake).text(), "Wrong password");
            site.refuses(&mut ann, pay());
        }
        ann.post("/login", &form("ann")).expect(302);
        let sent = site.app.mock.last();
        // The form's token against cross-site posts would belong to that session.
        assert!(sent.header("cookie").unwrap().contains("sid="));
        site.knows("ann", &mut ann);
    }
}

#[test]
fn the_body_can_tell_success() {
    for (shape, success, failure) in [
        (
            "success: { json: { result.ok: true } }",
            r#"{"result": {"ok": true}}"#,
            r#"{"ok": true, "result": {"ok": false}}"#,
        ),
        (
            "success: { status: 200, text: Welcome back }",
            "<h1>Welcome back</h1>",
            "<h1>Welcome</h1>",
        ),
    ] {
        let habits = Habits {
            success: Page::Text(200, success),
            failure: Page::Text(200, failure),
            ..Habits::rotating()
        };
        let site = Site::new(habits, &[&login_with(&[shape])]);
        let mut ann = site.visitor();
        assert_eq!(ann.post("/login", WRONG).text(), failure);
        site.refuses(&mut ann, pay());
        assert_eq!(ann.post("/login", &form("ann")).text(), success);
        site.knows("ann", &mut ann);
    }
}

#[test]
fn a_failure_that_the_policy_describes_is_passed_on_with_its_cookie() {
    let failure = "failure: { status: 302, location: /sorry }";
    let habits = Habits {
        failure: Page::Redirect("/sorry?tries=1"),
        ..Habits::rotating()
    };
    let site = Site::new(habits, &[&login_with(&[REDIRECT, failure, STEP_UP])]);
    let mut ann = site.visitor();
    let before = ann.cookies["sid"].clone();
    let answer = ann.post("/login", WRONG).expect(302);
    assert_eq!(answer.header("location"), Some("/sorry?tries=1"));
    assert_ne!(ann.cookies["sid"], before);

    let held = ann.post("/login", &form("ann"));
    site.gateway.pass(&mut ann, "ann", &held).expect(302);
    site.knows("ann", &mut ann);
}

#[test]
fn an_answer_that_fits_neither_hands_over_no_session_under_step_up() {
    let failure = "failure: { text: Wrong password }";
    for keys in [&[REDIRECT, STEP_UP][..], &[REDIRECT, STEP_UP, failure]] {
        let site = Site::new(Habits::default(), &[&login_with(keys), CREDENTIALS]);
        for success in [
            Page::Redirect("/change-password"),
            Page::Redirect("/terms;jsessionid={sid}"),
            Page::Redirect("/login"),
            Page::Text(200, "Your password expires soon"),
            Page::Text(200, "<a href='/home;jsessionid={sid}'>Go on</a>"),
            Page::Text(500, "The dashboard is broken"),
        ] {
            for habits in session_habits() {
                let case = format!("{keys:?} {success:?} {habits:?}");
                site.app.change(|own| *own = Habits { success, ..habits });
                let mut thief = site.visitor();
                let answer = thief.post("/login", &(form("ann") + "&stay=1"));
                for rest in format!("{answer:?}").split(";jsessionid=").skip(1) {
                    let link = format!("/home;jsessionid={}", &rest[..32]);
                    assert_ne!(site.gateway.client().get(&link).text(), "ann", "{case}");
                }
                assert_eq!(thief.get("/home").text(), "nobody", "{case}");
            }
        }
    }
}

#[test]
fn a_location_is_compared_under_the_readings_of_a_path() {
    let site = Site::new(Habits::default(), &[&login_with(&[REDIRECT, STEP_UP])]);
    for location in [
        "/home;jsessionid={sid}",
        "http://app.test/home?welcome=1",
        "home",
        "/HOME/",
        "/start/../%68ome",
    ] {
        site.app
            .change(|own| own.success = Page::Redirect(location));
        let mut ann = site.visitor();
        let held = ann.post("/login", &form("ann"));
        assert!(held.held().is_some(), "{location}: {held:?}");
        assert!(!format!("{held:?}").contains("jsessionid"), "{held:?}");
        assert_eq!(ann.clone().get("/home").text(), "nobody");
        site.gateway.pass(&mut ann, "ann", &held).expect(302);
        site.knows("ann", &mut ann);
    }
}

fn password_of(user: &str) -> String {
    format!("password={}", password(user))
}

#[test]
fn the_name_can_come_in_one_request_and_the_password_in_the_next() {
    let site = Site::new(Habits::default(), &[&login_with(&[REDIRECT, NAME_FIRST])]);
    for habits in session_habits() {
        site.app.change(|own| *own = habits);
        for mut ann in [site.visitor(), site.gateway.client()] {
            ann.post("/login", "user=ann").expect(200);
            site.refuses(&mut ann, pay());
            ann.post("/login", "password=wrong").expect(200);
            site.refuses(&mut ann, pay());
            ann.post("/login", &password_of("ann")).expect(302);
            site.knows("ann", &mut ann);
        }
    }
}

#[test]
fn a_second_name_never_gets_the_first_names_session() {
    let site = Site::new(Habits::default(), &[&login_with(&[REDIRECT, NAME_FIRST])]);
    for habits in session_habits() {
        site.app.change(|own| *own = habits);
        for typed in ["ann", "bob"] {
            let mut first = site.visitor();
            first.post("/login", "user=ann").expect(200);
            let mut second = first.clone();
            second.post("/login", "user=bob").expect(200);
            let swapped = [
                with_cookie(&first, "sid", &second),
                with_cookie(&second, "sid", &first),
            ];
            for mut browser in swapped.into_iter().chain([first, second]) {
                browser.post("/login", &password_of(typed));
                assert_not_mistaken(&site, &browser);
            }
        }

        let mut corrected = site.visitor();
        corrected.post("/login", "user=anm").expect(200);
        corrected.post("/login", "user=ann").expect(200);
        corrected.post("/login", &password_of("ann")).expect(302);
        site.knows("ann", &mut corrected);
    }
}

#[test]
fn a_callback_signs_in_whomever_the_app_then_names() {
    let login = login_with(&[REDIRECT, "callback: GET /callback", STEP_UP]);
    let site = Site::new(Habits::default(), &[&login, WHOAMI]);
    for habits in session_habits() {
        site.app.change(|own| *own = habits);
        let mut bob = site.visitor();
        bob.get("/callback?code=expired").expect(200);
        site.refuses(&mut bob, pay());
        let held = bob.get("/callback?code=bob");
        assert_eq!(site.asked(&held), "bob");
        assert_eq!(bob.clone().get("/home").text(), "nobody");
        site.gateway.pass(&mut bob, "bob", &held).expect(302);
        site.knows("bob", &mut bob);
    }
}

#[test]
fn a_session_that_the_gateway_never_saw_reaches_a_sign_in_only_if_the_policy_keeps_it() {
    let keep = [REDIRECT, "unknown_session: keep"];
    for (keys, is_kept) in [(&[REDIRECT][..], false), (&keep, true)] {
        let habits = Habits {
            keeps_id: true,
            ..Habits::default()
        };
        let site = Site::new(habits, &[&login_with(keys)]);
        let mut ann = site.app.direct().with("Host", "app.test");
        ann.get("/login").expect(200);
        let id = ann.cookies["sid"].clone();
        ann.at(&site.gateway)
            .post("/login", &form("ann"))
            .expect(302);
        assert_eq!(ann.cookies["sid"] == id, is_kept);
        site.knows("ann", &mut ann);
    }
}
