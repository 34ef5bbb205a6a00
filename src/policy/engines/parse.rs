//! Parses the `engines` section.

use std::time::Duration;

use super::disclosure::Disclosure;
use super::feedback::FeedbackSettings;
use super::mapping::{Effect, Mapping};
use super::vendor::VendorType;
use super::{BreakerSettings, Engine, EngineList, EngineStage, MAX_TIMEOUT};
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

impl EngineList {
    /// `routes` are those that parsed.
    pub(crate) fn parse(top: &Section<'_>, routes: &[&Route]) -> Self {
        // An invalid route may have the very action or field that an engine names.
        let written = top
            .get("routes")
            .filter(|item| item.is_list())
            .map(|item| item.list().len());
        let routes = (written == Some(routes.len())).then_some(routes);
        let has_tiers = top.get("tiers").is_some();
        Self(
            top.entries("engines")
                .into_iter()
                .filter_map(|(_, item)| engine(item, routes, has_tiers))
                .collect(),
        )
    }
}

fn engine(item: Item<'_>, routes: Option<&[&Route]>, has_tiers: bool) -> Option<Engine> {
    let name = item.key().name();
    let vendor_type = vendor_type(item)?;
    let spec = vendor_type.spec();
    let section = item.section(&[KEYS.as_slice(), spec.keys].concat())?;
    let stage = section.or("ask", EngineStage::Before, |it| {
        it.choice(&[
            ("before", EngineStage::Before),
            ("after", EngineStage::After),
        ])
    });
    let help = "add `tiers:`, such as `high: { score: 75, verify: [totp], fresh_for: 15m }`";
    item.require(
        has_tiers || stage == EngineStage::After,
        "this engine can ask for a step-up, but there are no tiers",
        help,
    );
    let actions = section.optional("actions", |item| {
        item.non_empty_list(|item| action(item, routes))
    });
    let fields = routes.map(|routes| {
        let asked = routes.iter().filter(|route| {
            actions
                .as_ref()
                .is_none_or(|all| all.contains(&route.action))
        });
        asked
            .flat_map(|route| &route.fields)
            .map(|field| field.name.as_str())
            .collect::<Vec<_>>()
    });
    let send = Disclosure::parse(&section, spec.reserved, fields.as_deref());
    let base_url = section.required("base_url", base_url);
    let vendor = vendor_type.parse(&section, &send);
    Some(Engine {
        mapping: Mapping::parse(&section, spec),
        on_failure: on_failure(&section, stage),
        timeout: section.or("timeout", Duration::from_secs(2), timeout),
        breaker: breaker(&section),
        feedback: FeedbackSettings::parse(&section, spec),
        name: name?,
        base_url: base_url?,
        vendor: vendor?,
        type_name: spec.name,
        stage,
        actions,
        send,
    })
}

/// The type decides which other keys there are, so it is parsed first.
fn vendor_type(item: Item<'_>) -> Option<VendorType> {
    let types = VendorType::ALL.map(|vendor| (vendor.spec().name, vendor));
    match item.entries().into_iter().find(|(key, _)| *key == "type") {
        Some((_, item)) => item.choice(&types),
        None if item.is_map() => item.error(
            "the key `type` is missing",
            suggest("", types.map(|(name, _)| name)),
        ),
        None => None,
    }
}

fn action(item: Item<'_>, routes: Option<&[&Route]>) -> Option<String> {
    item.parse(|name| {
        match routes.filter(|routes| routes.iter().all(|route| route.action != name)) {
            Some(routes) => Err(suggest(
                name,
                routes.iter().map(|route| route.action.as_str()),
            )),
            None => Ok(name.to_owned()),
        }
    })
}

fn base_url(item: Item<'_>) -> Option<String> {
    let url = url::Url::parse(&secure_url(item)?).ok()?;
    let is_base = url.query().is_none() && url.fragment().is_none();
    item.require(
        is_base,
        "this URL has a query or a fragment",
        "give only the part that each call's path follows",
    )?;
    Some(url.as_str().trim_end_matches('/').to_owned())
}

fn on_failure(section: &Section<'_>, stage: EngineStage) -> Option<Effect> {
    // Points and a step-up mean nothing once the step-up is over, so they would be a silent `allow`.
    let after_step_up = [
        ("review", Some(Effect::REVIEW)),
        ("deny", Some(Effect::DENY)),
        ("allow", Some(Effect::ALLOW)),
        ("retry", None),
    ];
    match stage {
        EngineStage::Before => Some(section.or("on_failure", Effect::STEP_UP, Effect::parse)),
        EngineStage::After => section.or("on_failure", Some(Effect::REVIEW), |item| {
            item.choice(&after_step_up)
        }),
    }
}

fn timeout(item: Item<'_>) -> Option<Duration> {
    item.parse(|text| match parse_duration(text)? {
        time if time.is_zero() || time > MAX_TIMEOUT => Err("expected a duration from 1ms to 30s"),
        time => Ok(time),
    })
}

fn breaker(section: &Section<'_>) -> BreakerSettings {
    let breaker = section.nested("breaker", &["failures", "pause"]);
    BreakerSettings {
        failures: breaker.or("failures", 5, |item| item.number(1..=1000)),
        pause: breaker.or("pause", Duration::from_secs(30), Item::period),
        max_in_flight: section.or("max_concurrent", 128, |item| item.number(1..=10_000)),
    }
}
