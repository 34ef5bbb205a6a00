//! What clients meet while a store is away.

use std::time::{Duration, Instant};

use serde_json::json;

use super::{Servers, insist, rig, wait_for_recovery};
use crate::services::{Daemon, PASSWORD};
use crate::support::{
    BANK, Gateway, HEAD, Message, Mock, Request, Stores, at_once, transfer, until,
};

const SHORT_WAIT: [&str; 2] = ["--store-timeout", "2s"];
/// A request may wait once for each store, and the rest is room for a busy machine.
const DEADLINE: Duration = Duration::from_secs(6);

type Action = fn(&Daemon);
/// How a store goes away, and how it comes back: by hanging, and by refusing connections.
const WAYS: [(Action, Action); 2] = [
    (Daemon::pause, Daemon::resume),
    (Daemon::stop, Daemon::start_again),
];

#[track_caller]
fn assert_unavailable(answer: &Message) {
    assert_eq!(
        (answer.status, answer.header("retry-after")),
        (503, Some("2")),
        "{answer:?}"
    );
    assert!(
        !answer.head.to_ascii_lowercase().contains("max-age=0"),
        "a cookie was cleared: {answer:?}"
    );
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn guarded_routes_answer_503_in_time_and_recover_without_a_restart() {
    let servers = Servers::start();
    let mut rig = rig(&servers.stores(), BANK, &SHORT_WAIT);
    for (store, name) in servers
        .both()
        .into_iter()
        .zip(["\"ledger\"", "\"history\""])
    {
        for (leave, come_back) in WAYS {
            wait_for_recovery(&mut rig);
            leave(store);
            let (left, before) = (Instant::now(), rig.app.count(""));
            // Many at once, since a deadline that each waited out in turn would add up.
            at_once(24, |number| {
                let began = Instant::now();
                let answer = rig
                    .gateway
                    .client_of(&format!("user{}", number % 4))
                    .post("/transfer", "amount=5000");
                assert_unavailable(&answer);
                assert!(
                    began.elapsed() < DEADLINE,
                    "{name} took {:?}",
                    began.elapsed()
                );
            });
            until("the store to be reported down", || {
                rig.gateway.metric(&["store_up", name]) == 0.0
            });
            // A request that is allowed needs only the node's view of the ledger, which is good for a second.
            std::thread::sleep(Duration::from_secs(1).saturating_sub(left.elapsed()));
            assert_unavailable(&rig.ann.post("/transfer", "amount=1"));
            assert_eq!(rig.app.count(""), before);
            rig.passes(Request::get("/news"));
            rig.gateway.owner().get("/readyz").expect(200);
            come_back(store);
        }
    }
    wait_for_recovery(&mut rig);
    rig.releases(transfer("amount=7000"));
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn unguarded_requests_overtake_those_that_wait_for_a_store() {
    let servers = Servers::start();
    let mut rig = rig(
        &servers.stores(),
        BANK,
        &["--workers", "1", "--store-timeout", "5m"],
    );
    for store in servers.both() {
        store.pause();
        let waiting: Vec<_> = (0..16)
            .map(|_| rig.ann.open(&transfer("amount=5000")))
            .collect();
        // The one worker could not serve these before its deadline if a wait blocked it.
        (0..100).for_each(|_| drop(rig.passes(Request::get("/news"))));
        store.resume();
        for mut stream in waiting {
            assert_eq!(Message::read_head(&mut stream).unwrap().status, 401);
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_route_chooses_its_outcome_for_an_outage() {
    let route = |name| {
        format!(
            "  - {{ action: {name}, match: POST /{name}, on_outage: {name}, fields: {{ amount: {{ type: amount }} }},
      rules: [{{ name: large, when: fields.amount >= 1000, score: 75 }},
              {{ name: huge, when: fields.amount >= 9000, then: deny }}] }}\n"
        )
    };
    let policy = format!(
        "{HEAD}routes:\n{}",
        ["unavailable", "deny", "rules"].map(route).concat()
    );
    let servers = Servers::start();
    let mut rig = rig(&servers.stores(), &policy, &SHORT_WAIT);
    let pay = |route: &str, amount: u32| Request::post(route).form(&format!("amount={amount}"));
    // A hold needs the ledger, and nothing else.
    for (store, large) in servers.both().into_iter().zip([503, 401]) {
        store.stop();
        until("the outage to show", || {
            rig.ann.send(pay("/unavailable", 1)).status == 503
        });
        rig.stops(pay("/deny", 1), 403);
        rig.passes(pay("/rules", 1));
        rig.stops(pay("/rules", 5000), large);
        rig.stops(pay("/rules", 9000), 403);
        store.start_again();
        insist(&mut rig.ann, &pay("/unavailable", 1)).expect(200);
        rig.passes(pay("/deny", 1));
    }
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_challenge_outlasts_an_outage_of_the_ledger() {
    let servers = Servers::start();
    let mut rig = rig(&servers.stores(), BANK, &SHORT_WAIT);
    let hold = rig.stops(transfer("amount=5000"), 401).hold();
    let (page, cookies) = (format!("/.stepgate/holds/{hold}"), rig.ann.cookies.clone());
    let code =
        Request::post(&format!("{page}/totp")).json(&json!({"code": rig.gateway.code("ann")}));
    let release = rig.ann.release_request(&hold);

    servers.postgres.stop();
    let cancel = Request::post(&format!("{page}/cancel")).json(&json!({}));
    let guess = Request::post(&format!("{page}/totp")).json(&json!({"code": "wrong"}));
    let steps = [
        Request::get(&page),
        Request::get(&page).navigation(),
        code.clone(),
        cancel,
        release.clone(),
    ];
    // More guesses than would lock the user out, if they counted.
    steps
        .into_iter()
        .chain(vec![guess; 6])
        .for_each(|request| assert_unavailable(&rig.ann.send(request)));
    assert_eq!(
        rig.gateway.owner().get(&format!("/v1/holds/{hold}")).status,
        503
    );
    assert_eq!(rig.ann.cookies, cookies);
    servers.postgres.start_again();
    assert_eq!(
        insist(&mut rig.ann, &Request::get(&page)).json()["state"],
        "pending"
    );
    insist(&mut rig.ann, &code).expect(200);

    servers.postgres.stop();
    assert_unavailable(&rig.ann.send(release.clone()));
    servers.postgres.start_again();
    assert_eq!(
        insist(&mut rig.ann, &Request::get(&page)).json()["state"],
        "verified"
    );
    assert_eq!(rig.app.count(""), 0);
    insist(&mut rig.ann, &release).expect(200);
    assert_eq!(
        rig.app
            .requests()
            .iter()
            .map(Message::text)
            .collect::<Vec<_>>(),
        ["amount=5000"]
    );
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_verified_hold_waits_for_the_history() {
    let servers = Servers::start();
    let mut rig = rig(&servers.stores(), BANK, &SHORT_WAIT);
    for (leave, come_back) in WAYS {
        let held = insist(&mut rig.ann, &transfer("amount=5000"));
        leave(&servers.redis);
        let hold = rig.gateway.verify(&mut rig.ann, "ann", &held);
        let (release, before) = (rig.ann.release_request(&hold), rig.app.count(""));
        assert_unavailable(&rig.stops(release.clone(), 503));
        assert_eq!(rig.ann.state(&hold), "verified");
        come_back(&servers.redis);
        insist(&mut rig.ann, &release).expect(200);
        assert_eq!(rig.app.count(""), before + 1);
    }
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_store_that_hangs_or_is_down_stops_start_up_with_one_line() {
    let (servers, app) = (Servers::start(), Mock::app());
    let postgres = servers
        .database
        .url()
        .replace("stepgate@", &format!("stepgate:{PASSWORD}@"));
    let stores = Stores {
        postgres,
        ..servers.stores()
    };
    for (store, name) in servers.both().into_iter().zip(["PostgreSQL", "Redis"]) {
        for (leave, come_back) in WAYS {
            leave(store);
            let ran = Gateway::with(BANK)
                .upstream(&app.url())
                .on(&stores)
                .args(&SHORT_WAIT)
                .refusal();
            assert_eq!((ran.code, ran.err.lines().count()), (1, 1), "{ran:?}");
            assert!(
                ran.err.contains(name) && !ran.err.contains(PASSWORD),
                "{ran:?}"
            );
            come_back(store);
        }
    }
}
