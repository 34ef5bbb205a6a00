//! A cookie that changes on every page costs the stores nothing.

use super::relay::Relay;
use super::{ONE_SECOND, node};
use crate::identity::app::{App, Habits, form};
use crate::identity::site::{CREDENTIALS, login, policy};
use crate::services::Postgres;
use crate::support::{Stores, until};

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn rotating_pages_send_postgres_nothing_and_stay_known_on_another_node() {
    let app = App::start(Habits::rotating());
    let policy = policy(&[&login(), CREDENTIALS]);
    let database = Postgres::shared().database();
    let relay = Relay::to(&database);
    let one = node(&relay.stores, &policy, &app.mock);
    let two = node(&Stores::of(&database), &policy, &app.mock);
    one.enrol("ann");
    let mut ann = one.client();
    ann.post("/login", &form("ann")).expect(302);
    until("the sign-in's statements to be seen", || {
        !relay.take_statements().is_empty()
    });
    std::thread::sleep(ONE_SECOND);

    relay.take_sent();
    let mut visitor = one.client();
    for _ in 0..50 {
        assert_eq!(ann.get("/wiki").text(), "ann");
        assert_eq!(visitor.get("/wiki").text(), "nobody");
    }
    std::thread::sleep(ONE_SECOND);
    assert_eq!(relay.take_statements().first(), None);

    let held = ann.at(&two).post("/pay", "");
    ann.at(&one).get("/wiki").expect(200);
    one.pass(ann.at(&two), "ann", &held).expect(200);
    assert_eq!(app.take_acts(), ["ann"]);

    ann.clone().at(&one).post("/logout", "").expect(200);
    std::thread::sleep(ONE_SECOND);
    ann.at(&two).post("/pay", "").expect(403);
}
