//! Takes back what a fraudulent request taught.

use std::net::Ipv4Addr;

use super::event::{Event, Origin, Request};
use crate::clock::Time;
use crate::node::Node;
use crate::policy::signals::Signal;
use crate::risk::Case;
use crate::risk::agent::Agent;
use crate::risk::profile::{Profile, Sighting};
use crate::risk::unfamiliar::Traits;
use crate::store::StoreError;
use crate::store::history::Key;

/// Makes unfamiliar again the devices and places of a request and of its event's repeats.
pub(crate) async fn unlearn(node: &Node, request: &Request, event: Option<&Event>) -> Result<(), StoreError> {
    let Some(app) = node.policy.load().app(&request.app).cloned() else { return Ok(()) };
    let origins = std::iter::once(&request.origin).chain(event.into_iter().flat_map(|event| &event.origins));
    for Origin { device, address, place, user_agent } in origins {
        let traits = Traits::of(&Case {
            app: &app,
            asks: &[],
            now: Time::now(),
            user: &request.user,
            session: 0,
            device: device.0,
            address: address.unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
            place,
            agent: &Agent::parse(user_agent, ""),
            confirmed_fraud: 0,
            fresh: None,
            advice: &[],
            population: node.history.population(),
        });
        let key = Key::of(&request.app, &request.user);
        let forget = |profile: &mut Profile| {
            let before = profile.sightings.clone();
            profile.unlearn(device.0, place, &traits);
            // With no place left to differ from, the thief's next request would look innocent.
            for sighting in before {
                if !profile.sightings.contains(&sighting) {
                    let is_tainted = *sighting.name == place.name();
                    profile.sightings.extend(if is_tainted { rewound(sighting, request) } else { Some(sighting) });
                }
            }
        };
        node.history.update(key, forget).await?;
    }
    Ok(())
}

/// The sighting that a fraudulent one replaced, where the request's evidence has it.
fn rewound(mut sighting: Sighting, request: &Request) -> Option<Sighting> {
    let travel = request.reasons.iter().find(|reason| reason.name == Signal::ImpossibleTravel.name())?;
    let from = travel.evidence.get("from")?;
    let degrees = |name: &str| Some(from.get(name)?.as_f64()? as f32);
    (sighting.position.latitude, sighting.position.longitude) = (degrees("latitude")?, degrees("longitude")?);
    (sighting.name, sighting.at) = (from.get("place")?.as_str()?.into(), from.get("time")?.as_str()?.parse().ok()?);
    Some(sighting)
}
