//! What every back end has to do alike. `TEST_STORES` runs all the other tests on one too.

use serde_json::{Value, json};

use crate::support::{BANK, Gateway, Mock, Request, Rig, Stores, at_once, transfer, until};

const MORE: &str = r#"  - action: pay
    match: POST /pay
    fields: { amount: { type: amount } }
    rules: [{ name: total, when: 'sum(fields.amount, "24h") > 100', then: deny, event: high }]
attempts: { max: 2 }
"#;

fn fulfils_the_contract(stores: Option<Stores>) {
    let app = Mock::app();
    let builder = Gateway::with(&format!("{BANK}{MORE}")).upstream(&app.url());
    let mut rig = Rig::of(
        stores
            .iter()
            .fold(builder, |builder, stores| builder.on(stores))
            .start(),
        app,
    );
    any_bytes_survive_a_crash_and_are_released_once(&mut rig);
    a_code_counts_once_and_failures_lock(&rig);
    racing_requests_share_one_total(&rig);
    texts_sort_by_their_bytes_and_may_hold_any_character(&rig);
    the_desk_counts_erases_and_stays_whole(&rig);
}

fn any_bytes_survive_a_crash_and_are_released_once(rig: &mut Rig) {
    let body: Vec<u8> = (0..=255).cycle().take(300_000).collect();
    let hold = rig.verified(
        Request::new("DELETE", "/account").typed("application/octet-stream", body.clone()),
    );
    rig.gateway.restart();
    let mut statuses = at_once(8, |_| rig.ann.clone().release(&hold).status);
    statuses.sort_unstable();
    assert_eq!(
        (statuses, rig.app.count("/account")),
        (vec![200, 409, 409, 409, 409, 409, 409, 409], 1)
    );
    assert!(rig.app.last().body == body);
}

fn a_code_counts_once_and_failures_lock(rig: &Rig) {
    let (code, mut bo) = (rig.gateway.code("bo"), rig.gateway.client_of("bo"));
    let [first, second] = ["amount=1000", "amount=2000"].map(|form| bo.send(transfer(form)).hold());
    bo.totp(&first, &code).expect(200);
    bo.totp(&second, &code).expect(403);
    until("the lockout", || bo.totp(&second, "000000").status == 429);
    bo.release(&first).expect(429);
}

fn racing_requests_share_one_total(rig: &Rig) {
    at_once(8, |_| rig.gateway.client_of("cy").post("/pay", "amount=30"));
    assert_eq!(rig.app.count("/pay"), 3);
}

fn texts_sort_by_their_bytes_and_may_hold_any_character(rig: &Rig) {
    for user in ["%C3%A9", "z", "a-z", "a'%3F1", "_"] {
        rig.gateway
            .admin("PUT", &format!("/v1/apps/bank/users/{user}"), &json!({}))
            .expect(200);
    }
    let users = rig.gateway.admin_get("/v1/apps/bank/users");
    let names: Vec<_> = users["items"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["user"].as_str().unwrap())
        .collect();
    assert_eq!(names, ["_", "a'?1", "a-z", "ann", "bo", "z", "é"]);
    for path in ["/v1/fraud/events?rule=a%01b", "/v1/attempts?method=%01%FF"] {
        assert_eq!(rig.gateway.admin_get(path)["total"], 0, "{path}");
    }
}

fn the_desk_counts_erases_and_stays_whole(rig: &Rig) {
    let get = |path| rig.gateway.admin_get(path);
    assert_eq!(
        get("/v1/fraud/stats")["by_rule"],
        json!({"lockout": 1, "total": 1})
    );
    let overview = get("/v1/overview");
    let pay = overview["routes"]
        .as_array()
        .unwrap()
        .iter()
        .find(|route| route["name"] == "pay")
        .unwrap();
    assert_eq!((&pay["allowed"], &pay["denied"]), (&json!(3), &json!(5)));
    rig.gateway
        .admin("DELETE", "/v1/apps/bank/users/bo", &Value::Null)
        .expect(200);
    assert_eq!(
        (
            &get("/v1/holds?user=bo")["total"],
            &get("/v1/fraud/stats")["total"]
        ),
        (&json!(0), &json!(1))
    );
    let audit = get("/v1/audit/verify");
    assert!(
        audit["ok"] == true && audit["erased"].as_u64() > Some(0),
        "{audit}"
    );
}

#[test]
fn the_embedded_store_fulfils_it() {
    fulfils_the_contract(None);
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn postgres_and_redis_fulfil_it() {
    fulfils_the_contract(Some(Stores::fresh()));
}

#[test]
#[ignore = "needs PostgreSQL, PgBouncer and Redis"]
fn they_do_so_behind_a_pooler() {
    fulfils_the_contract(Some(Stores::pooled()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_alone_fulfils_it() {
    fulfils_the_contract(Some(Stores::without_redis()));
}
