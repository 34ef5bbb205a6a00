//! Releases the holds of routes with `release: gateway`, and keeps their answers.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::deliver::{self, Requester};
use crate::domain::hold::Hold;
use crate::gate::forward::Destination;
use crate::gate::{Gate, Shared};
use crate::policy::Site;
use crate::proxy::Peer;
use crate::util::clock::Time;

/// An owner who is present gets this long to release the hold in the ordinary way.
const HEAD_START: Duration = Duration::from_secs(2);
const INTERVAL: Duration = Duration::from_secs(1);

/// Runs until the node drains. Every node may run this: the claim decides which of them sends.
pub(crate) async fn release_unattended(shared: Arc<Shared>) {
    let gate = Gate::start(&shared);
    let peer = Rc::new(Peer::local());
    while !gate.is_draining() {
        let holds = shared
            .services
            .releaser
            .unattended()
            .await
            .unwrap_or_default();
        let due = holds
            .iter()
            .filter(|hold| Time::now().distance(hold.changed) >= HEAD_START);
        join_all(due.map(|hold| release(&gate, &peer, hold))).await;
        tokio::time::sleep(INTERVAL).await;
    }
}

async fn release(gate: &Gate, peer: &Rc<Peer>, hold: &Hold) {
    let Some(site) = site_of(gate, hold) else {
        return;
    };
    let to = Destination {
        gate,
        site: &site,
        peer,
    };
    if let Err(refusal) = deliver::send(to, hold, Requester::Gateway, None).await {
        tracing::debug!(app = hold.about.app, "a hold was not released: {refusal}");
    }
}

fn site_of(gate: &Gate, hold: &Hold) -> Option<Site> {
    let app = Arc::clone(gate.shared.policy.load().app(&hold.about.app)?);
    let same_origin = app
        .origins
        .iter()
        .find(|origin| origin.text == hold.about.origin);
    let origin = same_origin.or(app.origins.first())?.clone();
    Some(Site { app, origin })
}
