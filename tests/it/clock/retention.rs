//! A mistaken step forward does not prune records that cannot be brought back.

use super::{Clock, DAY, lasting};
use crate::support::{Mock, until};

#[test]
#[ignore = "needs libfaketime"]
fn the_audit_trail_outlasts_a_step_past_its_retention() {
    let (clock, app) = (Clock::new(), Mock::app());
    let flags = ["--keep-audit=30d", "--keep-attempts=3s"];
    let gateway = clock.start(&lasting(), &app, None, &flags);
    let total = |list: &str| gateway.admin_get(list)["total"].as_u64().unwrap();
    clock.verified(&gateway);
    let records = total("/v1/audit");
    assert!(records > 0);

    // The attempt ages in real time, so its removal shows that pruning has run since the step.
    clock.set(40 * DAY);
    until("the attempt to be pruned", || total("/v1/attempts") == 0);

    assert!(total("/v1/audit") >= records);
    let verified = gateway.admin_get("/v1/audit/verify");
    assert_eq!(verified["ok"], true, "{verified}");
    assert_eq!(verified["pruned"], 0, "{verified}");
}
