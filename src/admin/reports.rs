//! The overview of traffic, one user's risk, and the nodes.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::call::{self, Call, Reply};
use crate::domain::fraud::event::{Event, joined};
use crate::domain::fraud::tally::OUTCOMES;
use crate::domain::risk::profile::{Device, Profile, Sighting};
use crate::store::history::Key;
use crate::store::ledger::fraud::tallies::OutcomeCounts;
use crate::store::ledger::fraud::{NEWEST_FIRST, Query};
use crate::store::ledger::nodes::{Report, SILENCE};
use crate::store::sql::Page;
use crate::util::clock::Time;

const RECENT: Page = Page {
    offset: 0,
    size: 20,
};

pub(super) async fn overview(call: &Call) -> Reply {
    call.takes(&["app", "from", "to"])?;
    let query = call.scope()?;
    call.shared.fraud.save_tallies().await?;
    let traffic = call
        .shared
        .ledger
        .report(move |tx| tx.traffic(&query))
        .await?;
    let with = |about: Value, counts: &OutcomeCounts| {
        joined(
            about,
            OUTCOMES
                .into_iter()
                .map(|result| (result, counts.get(result).copied().unwrap_or(0)))
                .collect(),
        )
    };
    let named = |rows: &BTreeMap<(String, String), OutcomeCounts>| -> Vec<_> {
        rows.iter()
            .map(|((app, name), counts)| with(json!({"app": app, "name": name}), counts))
            .collect()
    };
    let series = traffic
        .series
        .iter()
        .map(|(time, counts)| with(json!({"time": time.to_string()}), counts));
    call::ok(&json!({
        "step_seconds": traffic.step / 1000,
        "series": series.collect::<Vec<_>>(),
        "routes": named(&traffic.routes),
        "rules": named(&traffic.rules),
    }))
}

pub(super) async fn risk(call: &Call, app: &str, user: &str) -> Reply {
    call.takes(&[])?;
    let (_, user) = call.user(app, user)?;
    let key = Key::of(app, &user);
    let about = Query::about(app, &user);
    let found = call.shared.ledger.report(move |tx| {
        Ok((
            tx.event_counts(&about)?,
            tx.page_of(&about, NEWEST_FIRST, RECENT)?,
        ))
    });
    let (counts, recent) = found.await?;
    let flags = call.shared.ledger.cache.flags(key);
    let own = json!({
        "app": app,
        "user": user,
        "confirmed_fraud": flags.confirmed_fraud,
        "locked_until": flags.lockout(Time::now()).map(|_| flags.locked_until.to_string()),
        "recent_events": recent.iter().map(Event::view).collect::<Vec<_>>(),
    });
    call::ok(&joined(
        joined(own, json!(counts)),
        call.shared.history.read(key, profile_view).await?,
    ))
}

fn profile_view(profile: &Profile) -> Value {
    let device = |device: &Device| {
        json!({
            "id": format!("{:016x}", device.id),
            "name": device.name,
            "first_seen": device.first.to_string(),
            "last_seen": device.last.to_string(),
        })
    };
    let place = |sighting: &Sighting| {
        json!({
            "name": sighting.name,
            "latitude": sighting.position.latitude,
            "longitude": sighting.position.longitude,
            "last_seen": sighting.at.to_string(),
        })
    };
    json!({
        "first_seen": profile.since.map(|since| since.to_string()),
        "trusted_requests": profile.trusted,
        "devices": profile.devices.iter().rev().map(device).collect::<Vec<_>>(),
        "places": profile.sightings.iter().rev().map(place).collect::<Vec<_>>(),
        "countries": profile.countries.iter().rev().map(|code| String::from_utf8_lossy(code)).collect::<Vec<_>>(),
    })
}

pub(super) async fn nodes(call: &Call) -> Reply {
    call.takes(&[])?;
    let others = call
        .shared
        .ledger
        .other_nodes()
        .await?
        .into_iter()
        .map(|report| (report, false));
    let mut nodes: Vec<_> = others
        .chain([(call.shared.status.report(&call.shared.policy.load()), true)])
        .collect();
    nodes.sort_by(|(one, _), (other, _)| one.name.cmp(&other.name));
    let view = |(report, is_own): &(Report, bool)| {
        let state = match report.is_draining {
            _ if Time::now().since(report.time) > SILENCE => "silent",
            true => "draining",
            false => "up",
        };
        let apps = report
            .apps
            .iter()
            .filter(|(app, _)| call.operator.sees(app));
        json!({
            "name": report.name,
            "self": is_own,
            "state": state,
            "release": report.release,
            "reported_at": report.time.to_string(),
            "policy": report.policy,
            "policy_loaded_at": report.policy_loaded.to_string(),
            "policy_error": report.has_policy_error,
            "apps": apps.map(|(app, version)| json!({"app": app, "version": version})).collect::<Vec<_>>(),
        })
    };
    call::list(nodes.iter().map(view), nodes.len() as i64)
}
