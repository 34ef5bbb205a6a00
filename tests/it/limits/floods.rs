//! Crowds of made-up users and devices, and more work than the gateway has room for.

use std::io::Write;

use super::{capped, names, padded};
use crate::support::{Client, HEAD, Message, Request, Rig, at_once, transfer, until};

const ROUTES: &str = r#"attempts: { max: 2 }
routes:
  - action: transfer
    match: POST /transfer
    on_outage: rules
    fields: { amount: { type: amount } }
    rules: [{ name: daily, when: 'sum(fields.amount, "24h") > 1000', score: 75 }]
  - { action: remind, match: POST /remind, user_field: name, rules: [{ name: often, when: 'count("1h") > 3', then: deny }] }
  - { action: reset, match: POST /reset, user_field: name, at_least: medium }
"#;

fn rig(args: &[&str]) -> Rig {
    capped(&format!("{HEAD}{ROUTES}"), args)
}

/// Sends the requests on one connection, each from a new device, and gives their statuses.
fn flood(client: &Client, requests: impl Iterator<Item = Request>) -> Vec<u16> {
    let mut stream = client.connect().unwrap();
    let send = |request| {
        stream.get_mut().write_all(&client.bytes(&request)).unwrap();
        Message::read(&mut stream).status
    };
    requests.map(send).collect()
}

fn as_user(name: String, form: &str) -> Request {
    transfer(form).header("X-Remote-User", &name)
}

#[test]
fn made_up_users_and_devices_evict_neither_a_total_nor_a_lockout() {
    let mut rig = rig(&["--history-in-memory", "64"]);
    rig.passes(transfer("amount=900"));
    rig.gateway.enrol("bob");
    let mut bob = rig.gateway.client_of("bob");
    let hold = bob.post("/transfer", "amount=5000").hold();
    until("the lockout", || bob.totp(&hold, "000000").status == 429);

    let (crowd, twin) = (rig.gateway.client(), rig.gateway.client_of("ann"));
    let statuses = at_once(4, |thread| match thread {
        0 => flood(&twin, (0..300).map(|_| transfer("amount=0"))),
        _ => flood(
            &crowd,
            (0..1000).map(|n| as_user(format!("u{thread}-{n}"), "amount=1")),
        ),
    });
    assert!(statuses.concat().iter().all(|status| *status == 200));

    bob.post("/transfer", "amount=5000").expect(429);
    rig.holds(transfer("amount=101"));
    rig.passes(transfer("amount=100"));
    rig.gateway
        .client_of("cy")
        .post("/transfer", "amount=5")
        .expect(200);
}

#[test]
fn strangers_cannot_use_up_the_room_for_histories() {
    let mut rig = rig(&["--history-users", "40"]);
    let mut stranger = rig.gateway.client();
    let statuses = flood(
        &stranger,
        (0..100).map(|n| Request::post("/remind").form(&format!("name=u{n}"))),
    );
    assert!(
        statuses[..30] == [200; 30] && statuses[40..] == [503; 60],
        "{statuses:?}"
    );
    names(
        stranger.post("/remind", "name=other"),
        503,
        "--history-users",
    );
    stranger.post("/remind", "name=u0").expect(200);
    rig.passes(transfer("amount=5"));
}

#[test]
fn strangers_cannot_use_up_the_room_for_holds() {
    let mut rig = rig(&["--max-held-bytes", "1MB"]);
    let reset = |n| Request::post("/reset").form(&format!("{}&name=u{n}", padded(1, 50_000)));
    let statuses = flood(&rig.gateway.client(), (0..30).map(reset));
    assert!(
        statuses[..9] == [401; 9] && statuses[9..] == [503; 21],
        "{statuses:?}"
    );
    rig.releases(transfer(&padded(5000, 300_000)));
}

#[test]
fn a_full_history_is_no_outage_that_a_route_may_go_on_through() {
    let mut rig = rig(&["--history-users", "10"]);
    rig.passes(transfer("amount=900"));
    let statuses = flood(
        &rig.gateway.client(),
        (0..20).map(|n| as_user(format!("u{n}"), "amount=900")),
    );
    assert!(
        statuses[..9] == [200; 9] && statuses[10..] == [503; 10],
        "{statuses:?}"
    );
    assert_eq!(
        rig.app.count(""),
        1 + statuses.iter().filter(|status| **status == 200).count()
    );
    rig.holds(transfer("amount=101"));
}

#[test]
fn under_overload_a_request_is_scored_or_shed_and_afterwards_all_is_well() {
    let mut rig = rig(&[
        "--max-connections",
        "6",
        "--body-memory",
        "300kB",
        "--max-held-bytes",
        "300kB",
    ]);
    let ann = rig.ann.clone();
    let statuses = at_once(24, |_| {
        let send = |_| {
            ann.clone()
                .try_send(transfer(&padded(100, 100_000)))
                .map_or(503, |answer| answer.status)
        };
        (0..20).map(send).collect::<Vec<_>>()
    });
    let statuses = statuses.concat();
    assert!(
        statuses.contains(&503)
            && statuses
                .iter()
                .all(|status| [200, 401, 503].contains(status)),
        "{statuses:?}"
    );
    let seen = rig.app.requests();
    assert!(
        seen.len() <= 10
            && seen
                .iter()
                .all(|request| request.header("stepgate-score") == Some("0"))
    );

    rig.ann.set("X-Remote-User", "bob");
    until("recovery", || {
        rig.ann
            .try_send(transfer(&padded(0, 100_000)))
            .is_ok_and(|answer| answer.status == 200)
    });
}
