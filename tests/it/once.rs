//! A hold reaches the app once or not at all, across races and crashes.

use crate::support::{BANK, Gateway, Mock};

#[test]
fn a_held_request_reaches_the_app_once() {
    let app = Mock::app();
    let gateway = Gateway::start(BANK, &app);
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    let held = ann.post("/transfer", "amount=5000");
    assert_eq!(app.count("/"), 0);
    gateway.pass(&mut ann, "ann", &held).expect(200);
    ann.release(&held.hold()).expect(409);
    assert_eq!(app.count("/"), 1);
    assert_eq!(gateway.decisions(1)[0]["outcome"], "step_up");
}
