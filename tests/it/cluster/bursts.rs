//! More requests than PostgreSQL can answer in time, with the history there too.

use std::time::Duration;

use super::relay::Relay;
use crate::services::{Postgres, Security};
use crate::support::{Gateway, HEAD, Message, Mock, Stores, at_once, transfer, until};

const ROUTES: &str = r#"
routes:
  - action: transfer
    match: POST /transfer
    on_outage: rules
    fields: { amount: { type: amount } }
    rules: [{ name: daily, when: 'sum(fields.amount, "24h") > 1000', then: deny }]
"#;

fn node(postgres: &str, app: &Mock) -> Gateway {
    let stores = Stores {
        postgres: postgres.to_owned(),
        redis: None,
    };
    Gateway::with(&format!("{HEAD}{ROUTES}"))
        .upstream(&app.url())
        .on(&stores)
        .args(&["--store-timeout", "2s"])
        .start()
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_burst_does_not_pass_a_limit_as_an_outage_would() {
    let (app, relay) = (Mock::app(), Relay::to(&Postgres::shared().database()));
    let gateway = node(&relay.stores.postgres, &app);
    relay.delay(Duration::from_millis(30));
    let ann = gateway.client_of("ann");
    let waiting: Vec<_> = (0..300)
        .map(|_| ann.open(&transfer("amount=100")))
        .collect();
    let statuses: Vec<_> = waiting
        .into_iter()
        .map(|mut it| Message::read_head(&mut it).unwrap().status)
        .collect();
    assert!(
        (1..=10).contains(&app.count("/transfer")),
        "{} payments passed",
        app.count("/transfer")
    );
    assert!(
        statuses.contains(&503)
            && statuses
                .iter()
                .all(|status| [200, 403, 503].contains(status)),
        "{statuses:?}"
    );
    assert!(
        !gateway.log().contains("ERROR"),
        "a store was reported down"
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_that_hangs_is_an_outage_for_all_of_a_burst() {
    let (app, server) = (Mock::app(), Postgres::start(Security::NONE));
    let gateway = node(&server.database().url(), &app);
    server.pause();
    until("the outage to show", || {
        gateway.metric(&["store_up", "\"ledger\""]) == 0.0
    });
    assert_eq!(
        at_once(20, |_| gateway
            .client_of("ann")
            .post("/transfer", "amount=100")
            .status),
        [200; 20]
    );
    server.resume();
}
