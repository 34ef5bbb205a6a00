//! What `stepgate load` refuses to do, before it has sent or changed anything.

use std::fs;

use serde_json::json;

use super::{BY_HEADER, LARGE, SMALL, load};
use crate::support::{BANK, Gateway, Mock, totp};

#[test]
fn a_user_who_may_be_real_keeps_their_factors() {
    let app = Mock::app();
    let gateway = Gateway::start(BANK, &app);
    let step_up = || {
        load(
            &gateway,
            &[&BY_HEADER, &["--step-up", "2", LARGE, "--users", "3"]],
        )
    };
    let set = |factors| {
        gateway
            .admin("PUT", "/v1/apps/bank/users/test-2", &factors)
            .expect(200)
    };
    let secret = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ";
    for factors in [
        json!({"email": "ann@example.com"}),
        json!({"email": null, "provider_ids": {"face": "f-1"}}),
        json!({"provider_ids": {"face": null}, "totp_secret": secret}),
    ] {
        set(factors);
        let (code, _, err) = step_up();
        assert!(code == 6 && err.contains("`test-2` has a factor"), "{err}");
        assert_eq!(
            (
                gateway.admin_get("/v1/apps/bank/users")["total"].as_u64(),
                app.count("")
            ),
            (Some(1), 0)
        );
    }
    let mut owner = gateway.client_of("test-2");
    let hold = owner.get("/export").expect(401).hold();
    owner.totp(&hold, &totp(secret, 0)).expect(200);

    // This is what a run that was killed leaves behind.
    set(json!({"provider_ids": {"stepgate-load": "test user"}}));
    let (code, out, err) = step_up();
    assert_eq!((code, app.count("/transfer")), (0, 2), "{out}{err}");
}

#[test]
fn bad_input_is_named_and_nothing_is_sent() {
    let app = Mock::app();
    let gateway = Gateway::start(BANK, &app);
    fs::write(
        gateway.path("broken"),
        "{\"user\": \"ann\"}\n{\"user\": \"bob\", \"headers\": \"a-secret\"}",
    )
    .unwrap();
    fs::write(
        gateway.path("twice"),
        "{\"user\": \"ann\"}\n{\"user\": \"ann\"}",
    )
    .unwrap();
    fs::write(gateway.path("empty"), "").unwrap();
    let get = ["--unguarded", "5", "GET /"];
    let cases: [(&[&[&str]], i32, &str); 16] = [
        (&[], 2, "--unguarded"),
        (
            &[&["--scored", "5", SMALL, "--user-header", "X-Remote-User"]],
            1,
            "really reaches the app",
        ),
        (
            &[&["--scored", "5", SMALL, "--yes"]],
            1,
            "--login, --user-header or --sessions",
        ),
        (
            &[&BY_HEADER, &["--step-up", "10", LARGE, "--users", "4"]],
            1,
            "need 5 users, not 4",
        ),
        (&[&["--unguarded", "0", "GET /"]], 1, "expected a rate"),
        (&[&["--unguarded", "NaN", "GET /"]], 1, "expected a rate"),
        (
            &[&["--unguarded", "5", "GET http://app.test/"]],
            1,
            "expected a method, a path",
        ),
        (&[&get, &["--duration", "2d"]], 2, "expected a time from"),
        (&[&get, &["--connections", "0"]], 2, "--connections"),
        (&[&get, &["-H", "no colon"]], 2, "expected a header"),
        (&[&get, &["https://app.test/path"]], 2, "a URL with no path"),
        (
            &[&get, &["--login", "POST /login p={password}"]],
            1,
            "STEPGATE_LOAD_PASSWORD is not set",
        ),
        (
            &[&get, &["--sessions", "broken"]],
            1,
            "broken, line 2: expected",
        ),
        (
            &[&get, &["--sessions", "twice"]],
            1,
            "line 2: this user is on an earlier line",
        ),
        (&[&get, &["--sessions", "empty"]], 1, "from 1 to"),
        (
            &[&get, &["--sessions", "missing"]],
            1,
            "cannot read missing",
        ),
    ];
    for (args, expected, cause) in cases {
        let (code, _, err) = load(&gateway, args);
        assert!(
            code == expected && err.contains(cause) && !err.contains("a-secret"),
            "{args:?}: {code}, {err}"
        );
    }
    let without_target = gateway.run(&["load", "--unguarded", "5", "GET /"]);
    assert!(
        without_target.code == 2 && without_target.err.contains("<URL>"),
        "{without_target:?}"
    );
    assert_eq!(app.count(""), 0);
}
