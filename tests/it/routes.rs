//! Whatever an app could take for a guarded route is guarded, and nothing else is touched.

use serde_json::json;

use crate::support::{BANK, HEAD, Request, Rig, reasons, transfer};

#[test]
fn every_spelling_of_a_guarded_path_is_held() {
    let mut rig = Rig::new(BANK);
    let kinds: [&[&str]; 8] = [
        &[
            "/export",
            "/%65xport",
            "/EXPORT",
            "/%45xPort",
            "/%2565xport",
            "/%u0065xport",
            "/export/",
            "/export?x=1",
        ],
        &[
            "//export",
            "///export//",
            "/%2fexport",
            "/\\export",
            "/%5cexport",
            "//other.test/export",
        ],
        &[
            "/public/../export",
            "/public/..%2fexport",
            "/public/%2e%2e/export",
            "/./export",
            "/export/.",
            "/../export",
        ],
        &[
            "/public/%252e%252e/export",
            "/public\\..\\export",
            "/public//../export",
            "/a/b%2fc/../../export",
        ],
        &[
            "/public/..;/export",
            "/export;jsessionid=1",
            "/export%3Bx",
            "/;x/export",
            "/public;a/..;b/export",
        ],
        &[
            "/export.json",
            "/export.csv/",
            "/export/.json",
            "/index.php/export",
            "/app.php/export.xml",
            "/export.php",
        ],
        &[
            "/export%00",
            "/export%20",
            "/export.",
            "/export%0a",
            "/ex%09port",
            "/export%3Fx",
            "/export::$DATA",
        ],
        &[
            "/%EF%BD%85xport",
            "/public/%c0%ae%c0%ae/export",
            "http://app.test/export",
            "/export#top",
        ],
    ];
    for target in kinds.concat() {
        assert_eq!(
            rig.holds(Request::get(target))["action"],
            "export",
            "{target}"
        );
    }
    for header in ["X-Original-URL", "X-Rewrite-URL", "X_Original_URL"] {
        rig.holds(Request::get("/public").header(header, "/export?x=1"));
    }
}

#[test]
fn a_path_under_the_gateways_own_prefix_never_reaches_the_app() {
    let mut rig = Rig::new(BANK);
    rig.stops(Request::get("/.stepgate/../export"), 404);
    rig.holds(Request::get("/%2estepgate/../export"));
    rig.refuses(
        Request::get(&format!("/%{}65xport", "25".repeat(300))),
        400,
        "too many layers",
    );
}

#[test]
fn other_targets_reach_the_app_byte_for_byte() {
    let mut rig = Rig::new(BANK);
    let odd = [
        "/api/items/%2F/x",
        "/a//b",
        "/a?",
        "/a/../b",
        "/a;jsessionid=1?x=%zz&&y",
        "/%E2%82%AC",
        "/a?q=[1]|{2}",
    ];
    let near = [
        "/exports",
        "/export-help",
        "/public/export",
        "/export/help",
        "/?next=/export",
        "/transfer",
        "/account",
    ];
    for target in odd.into_iter().chain(near) {
        let seen = rig.passes(Request::get(target));
        assert_eq!(seen.target, target);
        assert!(!seen.head.to_lowercase().contains("stepgate"), "{seen:?}");
    }
    assert_eq!(rig.passes(Request::new("OPTIONS", "*")).target, "*");
    assert_eq!(
        rig.passes(Request::new("OPTIONS", "/transfer"))
            .header("stepgate-user"),
        None
    );
}

#[test]
fn a_released_target_is_the_one_that_was_sent() {
    let mut rig = Rig::new(BANK);
    for target in ["/public/..;/%65xport;jsessionid=1?a=%2f&", "//EXPORT?"] {
        assert_eq!(rig.releases(Request::get(target)).target, target);
    }
}

#[test]
fn scripts_and_format_suffixes_share_a_rule_and_its_counters() {
    let counted =
        "      - { name: often, when: 'count(\"1h\") > 5', score: 60 }\n      - { name: barred";
    let mut rig = Rig::new(&BANK.replace("      - { name: barred", counted));
    for target in [
        "/transfer.php/x",
        "/index.php/transfer",
        "/transfer.json",
        "/transfer.xml",
        "/TRANSFER.PHP/a/b",
    ] {
        assert_eq!(
            reasons(&rig.holds(Request::post(target).form("amount=5000"))),
            ["large"],
            "{target}"
        );
        assert_eq!(
            rig.passes(Request::post(target).form("amount=5")).target,
            target
        );
    }
    assert_eq!(reasons(&rig.holds(transfer("amount=5"))), ["often"]);
}

#[test]
fn a_scripts_pattern_covers_that_script_and_no_other() {
    let patterns = "[ANY /install.php/**, 'GET /view.php/{id}', GET /app.php/users/**]";
    let mut rig = Rig::new(&format!(
        "{HEAD}routes: [{{ action: admin, match: {patterns}, at_least: high }}]"
    ));
    for target in [
        "/install.php",
        "/install.php/step/2",
        "/install/step",
        "/view.php/7",
        "/users/7",
    ] {
        rig.holds(Request::get(target));
    }
    for target in ["/", "/wiki.php", "/wiki.php/start", "/7"] {
        rig.passes(Request::get(target));
    }
}

#[test]
fn a_method_override_is_guarded_and_left_in_place() {
    let mut rig = Rig::new(BANK);
    let post = || Request::post("/account");
    let part = "--b\r\nContent-Disposition: form-data; name=\"_method\"\r\n\r\nDELETE\r\n--b--\r\n";
    for request in [
        post().form("_method=delete"),
        post().form("_method=patch&%5Fmethod=DELETE"),
        post().form(".method=+delete"),
        post().body("_method=delete"),
        post().json(&json!({"_method": "DELETE"})),
        post().typed("multipart/form-data; boundary=b", part),
        Request::post("/account?_method=DELETE"),
        Request::get("/account?_method=DELETE"),
        Request::post("/account?X-HTTP-Method-Override=DELETE"),
        post().form("x-http-method-override=delete"),
        Request::new("delete", "/account"),
    ] {
        assert_eq!(rig.holds(request)["action"], "close");
    }
    for header in [
        "X-HTTP-Method-Override",
        "X-HTTP-Method",
        "X-Method-Override",
        "X_HTTP_METHOD_OVERRIDE",
    ] {
        rig.holds(post().header(header, "DELETE"));
        rig.holds(post().header(header, "PUT, delete"));
    }
    rig.holds(Request::post("/export").form("_method=get"));
    rig.holds(transfer("amount=5000&_method=put"));
    assert_eq!(
        rig.passes(post().form("_method=patch&method=delete"))
            .text(),
        "_method=patch&method=delete"
    );
    assert_eq!(
        rig.passes(post().header("X-HTTP-Method", "PUT"))
            .header("x-http-method"),
        Some("PUT")
    );
    let seen = rig.releases(post().form("_method=delete"));
    assert_eq!(
        (seen.method.as_str(), seen.text().as_str()),
        ("POST", "_method=delete")
    );
}

#[test]
fn a_get_rule_covers_head() {
    Rig::new(BANK).holds(Request::new("HEAD", "/export"));
}

#[test]
fn every_spelling_of_a_host_gets_its_rules_and_no_other_host_is_served() {
    let mut rig = Rig::new(&BANK.replace(
        "http://app.test",
        r#"[http://app.test, "http://[::1]:8443"]"#,
    ));
    for host in [
        "app.test:443",
        "app.test.",
        "APP.TEST",
        "App.Test.:80",
        "app.test:",
        "[::1]:8443",
    ] {
        rig.holds(Request::get("/export").header("Host", host));
        assert_eq!(
            rig.passes(Request::get("/").header("Host", host))
                .headers("host"),
            [host]
        );
    }
    for host in [
        "other.test",
        "app.test.other.test",
        "app.test@other.test",
        "app.test:99999",
        "app.test:x",
        "",
    ] {
        rig.stops(Request::get("/export").header("Host", host), 421);
    }
    rig.refuses(
        Request::get("/export")
            .header("Host", "app.test")
            .header("Host", "other.test"),
        400,
        "repeated",
    );
    rig.refuses(
        Request::get("http://other.test/export"),
        400,
        "different hosts",
    );
    let seen = rig.passes(Request::get("/").header("X-Forwarded-Host", "other.test"));
    assert_eq!(seen.headers("x-forwarded-host"), ["app.test"]);
}

#[test]
fn an_exemption_needs_every_reading_and_the_strictest_route_wins() {
    let mut rig = Rig::new(&format!(
        "{HEAD}routes:
  - {{ action: admin, match: ANY /admin/**, except: GET /admin/assets/**, at_least: medium }}
  - {{ action: close, match: 'GET,POST /admin/{{id}}/close', at_least: high }}"
    ));
    rig.passes(Request::get("/admin/assets/site.css"));
    rig.passes(Request::get("/administrator"));
    for target in [
        "/admin",
        "/admin/assets/../users",
        "/admin/assets/..%2fusers",
        "/admin/assets/..;/users",
    ] {
        assert_eq!(
            rig.holds(Request::get(target))["tier"],
            "medium",
            "{target}"
        );
    }
    rig.holds(Request::get("/admin/assets/site.css?_method=delete"));
    assert_eq!(rig.holds(Request::post("/admin/7/close"))["tier"], "high");
}

#[test]
fn an_action_in_a_parameter_or_header_is_found_wherever_it_stands() {
    let mut rig = Rig::new(&format!(
        r#"{HEAD}routes:
  - action: change
    match: ANY /wiki.php
    where: '!(params("do") + headers("X-Do")).all(a, a in ["show", "search"])'
    at_least: high"#
    ));
    for target in [
        "/wiki.php",
        "/wiki.php?do=show",
        "/wiki.php?do=search&q=save",
    ] {
        rig.passes(Request::get(target));
    }
    for query in [
        "do=save",
        "do=show&do=save",
        "do[save]=show",
        "DO=save",
        "do=show;do=save",
        "do=Show%00",
    ] {
        rig.holds(Request::get(&format!("/wiki.php?{query}")));
        rig.holds(Request::post("/wiki.php?do=show").form(query));
    }
    rig.holds(Request::get("/wiki.php?do=show").header("X_Do", "save"));
    rig.holds(Request::post("/wiki.php").typed("text/plain", "do=save"));
}
