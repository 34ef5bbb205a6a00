//! Any node serves any step.

use serde_json::{Value, json};

use super::{ONE_SECOND, lasting};
use crate::support::{BANK, Gateway, HEAD, Mock, Stores, at_once, until};

#[test]
#[ignore = "needs PostgreSQL, PgBouncer and Redis"]
fn nodes_that_start_together_are_one_installation_that_releases_once() {
    let app = Mock::app();
    let nodes: [_; 3] = Stores::pooled().nodes(BANK, &app);
    let keys = nodes
        .each_ref()
        .map(|node| node.client().get("/.stepgate/jwks.json").json());
    assert!(
        keys[0] == keys[1] && keys[1] == keys[2] && keys[0]["keys"].as_array().unwrap().len() == 1
    );
    nodes[0].enrol("ann");
    let mut ann = nodes[0].client_of("ann");
    for round in 0..3 {
        let held = ann
            .at(&nodes[round])
            .post("/transfer", &format!("amount=500{round}"));
        let hold = nodes[0].verify(ann.at(&nodes[(round + 1) % 3]), "ann", &held);
        let statuses = at_once(9, |racer| {
            ann.clone().at(&nodes[racer % 3]).release(&hold).status
        });
        assert_eq!(
            statuses.iter().filter(|status| **status == 200).count(),
            1,
            "{statuses:?}"
        );
        assert_eq!(app.count("/transfer"), round + 1);
    }
    assert_eq!(nodes[2].admin_get("/v1/audit/verify")["ok"], true);
    std::thread::sleep(ONE_SECOND);
    let released = || {
        nodes
            .iter()
            .map(|node| node.metric(&["holds", "\"released\""]))
            .sum::<f64>()
    };
    until("each release to be counted once", || released() == 3.0);
    for name in ["ledger.db", "history.db", "master.key"] {
        assert!(!nodes[0].path("state").join(name).exists(), "{name}");
    }
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_code_counts_on_one_node_only_and_failures_add_up_across_them() {
    let app = Mock::app();
    let nodes: [_; 3] = Stores::fresh().nodes(&format!("{BANK}attempts: {{ max: 6 }}"), &app);
    let (code, mut ann) = (nodes[0].code("ann"), nodes[0].client_of("ann"));
    let holds =
        [0, 1, 2, 3].map(|number| ann.post("/transfer", &format!("amount=500{number}")).hold());
    let mut statuses = at_once(3, |racer| {
        ann.clone()
            .at(&nodes[racer])
            .totp(&holds[racer], &code)
            .status
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 403, 403]);
    let guesses = nodes
        .iter()
        .cycle()
        .take(7)
        .map(|node| ann.at(node).totp(&holds[3], "000000").status);
    assert_eq!(guesses.last(), Some(429));
    assert!(
        nodes
            .iter()
            .all(|node| node.admin_get("/v1/apps/bank/users/ann/risk")["locked_until"].is_string())
    );
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn totals_are_shared_with_redis_and_without() {
    let route = "{ action: pay, match: POST /pay, fields: { amount: { type: amount } },
      rules: [{ name: total, when: 'sum(fields.amount, \"24h\") > 100', then: deny }] }";
    for stores in [Stores::fresh(), Stores::without_redis()] {
        let app = Mock::app();
        let nodes: [_; 2] = stores.nodes(&format!("{HEAD}routes:\n  - {route}"), &app);
        at_once(10, |racer| {
            nodes[racer % 2].client_of("ann").post("/pay", "amount=30")
        });
        assert_eq!(app.count("/pay"), 3);
    }
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_revocation_reaches_another_node_within_a_second_and_a_new_key_at_once() {
    let app = Mock::app();
    let [one, two] = Stores::fresh().nodes(&lasting(), &app);
    one.enrol("ann");
    let mut ann = one.client_of("ann");
    let held = ann.get("/export");
    one.pass(&mut ann, "ann", &held).expect(200);
    ann.at(&two).get("/export").expect(200);
    one.admin("POST", "/v1/apps/bank/users/ann/reset", &json!({}))
        .expect(200);
    std::thread::sleep(ONE_SECOND);
    ann.get("/export").expect(403);

    one.admin("POST", "/v1/keys/rotate", &json!({})).expect(200);
    assert_eq!(
        two.client().get("/.stepgate/jwks.json").json()["keys"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn each_node_reports_its_policy_until_it_stops() {
    let app = Mock::app();
    let [one, mut two] = Stores::fresh().nodes(BANK, &app);
    let others = |node: &Gateway| -> Vec<Value> {
        let mut listed = node.admin_get("/v1/nodes")["items"]
            .as_array()
            .unwrap()
            .clone();
        listed.retain(|it| it["self"] == false && it["state"] == "up");
        listed
            .into_iter()
            .map(|mut it| it["policy"].take())
            .collect()
    };
    two.reload(&lasting());
    assert_ne!(one.policy_version(), two.policy_version());
    until("the reports", || {
        others(&one) == [two.policy_version()] && others(&two) == [one.policy_version()]
    });
    two.stop();
    assert_eq!(one.admin_get("/v1/nodes")["total"], 1);
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn any_node_finds_and_flags_a_decision_for_as_long_as_it_is_kept() {
    let (app, stores) = (Mock::app(), Stores::fresh());
    let [mut one, two] = stores.nodes(BANK, &app);
    let [first, second] = ["ann", "bo"].map(|user| {
        one.client_of(user)
            .post("/transfer", "amount=5")
            .expect(200);
        format!(
            "/v1/decisions/{}",
            app.last().header("stepgate-decision").unwrap()
        )
    });
    one.stop();
    two.admin(
        "PUT",
        &format!("{first}/flag"),
        &json!({"flag": "fraudulent"}),
    )
    .expect(200);
    assert_eq!(two.admin_get(&second)["user"], "bo");
    let id = second.rsplit('/').next().unwrap();
    let explained = two.run(&["explain", "--decision", id, "--json"]);
    assert!(
        explained.code == 0 && explained.out.contains("\"5\"") && explained.err.is_empty(),
        "{explained:?}"
    );
    let _strict = Gateway::with(BANK)
        .upstream(&app.url())
        .on(&stores)
        .args(&["--keep-decisions", "1s"])
        .start();
    until("the batch to be removed", || {
        two.owner().get(&second).status == 404
    });
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn every_node_works_the_outbox_and_each_alert_goes_once() {
    let (app, hook) = (Mock::app(), Mock::app());
    let policy = BANK.replace("then: deny", "then: deny, event: critical");
    let policy = format!(
        "{policy}alerts:\n  chat: {{ url: \"{}/hook\", format: slack }}",
        hook.url()
    );
    let nodes: [_; 3] = Stores::fresh().nodes(&policy, &app);
    at_once(12, |n| {
        nodes[n % 3]
            .client_of(&format!("u{n}"))
            .post("/transfer", "amount=1&to_account=barred")
            .expect(403)
    });
    until("the alerts", || hook.count("/hook") >= 12);
    std::thread::sleep(ONE_SECOND);
    assert_eq!(
        (
            hook.count("/hook"),
            &nodes[1].admin_get("/v1/fraud/events")["total"]
        ),
        (12, &json!(12))
    );
}
