//! The `engines` section.

use std::time::Duration;

use super::breaker::Bounds;
use super::disclosure::Disclosure;
use super::mapping::{Effect, Mapping};
use super::vendor::{KINDS, Kind};
use super::{Engine, Engines, Stage, feedback};
use crate::policy::identity::secure_url;
use crate::policy::item::{Item, Section};
use crate::policy::route::Route;
use crate::util::clock::parse_duration;
use crate::util::text::suggest;

const KEYS: [&str; 12] = [
    "type",
    "base_url",
    "actions",
    "ask",
    "send",
    "answers",
    "scores",
    "on_failure",
    "timeout",
    "max_concurrent",
    "breaker",
    "feedback",
];
pub(super) const LONGEST_TIMEOUT: Duration = Duration::from_secs(30);

impl Engines {
    /// `routes` are those that could be read.
    pub(crate) fn read(top: &Section<'_>, routes: &[&Route]) -> Self {
        // A route with a mistake may have the very action or field that an engine names.
        let written = top.get("routes").filter(|item| item.is_list()).map(|item| item.list().len());
        let routes = Some(routes).filter(|routes| written == Some(routes.len()));
        let has_tiers = top.get("tiers").is_some();
        Self(top.entries("engines").into_iter().filter_map(|(_, item)| engine(item, routes, has_tiers)).collect())
    }
}

fn engine(item: Item<'_>, routes: Option<&[&Route]>, has_tiers: bool) -> Option<Engine> {
    let name = item.key().name();
    let kind = kind(item)?;
    let section = item.section(&[KEYS.as_slice(), kind.keys].concat())?;
    let stage = section.or("ask", Stage::Before, |it| it.choice(&[("before", Stage::Before), ("after", Stage::After)]));
    let help = "add `tiers:`, such as `high: { score: 75, verify: [totp], fresh_for: 15m }`";
    item.require(has_tiers || stage == Stage::After, "this engine can ask for a step-up, but there are no tiers", help);
    let actions = section.maybe("actions", |item| item.some(|item| action(item, routes)));
    let fields = routes.map(|routes| {
        let asked = routes.iter().filter(|route| actions.as_ref().is_none_or(|all| all.contains(&route.action)));
        asked.flat_map(|route| &route.fields).map(|field| field.name.as_str()).collect::<Vec<_>>()
    });
    let send = Disclosure::read(&section, kind.reserved, fields.as_deref());
    let (base_url, vendor) = (section.required("base_url", base_url), (kind.read)(&section, &send));
    Some(Engine {
        mapping: Mapping::read(&section, kind),
        on_failure: on_failure(&section, stage),
        timeout: section.or("timeout", Duration::from_secs(2), timeout),
        bounds: bounds(&section),
        words: feedback::words(&section, kind),
        name: name?,
        base_url: base_url?,
        vendor: vendor?,
        kind,
        stage,
        actions,
        send,
    })
}

/// The type decides which other keys there are, so it is read first.
fn kind(item: Item<'_>) -> Option<&'static Kind> {
    let kinds = KINDS.map(|kind| (kind.name, kind));
    match item.entries().into_iter().find(|(key, _)| *key == "type") {
        Some((_, item)) => item.choice(&kinds),
        None if item.is_map() => item.wrong("the key `type` is missing", suggest("", kinds.map(|(name, _)| name))),
        None => None,
    }
}

fn action(item: Item<'_>, routes: Option<&[&Route]>) -> Option<String> {
    item.parse(|name| match routes.filter(|routes| routes.iter().all(|route| route.action != name)) {
        Some(routes) => Err(suggest(name, routes.iter().map(|route| route.action.as_str()))),
        None => Ok(name.to_owned()),
    })
}

fn base_url(item: Item<'_>) -> Option<String> {
    let url = url::Url::parse(&secure_url(item)?).ok()?;
    let is_base = url.query().is_none() && url.fragment().is_none();
    item.require(is_base, "this URL has a query or a fragment", "give only the part that each call's path follows")?;
    Some(url.as_str().trim_end_matches('/').to_owned())
}

fn on_failure(section: &Section<'_>, stage: Stage) -> Option<Effect> {
    // Points and a step-up mean nothing once the step-up is over, so they would be a silent `allow`.
    let late = [
        ("review", Some(Effect::REVIEW)),
        ("deny", Some(Effect::DENY)),
        ("allow", Some(Effect::ALLOW)),
        ("retry", None),
    ];
    match stage {
        Stage::Before => Some(section.or("on_failure", Effect::STEP_UP, Effect::read)),
        Stage::After => section.or("on_failure", Some(Effect::REVIEW), |item| item.choice(&late)),
    }
}

fn timeout(item: Item<'_>) -> Option<Duration> {
    item.parse(|text| match parse_duration(text)? {
        time if time.is_zero() || time > LONGEST_TIMEOUT => Err("expected a duration from 1ms to 30s"),
        time => Ok(time),
    })
}

fn bounds(section: &Section<'_>) -> Bounds {
    let breaker = section.nested("breaker", &["failures", "pause"]);
    Bounds {
        failures: breaker.or("failures", 5, |item| item.number(1..=1000)),
        pause: breaker.or("pause", Duration::from_secs(30), Item::period),
        in_flight: section.or("max_concurrent", 128, |item| item.number(1..=10_000)),
    }
}
