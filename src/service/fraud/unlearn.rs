//! Takes back what a fraudulent request taught.

use std::net::Ipv4Addr;

use super::event::{Event, Origin, Request};
use crate::domain::risk::Departure;
use crate::domain::risk::agent::Agent;
use crate::domain::risk::unfamiliar::Traits;
use crate::server::node::Node;
use crate::store::StoreError;
use crate::store::history::Key;

/// Makes unfamiliar again the devices and places of a request and of its event's repeats.
pub(crate) async fn unlearn(node: &Node, request: &Request, event: Option<&Event>) -> Result<(), StoreError> {
    let (key, departure) = (Key::of(&request.app, &request.user), Departure::among(&request.reasons));
    let origins = std::iter::once(&request.origin).chain(event.into_iter().flat_map(|event| &event.origins));
    for Origin { device, address, place, user_agent } in origins {
        let address = address.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let traits = Traits::new(address, place, &Agent::parse(user_agent, ""), device.0);
        node.history.update(key, |profile| profile.unlearn(device.0, place, &traits, departure.as_ref())).await?;
    }
    Ok(())
}
