//! Each kind of client is told about a hold in a way that it can act on.

use serde_json::json;

use crate::support::{BANK, Request, Rig, transfer};

#[test]
fn only_a_navigation_is_redirected() {
    let mut rig = Rig::new(BANK);
    let large = || transfer("amount=5000");
    let hold = rig.stops(large().navigation(), 303).hold();
    let page = format!("/.stepgate/holds/{hold}");
    assert_eq!(
        rig.stops(large().header("Accept", "text/html,*/*"), 303)
            .header("location"),
        Some(&*page)
    );
    rig.stops(
        large()
            .header("Sec-Fetch-Mode", "cors")
            .header("X-Turbo-Request-Id", "1"),
        303,
    );
    for (name, value) in [
        ("Sec-Fetch-Mode", "cors"),
        ("X-Requested-With", "XMLHttpRequest"),
        ("HX-Request", "true"),
    ] {
        let answer = rig.stops(
            large().header("Accept", "text/html").header(name, value),
            401,
        );
        assert_eq!(
            answer.json()["hold"]["url"],
            format!("http://app.test{page}")
        );
        assert_eq!(
            answer.header("hx-redirect"),
            (name == "HX-Request").then_some(&*page)
        );
    }
}

#[test]
fn the_page_shows_the_request_as_text_under_a_strict_policy() {
    let mut rig = Rig::new(BANK);
    let held = rig.stops(
        transfer("amount=5,000&to_account=%3Cimg+src=x%3E%E2%80%AE").navigation(),
        303,
    );
    let cookie = held.header("set-cookie").unwrap();
    assert!(
        cookie.contains("HttpOnly") && cookie.contains("SameSite=Lax"),
        "{cookie}"
    );
    let page = rig
        .ann
        .send(Request::get(held.header("location").unwrap()).navigation())
        .expect(200);
    assert!(
        page.text().contains("Send 5,000 to &lt;img src=x&gt;")
            && !page.text().contains('\u{202e}'),
        "{page:?}"
    );
    let policy = page.header("content-security-policy").unwrap();
    assert!(
        policy.contains("default-src 'none'")
            && policy.contains("frame-ancestors")
            && !policy.contains("unsafe")
    );
    assert!(page.header("cache-control").unwrap().contains("no-store"));
}

#[test]
fn a_form_release_carries_the_held_origin_and_going_back_sends_nothing() {
    let mut rig = Rig::new(BANK);
    for (sent, (origin, site)) in [
        ("http://app.test", "same-origin"),
        ("http://other.test", "cross-site"),
    ]
    .iter()
    .enumerate()
    {
        let from = |request: Request, origin: &str, site| {
            let request = request
                .navigation()
                .header("Origin", origin)
                .header("Sec-Fetch-Site", site);
            request.header("Referer", &format!("{origin}/form"))
        };
        let hold = rig
            .stops(from(transfer("amount=5000&csrf=t"), origin, site), 303)
            .hold();
        let form = format!("stepgate_hold={hold}&code={}", rig.gateway.code("ann"));
        let post = |target: &str| {
            from(
                Request::post(target).form(&form),
                "http://app.test",
                "same-origin",
            )
        };
        let onward = rig.stops(post(&format!("/.stepgate/holds/{hold}/totp")), 307);
        let seen = rig.passes(post(onward.header("location").unwrap()));
        assert_eq!(
            [seen.header("origin"), seen.header("sec-fetch-site")],
            [Some(*origin), Some(*site)]
        );
        assert_eq!(seen.header("referer"), Some(&*format!("{origin}/form")));
        assert_eq!(seen.text(), "amount=5000&csrf=t");

        assert!(
            rig.stops(post("/transfer"), 409)
                .text()
                .contains("Already done")
        );
        let page = rig
            .ann
            .send(Request::get(&format!("/.stepgate/holds/{hold}")).navigation());
        assert!(page.text().contains("Already done"));
        assert_eq!(rig.app.count(""), sent + 1);
    }
}

#[test]
fn a_held_link_is_released_by_following_the_redirect() {
    let mut rig = Rig::new(BANK);
    let hold = rig
        .stops(Request::get("/export?all=1").navigation(), 303)
        .hold();
    let form = format!("stepgate_hold={hold}&code={}", rig.gateway.code("ann"));
    let onward = rig.stops(
        Request::post(&format!("/.stepgate/holds/{hold}/totp"))
            .form(&form)
            .navigation(),
        303,
    );
    assert_eq!(onward.header("location"), Some("/export?all=1"));
    assert!(
        rig.passes(Request::get("/export?all=1").navigation())
            .header("stepgate-token")
            .is_some()
    );
    assert_ne!(
        rig.stops(Request::get("/export?all=1").navigation(), 303)
            .hold(),
        hold
    );
}

#[test]
fn another_site_cannot_post_to_a_hold() {
    let mut rig = Rig::new(BANK);
    let hold = rig.stops(transfer("amount=5000"), 401).hold();
    for (name, value) in [
        ("Origin", "http://other.test"),
        ("Origin", "null"),
        ("Sec-Fetch-Site", "cross-site"),
    ] {
        let cancel = Request::post(&format!("/.stepgate/holds/{hold}/cancel"))
            .json(&json!({}))
            .header(name, value);
        rig.refuses(cancel, 403, "another site");
    }
    assert_eq!(rig.ann.state(&hold), "pending");
}
