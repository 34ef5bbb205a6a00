//! Who is asking: by a proxy's header, and by the app's own sign-in.

pub(crate) mod app;
mod asking;
mod connection;
mod credentials;
mod following;
mod login;
mod mixing;
mod signing_in;
pub(crate) mod site;

use crate::support::{BANK, Gateway, Mock, Request, Rig, transfer};

#[test]
fn a_header_names_one_user_under_any_spelling() {
    let mut rig = Rig::new(BANK);
    for name in ["ANN", "Ann  ", "ａｎｎ"] {
        assert_eq!(
            rig.holds(Request::get("/export").header("X-Remote-User", name))["user"],
            "ann"
        );
    }
    let named = |name, value| {
        transfer("amount=5")
            .header("X-Remote-User", "ann")
            .header(name, value)
    };
    rig.refuses(
        named("X-Remote-User", "bob"),
        400,
        "more than one set of credentials",
    );
    rig.refuses(
        named("X_Remote_User", "bob"),
        400,
        "more than one set of credentials",
    );
    rig.refuses(
        transfer("amount=5").header("X-Remote-User", ""),
        403,
        "sign in",
    );
    rig.refuses(
        transfer("amount=5").header("Connection", "X-Remote-User"),
        403,
        "sign in",
    );
    rig.gateway.client().get("/public").expect(200);
}

#[test]
fn a_header_from_an_untrusted_peer_is_neither_believed_nor_forwarded() {
    let app = Mock::app();
    let gateway = Gateway::with(BANK)
        .upstream(&app.url())
        .args(&["--trusted-proxy", "192.0.2.1"])
        .start();
    let mut rig = Rig::of(gateway, app);
    rig.refuses(transfer("amount=5"), 403, "sign in");
    let claims = [
        "X_Remote_User",
        "X-Forwarded-For",
        "X-Real-IP",
        "Forwarded",
        "X-Forwarded-Proto",
    ];
    let seen = rig.passes(claims.iter().fold(Request::get("/"), |request, name| {
        request.header(name, "203.0.113.5")
    }));
    assert!(
        !seen.head.contains("203.0.113.5") && !seen.head.contains("ann"),
        "{seen:?}"
    );
    assert_eq!(seen.headers("x-forwarded-for"), ["127.0.0.1"]);
}

#[test]
fn a_device_cookie_that_was_altered_names_a_new_device() {
    let mut rig = Rig::new(BANK);
    let device = rig.holds(Request::get("/export"))["device"].take();
    assert_eq!(rig.holds(Request::get("/export"))["device"], device);
    let cookie = rig.ann.cookies.get_mut("stepgate_device").unwrap();
    let middle = cookie.len() - 5;
    cookie.replace_range(
        middle..=middle,
        if &cookie[middle..=middle] == "a" {
            "b"
        } else {
            "a"
        },
    );
    assert_ne!(rig.holds(Request::get("/export"))["device"], device);
}
