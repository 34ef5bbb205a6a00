//! The bands, thresholds and retries under which a check is judged.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::evidence::Method;
use crate::domain::hold::Subject;
use crate::policy::App;
use crate::policy::item::Item;
use crate::util::crypto;

/// How much is asked of the person.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Level {
    Medium,
    High,
    Critical,
}

const LEVELS: [(&str, Level); 3] = [("medium", Level::Medium), ("high", Level::High), ("critical", Level::Critical)];
const METHODS: [(&str, Method); 3] =
    [("passive", Method::Passive), ("active", Method::Active), ("hybrid", Method::Hybrid)];

impl Level {
    /// A tier that is not named after a level gets the one that its score reaches.
    fn of_tier(name: &str, score: i32) -> Self {
        let by_score = match score {
            ..75 => Self::Medium,
            75..90 => Self::High,
            90.. => Self::Critical,
        };
        LEVELS.iter().find(|(known, _)| *known == name).map_or(by_score, |(_, level)| *level)
    }
}

/// The `biometric` key of a tier or a route.
#[derive(Debug, Default)]
pub(crate) struct Overrides {
    level: Option<Level>,
    pass_from: Option<f64>,
    fail_below: Option<f64>,
    threshold: Option<f64>,
    grey_zone: Option<f64>,
    method: Option<Method>,
    retries: Option<usize>,
    escalate_after: Option<usize>,
}

impl Overrides {
    pub(crate) fn read(item: Item<'_>) -> Option<Self> {
        let keys = ["level", "pass_from", "fail_below", "match", "grey_zone", "method", "retries", "escalate_after"];
        let section = item.section(&keys)?;
        let up_to = |key, max: f64| section.maybe(key, |item| item.number(0.0..=max));
        let read = Self {
            level: section.maybe("level", |item| item.choice(&LEVELS)),
            pass_from: up_to("pass_from", 100.0),
            fail_below: up_to("fail_below", 100.0),
            threshold: up_to("match", 1.0),
            grey_zone: up_to("grey_zone", 1.0),
            method: section.maybe("method", |item| item.choice(&METHODS)),
            retries: section.maybe("retries", |item| item.number(0..=10)),
            escalate_after: section.maybe("escalate_after", |item| item.number(1..=100)),
        };
        let is_ordered = read.fail_below.zip(read.pass_from).is_none_or(|(fail, pass)| fail <= pass);
        item.require(is_ordered, "`fail_below` is above `pass_from`", "the band between them is the uncertain one")?;
        Some(read)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rules {
    pub(crate) level: Level,
    /// The bands of liveness, on a scale of 0 to 100.
    pub(crate) pass_from: f64,
    pub(crate) fail_below: f64,
    /// The similarity of a strong match, and how far below it a match is grey rather than none.
    pub(crate) threshold: f64,
    pub(crate) grey_zone: f64,
    pub(crate) method: Method,
    pub(crate) retries: usize,
    /// Uncertain results in a day that make a fraud event.
    pub(crate) escalate_after: usize,
}

impl Rules {
    pub(crate) fn of(app: &App, about: &Subject) -> Self {
        let tier = about.tier.as_deref().and_then(|name| app.tier(name));
        let route = app.routes.iter().chain([&app.sign_in]).find(|route| route.action == about.action);
        let layers = [route.and_then(|it| it.biometric.as_ref()), tier.and_then(|it| it.biometric.as_ref())];
        // A tier that a reload has removed is read strictly.
        let level = tier.map_or(Level::High, |tier| Level::of_tier(&tier.name, tier.score));
        Self::layered(level, &layers.into_iter().flatten().collect::<Vec<_>>())
    }

    /// The first layer that sets a value decides it.
    pub(super) fn layered(level: Level, layers: &[&Overrides]) -> Self {
        let level = layers.iter().find_map(|it| it.level).unwrap_or(level);
        let threshold = if level >= Level::High { 0.55 } else { 0.45 };
        Self {
            level,
            pass_from: layers.iter().find_map(|it| it.pass_from).unwrap_or(80.0),
            fail_below: layers.iter().find_map(|it| it.fail_below).unwrap_or(50.0),
            threshold: layers.iter().find_map(|it| it.threshold).unwrap_or(threshold),
            grey_zone: layers.iter().find_map(|it| it.grey_zone).unwrap_or(0.1),
            method: layers.iter().find_map(|it| it.method).unwrap_or(Method::Passive),
            retries: layers.iter().find_map(|it| it.retries).unwrap_or(1),
            escalate_after: layers.iter().find_map(|it| it.escalate_after).unwrap_or(3),
        }
    }

    /// Hashes that change exactly when their part of the policy does. `fallback` is the other methods.
    pub(crate) fn versions(&self, model: Option<&str>, fallback: &[&String]) -> Value {
        let version = |part: Value| format!("{:016x}", crypto::stable_hash(&[part.to_string().as_bytes()]));
        let thresholds =
            json!([self.level, self.pass_from, self.fail_below, self.threshold, self.grey_zone, self.method]);
        json!({
            "model": model,
            "thresholds": version(thresholds),
            "retry_policy": version(json!([self.retries, self.escalate_after])),
            "fallback": version(json!(fallback)),
        })
    }
}
