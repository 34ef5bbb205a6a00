//! What the app issues in answer to one user's credentials is that user's.

use std::thread::sleep;
use std::time::Duration;

use serde_json::{Map, Value};

use super::app::{Habits, Kind, form, key, password};
use super::site::{
    CREDENTIALS, REDIRECT, Site, WHOAMI, keeping, login, login_with, pay, policy, with_cookie,
};
use crate::support::{Request, at_once};

#[test]
fn a_cookie_that_changes_on_every_page_stays_known_across_a_restart() {
    let mut site = Site::new(Habits::rotating(), &[&login()]);
    let mut ann = site.signed_in("ann");
    for _ in 0..2 {
        for _ in 0..50 {
            ann.get("/wiki").expect(200);
        }
        assert!(ann.cookies.len() < 8, "{:?}", ann.cookies);
        assert!(!site.app.mock.last().head.contains("stepgate_"));
        site.gateway.restart();
        site.knows("ann", &mut ann);
    }
}

#[test]
fn the_gateways_cookies_vouch_for_no_other_session() {
    let mut site = Site::new(Habits::rotating(), &[&login()]);
    let mut ann = keeping(&site.signed_in("ann"), "sid");
    ann.get("/wiki").expect(200);
    site.gateway.restart();
    let mut mixed = with_cookie(&ann, "sid", &site.signed_in_earlier("bob"));
    site.refuses(&mut mixed, pay());
    assert_eq!(mixed.get("/wiki").text(), "bob");
    site.refuses(&mut mixed, pay());
}

#[test]
fn parallel_tabs_keep_working_whichever_answer_comes_last() {
    let mut site = Site::new(Habits::rotating(), &[&login()]);
    let mut ann = site.signed_in("ann");
    ann.get("/wiki").expect(200);
    let mut tabs = at_once(6, |_| {
        let mut tab = ann.clone();
        tab.get("/wiki").expect(200);
        tab
    });
    site.knows("ann", &mut with_cookie(&tabs[0], "sid", &tabs[1]));
    site.gateway.restart();
    for tab in tabs.iter_mut().chain([&mut ann]) {
        site.knows("ann", tab);
    }
}

#[test]
fn a_hold_is_released_after_the_cookie_has_moved_on() {
    for identity in [&login(), WHOAMI] {
        let site = Site::new(Habits::rotating(), &[identity]);
        let mut ann = site.signed_in("ann");
        let held = ann.send(pay());
        ann.get("/wiki").expect(200);
        let hold = site.gateway.verify(&mut ann, "ann", &held);
        ann.get("/wiki").expect(200);
        ann.release(&hold).expect(200);
        assert_eq!(site.app.take_acts(), ["ann"]);
    }
}

#[test]
fn a_sign_out_ends_every_cookie_of_the_session_and_no_other_session() {
    let mut site = Site::new(Habits::rotating(), &[&login(), CREDENTIALS]);
    let [mut ann, mut phone] = ["ann", "ann"].map(|user| site.signed_in(user));
    let mut copies = vec![ann.clone()];
    for _ in 0..2 {
        ann.get("/wiki").expect(200);
        copies.push(ann.clone());
    }
    let held = ann.send(pay());
    let hold = site.gateway.verify(&mut ann, "ann", &held);
    ann.clone().post("/logout", "").expect(200);
    site.refuses(&mut ann.clone(), ann.release_request(&hold));
    for _ in 0..2 {
        for copy in &copies {
            site.refuses(&mut copy.clone(), pay());
        }
        site.knows("ann", &mut phone);
        site.gateway.restart();
    }
}

#[test]
fn remember_me_is_known_after_the_browser_restarts() {
    for keeps_id in [false, true] {
        let habits = Habits {
            keeps_id,
            ..Habits::rotating()
        };
        let mut site = Site::new(habits, &[&login(), CREDENTIALS]);
        let restarted = keeping(&site.signed_in("ann"), "remember");
        site.knows("ann", &mut restarted.clone());

        let mut ann = restarted;
        assert_eq!(ann.get("/home").text(), "ann");
        site.gateway.restart();
        site.knows("ann", &mut keeping(&ann, "sid"));
        site.knows("ann", &mut ann);
    }
}

#[test]
fn a_session_that_two_users_credentials_began_is_nobodys() {
    let site = Site::new(Habits::default(), &[&login(), CREDENTIALS]);
    let [ann, bob] = ["ann", "bob"].map(|user| site.signed_in(user));
    let page = || Request::get("/wiki");
    for (kind, mut mixed, request) in [
        (Kind::Remember, with_cookie(&ann, "remember", &bob), page()),
        (Kind::Auth, with_cookie(&ann, "auth_1f", &bob), page()),
        (
            Kind::KeyHeader,
            ann.clone(),
            page().header("X-Api-Key", &key("bob")),
        ),
        (
            Kind::KeyParam,
            ann.clone(),
            Request::get(&format!("/wiki?key={}", key("bob"))),
        ),
    ] {
        site.app.change(|habits| habits.order = kind.first());
        assert_eq!(mixed.send(request).text(), "bob");
        site.refuses(&mut keeping(&mixed, "sid"), pay());
    }
}

/// The fields after so many bytes of padding, as a form, as JSON and as a multipart body.
fn padded(size: usize, fields: &[(&str, &str)]) -> [Request; 3] {
    let padding = "lorem-".repeat(size / 6);
    let fields = [&[("text", padding.as_str())], fields].concat();
    let pair = |(name, value): &(&str, &str)| format!("{name}={value}");
    let member = |(name, value): &(&str, &str)| ((*name).to_owned(), Value::from(*value));
    let part = |(name, value): &(&str, &str)| {
        format!("--edge\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    let pairs: Vec<_> = fields.iter().map(pair).collect();
    let members: Map<_, _> = fields.iter().map(member).collect();
    let parts: String = fields.iter().map(part).collect();
    let post = || Request::post("/wiki");
    [
        post().form(&pairs.join("&")),
        post().json(&members.into()),
        post().typed("multipart/form-data; boundary=edge", parts + "--edge--\r\n"),
    ]
}

const SIZES: [usize; 2] = [70_000, 2 << 20];

#[test]
fn a_large_unguarded_body_keeps_the_session() {
    let site = Site::new(Habits::rotating(), &[&login(), CREDENTIALS]);
    let mut ann = keeping(&site.signed_in("ann"), "sid");
    for size in SIZES {
        for request in padded(size, &[("comment", "typo")]) {
            assert_eq!(ann.send(request).text(), "ann");
            site.knows("ann", &mut ann);
        }
    }
}

#[test]
fn a_large_body_that_ends_in_another_users_credential_does_not() {
    let site = Site::new(Habits::rotating(), &[&login(), CREDENTIALS]);
    let ann = keeping(&site.signed_in("ann"), "sid");
    let (password, key) = (password("bob"), key("bob"));
    let hidden = [
        (
            Kind::Password,
            &[("user", "bob"), ("password", &password)][..],
        ),
        (Kind::KeyParam, &[("key", &key)]),
    ];
    for (kind, fields) in hidden {
        site.app.change(|habits| habits.order = kind.first());
        for request in SIZES.into_iter().flat_map(|size| padded(size, fields)) {
            let mut mixed = ann.clone();
            assert_eq!(mixed.send(request).text(), "bob");
            site.refuses(&mut mixed, pay());
        }
    }
}

#[test]
fn what_shadow_mode_would_have_refused_keeps_the_session() {
    let route = "fields: { amount: { type: amount } }, \
                 rules: [{ name: large, when: fields.amount > 9, then: deny }], at_least: high }";
    let enforced = policy(&[&login()]).replace("at_least: high }", route);
    let enforced = enforced + "hold: { max_body: 64KiB }\n";
    let site = Site::under(Habits::rotating(), &format!("{enforced}mode: shadow"));
    let mut ann = site.signed_in("ann");
    let too_large = format!("amount=5&text={}", "x".repeat(100_000));
    for form in ["amount=10", "amount=1&amount=2", &too_large] {
        ann.post("/pay", form).expect(200);
        assert_eq!(site.app.take_acts(), ["ann"]);
    }
    site.gateway.reload(&enforced);
    site.knows("ann", &mut ann);
}

#[test]
fn a_session_in_use_outlasts_its_lifetime_and_an_idle_one_does_not() {
    let login = login_with(&[REDIRECT, "lifetime: 4s"]);
    let site = Site::new(Habits::rotating(), &[&login]);
    let [mut busy, mut idle] = ["ann", "bob"].map(|user| site.signed_in(user));
    for _ in 0..24 {
        sleep(Duration::from_millis(250));
        busy.get("/wiki").expect(200);
    }
    site.knows("ann", &mut busy);
    site.refuses(&mut idle, pay());
    idle.post("/login", &form("bob")).expect(302);
    site.knows("bob", &mut idle);
}
