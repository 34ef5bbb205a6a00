//! Sessions learned from the app's own sign-in.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use serde_json::json;

use crate::support::{BANK, Client, Gateway, Mock, Reply, Request, Rig, transfer};

const LOGIN: &str = "identity:
  login:
    match: POST /login
    user_field: user
    success: { status: 302, location: /home }
    session_cookie: SID
    logout: POST /logout";

/// The password chooses how the app answers. `keep` signs in the session that was presented.
fn rig_with(login: &str) -> Rig {
    let sessions = AtomicU32::new(0);
    let app = Mock::start(move |request| {
        let cookie = |reply: Reply| {
            reply.header(
                "Set-Cookie",
                &format!("SID=s{}; Path=/", sessions.fetch_add(1, SeqCst)),
            )
        };
        let to = |place| Reply::new(302).header("Location", place);
        match (
            request.path(),
            request.text().rsplit("pass=").next().unwrap(),
        ) {
            ("/login", "right") => cookie(to("/home")),
            ("/login", "keep") if request.header("cookie").is_some() => {
                to("http://app.test/home?hello")
            }
            ("/login", "keep") => cookie(to("/home")),
            ("/login", "wrong") => cookie(to("/login?next=/home")),
            ("/login" | "/rotate", _) => cookie(Reply::new(200)),
            ("/expire", _) => {
                Reply::new(200).header("Set-Cookie", "SID=x; Expires=Thu, 01 Jan 1970 00:00:00 GMT")
            }
            _ => Reply::new(200),
        }
    });
    let policy = BANK
        .replace("identity: { header: X-Remote-User }", login)
        .replace("0s", "60m");
    let mut rig = Rig::of(Gateway::start(&policy, &app), app);
    rig.ann = sign_in(&rig, "user=ann&pass=right");
    rig
}

fn sign_in(rig: &Rig, form: &str) -> Client {
    let mut client = rig.gateway.client();
    client.post("/login", form);
    client
}

/// Whom the gateway takes this client for.
fn user(rig: &Rig, client: &Client) -> Option<String> {
    let answer = client.clone().send(transfer("amount=5"));
    assert!(
        answer.status == 200 || answer.text().contains("sign in again"),
        "{answer:?}"
    );
    (answer.status == 200).then(|| rig.app.last().header("stepgate-user").unwrap().to_owned())
}

fn with_session(rig: &Rig, session: &str) -> Client {
    let mut client = rig.gateway.client();
    client.cookies.insert("SID".into(), session.into());
    client
}

/// Someone whom the app has given a session, and who has not signed in.
fn visitor(rig: &Rig) -> Client {
    let mut client = rig.gateway.client();
    client.get("/rotate").expect(200);
    client
}

#[test]
fn only_the_apps_own_success_binds_a_user() {
    let rig = rig_with(LOGIN);
    assert_eq!(user(&rig, &rig.ann).as_deref(), Some("ann"));
    for form in ["user=ann&pass=wrong", "user=ann&pass=shown-the-form-again"] {
        let client = sign_in(&rig, form);
        assert!(client.cookies.contains_key("SID"));
        assert_eq!(user(&rig, &client), None, "{form}");
    }
    assert_eq!(user(&rig, &with_session(&rig, "never-seen")), None);
    assert_eq!(user(&rig, &rig.gateway.client_of("ann")), None);
    assert_eq!(rig.gateway.decisions(1)[0]["action"], "sign_in");
}

#[test]
fn the_cookie_after_the_sign_in_is_the_one_that_is_bound() {
    let rig = rig_with(LOGIN);
    let mut replaced = with_session(&rig, "planted");
    replaced.post("/login", "user=bob&pass=right").expect(302);
    assert_eq!(user(&rig, &replaced).as_deref(), Some("bob"));
    assert_eq!(user(&rig, &with_session(&rig, "planted")), None);
    let mut kept = visitor(&rig);
    let before = kept.cookies["SID"].clone();
    kept.post("/login", "user=cy&pass=keep").expect(302);
    assert_eq!(
        (kept.cookies["SID"].as_str(), user(&rig, &kept).as_deref()),
        (before.as_str(), Some("cy"))
    );
}

#[test]
fn every_spelling_of_a_name_is_one_user_and_an_unknown_one_earns_nothing() {
    let rig = rig_with(LOGIN);
    rig.gateway
        .admin(
            "PUT",
            "/v1/apps/bank/users/ann",
            &json!({"email": "ann@mail.test"}),
        )
        .expect(200);
    for name in ["ANN", "ann%20", "+Ann", "Ann%40Mail.test"] {
        assert_eq!(
            user(&rig, &sign_in(&rig, &format!("user={name}&pass=right"))).as_deref(),
            Some("ann"),
            "{name}"
        );
    }
    sign_in(&rig, "user=%C3%A1nn&pass=right")
        .get("/export")
        .expect(403);
    let exact = rig_with(&format!("{LOGIN}\n  fold: none"));
    assert_eq!(
        user(&exact, &sign_in(&exact, "user=ANN&pass=right")).as_deref(),
        Some("ANN")
    );
}

#[test]
fn a_sign_in_that_names_two_users_teaches_nobody() {
    let mut rig = rig_with(LOGIN);
    for request in [
        Request::post("/login?user=a").form("user=b&pass=right"),
        Request::post("/login").form("user=a&user=b&pass=right"),
        Request::post("/login").form("user=a&USER=b&pass=right"),
        Request::post("/login").form("user[]=a&pass=right"),
        Request::post("/login").form("user=a%00b&pass=right"),
    ] {
        rig.stops(request, 400);
    }
    rig.stops(
        Request::post("/login")
            .form("user=a&pass=right")
            .header("Authorization", "Basic Yjpw"),
        403,
    );
    rig.app.answer(|_| {
        Reply::new(302)
            .header("Location", "/home")
            .header("Set-Cookie", "SID=doubtful")
    });
    rig.ann
        .post("/public/../login", "user=a&pass=right")
        .expect(302);
    assert_eq!(user(&rig, &rig.ann), None);
}

#[test]
fn a_session_is_followed_through_rotation_and_restart_until_it_ends() {
    let mut rig = rig_with(LOGIN);
    let hold = rig.verified(transfer("amount=5000"));
    let before = rig.ann.cookies["SID"].clone();
    rig.passes(Request::get("/rotate"));
    assert_ne!(rig.ann.cookies["SID"], before);
    rig.gateway.restart();
    rig.ann.release(&hold).expect(200);
    assert_eq!(
        rig.app.last().headers("cookie"),
        [format!("SID={}", rig.ann.cookies["SID"])]
    );
    rig.passes(Request::get("/export"));

    let mut cleared = sign_in(&rig, "user=ann&pass=right");
    let copy = cleared.clone();
    cleared.get("/expire").expect(200);
    assert_eq!(user(&rig, &copy), None);
    assert_eq!(user(&rig, &rig.ann).as_deref(), Some("ann"));
    rig.passes(Request::post("/logout"));
    rig.gateway.restart();
    assert_eq!(user(&rig, &rig.ann), None);
    assert_eq!(user(&rig, &with_session(&rig, &before)), None);
}

#[test]
fn signing_out_stops_a_verified_hold_and_ends_freshness() {
    let mut rig = rig_with(LOGIN);
    let hold = rig.verified(transfer("amount=5000"));
    rig.passes(Request::post("/logout"));
    rig.stops(rig.ann.release_request(&hold), 403);
    rig.ann.post("/login", "user=ann&pass=right").expect(302);
    rig.stops(rig.ann.release_request(&hold), 403);
    rig.holds(Request::get("/export"));
}

#[test]
fn a_stolen_cookie_earns_no_freshness_and_cannot_be_bound_to_the_thief() {
    let mut rig = rig_with(LOGIN);
    rig.gateway.enrol("thief");
    rig.releases(Request::get("/export"));
    let stolen = rig.ann.cookies["SID"].clone();
    with_session(&rig, &stolen).get("/export").expect(401);

    let mut thief = with_session(&rig, &stolen);
    thief.post("/login", "user=thief&pass=keep").expect(302);
    assert_eq!(rig.app.last().header("cookie"), None);
    assert_eq!(
        user(&rig, &with_session(&rig, &stolen)).as_deref(),
        Some("ann")
    );

    let held = thief.get("/export");
    let hold = rig.gateway.verify(&mut thief, "thief", &held);
    thief.cookies.insert("SID".into(), stolen);
    thief.release(&hold).expect(404);
    assert_eq!(
        rig.gateway
            .admin_get(&format!("/v1/holds/{}", thief.get("/export").hold()))["user"],
        "ann"
    );
}

#[test]
fn a_guarded_request_with_other_or_ambiguous_credentials_is_refused() {
    let mut rig = rig_with(LOGIN);
    let (own, other) = (
        rig.ann.cookies["SID"].clone(),
        sign_in(&rig, "user=bob&pass=right").cookies["SID"].clone(),
    );
    let small = || transfer("amount=5");
    for second in ["; SID=", "; sid=", ",SID=", "; x=1 SID=", "; %53ID="] {
        rig.stops(
            small().header("Cookie", &format!("SID={own}{second}{other}")),
            400,
        );
    }
    rig.stops(
        small()
            .header("Cookie", &format!("SID={own}"))
            .header("Cookie", &format!("SID={other}")),
        400,
    );
    rig.stops(
        Request::post(&format!("/transfer;sid={other}")).form("amount=5"),
        400,
    );
    rig.stops(transfer(&format!("amount=5&SID={other}")), 400);
    rig.stops(small().header("Authorization", "Bearer abc"), 400);
    rig.refuses(
        small().header("Authorization", "Basic Ym9iOnB3"),
        403,
        "a user other than",
    );
    rig.refuses(
        transfer("amount=5&user=bob&pass=right"),
        403,
        "a user other than",
    );
    rig.passes(transfer("amount=5&user=ANN").header("Authorization", "Basic YW5uOnB3"));
    rig.passes(small().header("Cookie", &format!("a=1; SID={own}; SID={own}; NOT_SID=x")));
}

#[test]
fn a_cookie_from_a_request_that_names_another_user_is_not_followed() {
    let mut rig = rig_with(LOGIN);
    rig.passes(Request::post("/rotate").form("user=bob&pass=right"));
    assert_eq!(user(&rig, &rig.ann), None);
}

#[test]
fn new_cookie_refuses_a_success_that_may_only_be_a_redirect_for_the_signed_in() {
    let login = LOGIN.replace("location: /home", "location: /home, new_cookie: true");
    let rig = rig_with(&format!("{login}\n    unknown_session: keep"));
    let mut client = with_session(&rig, "signed-in-elsewhere");
    client.post("/login", "user=thief&pass=keep").expect(302);
    assert_eq!(user(&rig, &client), None);
}

#[test]
fn a_risky_sign_in_is_withheld_until_it_is_verified() {
    let rig = rig_with(&format!(
        "{LOGIN}\n    step_up: true\n    rules: [{{ name: new, when: 'device.new && !user.new', score: 75 }}]"
    ));
    let mut client = rig.gateway.client();
    let held = client.post("/login", "user=ann&pass=right");
    assert!(!client.cookies.contains_key("SID"));
    assert_eq!(
        rig.gateway
            .pass(&mut client, "ann", &held)
            .expect(302)
            .header("location"),
        Some("/home")
    );
    assert_eq!(
        (rig.app.count("/login"), user(&rig, &client).as_deref()),
        (2, Some("ann"))
    );

    let mut fixed = visitor(&rig);
    fixed.post("/login", "user=ann&pass=keep").expect(401);
    fixed.get("/public").expect(200);
    assert_eq!(rig.app.last().header("cookie"), None);
}

#[test]
fn a_name_that_the_app_may_overlook_comes_without_cookies_that_could_sign_in() {
    let rig = rig_with(LOGIN);
    for (target, form, passed) in [
        (
            "/login",
            "user=bob&pass=right",
            "auth=unseen-0123456789; lang=en",
        ),
        ("/login?user=bob", "pass=right", "lang=en"),
        ("/login", "USER=bob&pass=right", "lang=en"),
    ] {
        let mut client = rig.gateway.client();
        client.set("Cookie", "auth=unseen-0123456789; lang=en");
        client.post(target, form).expect(302);
        assert_eq!(rig.app.last().header("cookie"), Some(passed), "{form}");
    }
}

#[test]
fn what_a_visitor_was_given_may_be_anybodys_beside_a_known_session() {
    let mut rig = rig_with(&format!("{LOGIN}\n  credentials: [{{ cookie: auth }}]"));
    let mut stranger = visitor(&rig);
    rig.app
        .answer(|_| Reply::new(200).header("Set-Cookie", "auth=from-a-mailed-link"));
    stranger.get("/link").expect(200);
    rig.app.answer(|_| Reply::new(200));
    let own = rig.ann.cookies["SID"].clone();
    let other = stranger.cookies["SID"].clone();
    for (target, cookies) in [
        (
            "/transfer".to_owned(),
            format!("SID={own}; auth=from-a-mailed-link"),
        ),
        (format!("/transfer;sid={other}"), format!("SID={own}")),
    ] {
        let request = Request::post(&target).form("amount=5");
        rig.stops(request.header("Cookie", &cookies), 403);
    }
    let request = Request::post(&format!("/transfer;sid={own}")).form("amount=5");
    let seen = rig.passes(request.header("Cookie", &format!("SID={other}")));
    assert_eq!(seen.header("cookie"), None);
}

#[test]
fn a_session_cookie_that_the_app_never_sets_is_pointed_out() {
    assert!(!rig_with(LOGIN).gateway.log().contains("session_cookie"));
    rig_with(&LOGIN.replace("SID", "OTHER"))
        .gateway
        .wait_for_log("no cookie fits `session_cookie`");
}
