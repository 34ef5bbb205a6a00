//! The size and shape of one request, and how many one client may make.

use serde_json::json;

use super::{capped, gzip, names, padded};
use crate::framing::frames::{Ending, Frames, request};
use crate::support::{BANK, HEAD, Request, transfer, until};

const FORM: &str = "application/x-www-form-urlencoded";

fn with_hold(settings: &str) -> String {
    BANK.replace("{ max_body: 1MiB }", settings)
}

#[test]
fn a_guarded_body_may_reach_its_limit_before_and_after_inflation() {
    for (settings, max) in [("{}", 8 << 20), ("{ max_body: 1000 }", 1000)] {
        let mut rig = capped(&with_hold(settings), &[]);
        let ways = |form: String| {
            let chunks = format!("{:x}\r\n{form}\r\n0\r\n\r\n", form.len());
            [
                transfer(&form),
                transfer(&chunks).header("Transfer-Encoding", "chunked"),
                Request::post("/transfer")
                    .typed(FORM, gzip(form.as_bytes(), 1))
                    .header("Content-Encoding", "gzip"),
                // The gateway reads this one early, to see whether it is a release.
                transfer(&form).header("Cookie", "stepgate_release=a"),
            ]
        };
        ways(padded(5, max))
            .into_iter()
            .for_each(|request| drop(rig.passes(request)));
        for request in ways(padded(5, max + 1)) {
            rig.refuses(
                request,
                413,
                &format!("larger than {max} bytes (hold.max_body)"),
            );
        }
        assert!(rig.app.requests()[1].text() == padded(5, max));
    }
}

#[test]
fn a_huge_body_is_refused_before_it_is_sent_or_inflated() {
    let mut rig = capped(BANK, &[]);
    rig.refuses(
        transfer("a").header("Content-Length", &(u64::MAX / 4).to_string()),
        413,
        "hold.max_body",
    );
    let bomb = gzip(&vec![b'x'; 1 << 20], 9).repeat(900);
    rig.refuses(
        Request::post("/transfer")
            .typed(FORM, bomb)
            .header("Content-Encoding", "gzip"),
        413,
        "hold.max_body",
    );
    let hold = rig.ann.get("/export").hold();
    names(
        rig.ann
            .step(&hold, "totp", &json!({"code": "1".repeat(128 << 10)})),
        413,
        "131072 bytes",
    );
}

#[test]
fn fields_may_reach_their_limit_in_a_form_in_json_and_in_multipart() {
    for (args, max) in [(&[][..], 10_000), (&["--max-fields", "7"], 7)] {
        let mut rig = capped(BANK, args);
        let ways = |count: usize| {
            let all = |each: fn(&str) -> String| {
                let names = (1..count)
                    .map(|number| format!("f{number}"))
                    .chain(["amount".to_owned()]);
                names.map(|name| each(&name)).collect::<Vec<_>>()
            };
            let parts = all(|name| {
                format!("--b\r\nContent-Disposition: form-data; name={name}\r\n\r\n5\r\n")
            });
            let members = all(|name| format!("\"{name}\":5"));
            [
                transfer(&all(|name| format!("{name}=5")).join("&")),
                Request::post("/transfer")
                    .typed("application/json", format!("{{{}}}", members.join(","))),
                Request::post("/transfer")
                    .typed("multipart/form-data; boundary=b", parts.concat() + "--b--"),
            ]
        };
        ways(max)
            .into_iter()
            .for_each(|request| drop(rig.passes(request)));
        for request in ways(max + 1) {
            rig.refuses(
                request,
                413,
                &format!("more than {max} fields (--max-fields)"),
            );
        }
    }
}

#[test]
fn json_may_reach_its_depth() {
    for (args, max) in [(&[][..], 64), (&["--max-json-depth", "120"], 120)] {
        let mut rig = capped(BANK, args);
        let nested = |depth: usize| {
            let body = format!(
                r#"{{"amount":5,"a":{}{}}}"#,
                "[".repeat(depth - 1),
                "]".repeat(depth - 1)
            );
            Request::post("/transfer").typed("application/json", body)
        };
        rig.passes(nested(max));
        for depth in [max + 1, 400_000] {
            rig.refuses(
                nested(depth),
                400,
                &format!("more than {max} levels deep (--max-json-depth)"),
            );
        }
    }
}

#[test]
fn a_head_may_reach_its_size_and_its_lines_in_both_versions() {
    let small = ["--max-header-bytes", "2KiB", "--max-header-lines", "20"];
    for (args, bytes, lines) in [(&[][..], 64 << 10, 256), (&small, 2 << 10, 20)] {
        let mut rig = capped(BANK, args);
        // In both versions a request has three lines already, with the same names and values.
        let plain = || Request::get("/").header("Content-Type", FORM);
        let spare = bytes - rig.ann.bytes(&plain().header("a", "")).len();
        let (fitting, longer, huge) = (
            "x".repeat(spare),
            "x".repeat(spare + 1),
            "x".repeat(bytes * 3 / 2),
        );
        let cases = [
            (vec![("a", &*fitting)], None),
            (vec![("a", &*longer)], Some("--max-header-bytes")),
            (vec![("a", &*huge)], Some("--max-header-bytes")),
            (vec![("a", "b"); lines - 3], None),
            (vec![("a", "b"); lines - 2], Some("--max-header-lines")),
        ];
        for (fields, limit) in cases {
            let old = rig
                .ann
                .send(fields.iter().fold(plain(), |request, (name, value)| {
                    request.header(name, value)
                }));
            match (
                Frames::exchange(&rig.gateway, &request("GET", "/", &fields), &[]),
                limit,
            ) {
                (Ending::Passed(_), None) => drop(old.expect(200)),
                (Ending::Refused(text), Some(limit)) if text.contains(limit) => {
                    drop(names(old, 431, limit))
                }
                (ending, _) => panic!("{} fields, {limit:?}: {ending:?}", fields.len()),
            }
        }
        names(
            rig.ann.send(plain().header("a", &"x".repeat(1 << 20))),
            431,
            "--max-header-bytes",
        );
        assert_eq!(rig.app.count(""), 4);
    }
}

#[test]
fn a_user_may_reach_the_caps_on_open_holds_and_their_bytes() {
    let mut rig = capped(BANK, &[]);
    let holds: Vec<_> = (0..20)
        .map(|n| {
            rig.ann
                .post("/transfer", &format!("amount={}", 1000 + n))
                .hold()
        })
        .collect();
    rig.refuses(
        transfer("amount=2000"),
        429,
        "at most 20, by hold.max_per_user",
    );
    rig.passes(transfer("amount=5"));
    rig.ann.step(&holds[0], "cancel", &json!({})).expect(200);
    rig.stops(transfer("amount=2000"), 401);

    rig.gateway
        .reload(&with_hold("{ max_bytes_per_user: 250kB }"));
    rig.gateway.enrol("bob");
    let mut bob = rig.gateway.client_of("bob");
    (1000..1002).for_each(|amount| drop(bob.post("/transfer", &padded(amount, 100_000)).hold()));
    names(
        bob.post("/transfer", &padded(1002, 100_000)),
        429,
        "hold.max_bytes_per_user",
    );
    bob.post("/transfer", &padded(1002, 30_000)).hold();
}

#[test]
fn large_holds_cannot_take_all_the_room_and_it_comes_back_when_they_end() {
    let mut rig = capped(BANK, &["--max-held-bytes", "1MB"]);
    let first = rig.ann.post("/transfer", &padded(1000, 860_000)).hold();
    rig.refuses(transfer(&padded(1001, 70_000)), 503, "--max-held-bytes");
    (1002..1004).for_each(|amount| drop(rig.stops(transfer(&padded(amount, 60_000)), 401)));
    rig.refuses(transfer(&padded(1004, 60_000)), 503, "--max-held-bytes");
    rig.ann.step(&first, "cancel", &json!({})).expect(200);
    rig.stops(transfer(&padded(1001, 70_000)), 401);
}

#[test]
fn one_address_may_reach_its_rate_on_the_gateways_routes_and_nobody_else_pays() {
    let provider = "providers: { face: { type: facesign, base_url: 'http://127.0.0.1:9', api_key: key, webhook_secret: secret } }";
    let rig = capped(
        &format!("{HEAD}routes: []\n{provider}"),
        &["--page-rate", "5", "--workers", "1"],
    );
    let forged = Request::post("/.stepgate/webhooks/face").json(&json!({}));
    let mut networks = 1..;
    for (request, status) in [(Request::get("/.stepgate/jwks.json"), 200), (forged, 401)] {
        // A new minute starts the counts afresh, so a round that meets one is tried again.
        until("a round within one minute", || {
            let network = networks.next().unwrap();
            let from = |host| {
                rig.ann
                    .clone()
                    .with("X-Forwarded-For", &format!("2001:db8:{network}::{host}"))
            };
            (1..=5).for_each(|host| drop(from(host).send(request.clone()).expect(status)));
            let sixth = from(6).send(request.clone());
            from(6).get("/public").expect(200);
            rig.ann
                .clone()
                .with("X-Forwarded-For", &format!("192.0.2.{network}"))
                .send(request.clone())
                .expect(status);
            assert!(network < 5, "{sixth:?}");
            sixth.status != status
                && names(sixth, 429, "--page-rate")
                    .header("retry-after")
                    .is_some()
        });
    }
}
