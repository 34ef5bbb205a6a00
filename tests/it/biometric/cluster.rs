//! A hosted check whose steps land on different nodes.

use super::doubles::{self, HOOK_SECRET};
use super::{Scene, event, now, scored, signed};
use crate::support::Stores;

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn one_node_holds_a_second_hears_the_webhook_and_a_third_releases() {
    let mut others = Vec::new();
    let mut scene = Scene::started_by(doubles::generic, "type: generic, SIGNED", |policy, app| {
        let [one, two, three] = Stores::fresh().nodes(policy, app);
        others.extend([two, three]);
        one
    });
    let mut ann = scene.enrolled("ann", "/medium");
    let session = scene.start(&mut ann);
    scene.gateway.kill();
    scene.set_result(&session, scored(85, 0.5));
    others[0]
        .client()
        .send(signed(&event(&session), now(), HOOK_SECRET))
        .expect(200);
    ann.client.at(&others[1]);
    crate::support::until("the verification", || ann.state() == "verified");
    assert_eq!(scene.release(&mut ann)["amr"], serde_json::json!(["face"]));
    assert_eq!(others[0].admin_get("/v1/attempts")["total"], 1);
}
