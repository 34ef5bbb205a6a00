//! The `biometric` key of a tier or a route: how strictly a check is judged.

use serde::{Deserialize, Serialize};

use crate::policy::item::Item;

/// Each is stronger than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LivenessMethod {
    Passive,
    Active,
    Hybrid,
}

/// How much is asked of the person.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Level {
    Medium,
    High,
    Critical,
}

const LEVELS: [(&str, Level); 3] = [
    ("medium", Level::Medium),
    ("high", Level::High),
    ("critical", Level::Critical),
];
const METHODS: [(&str, LivenessMethod); 3] = [
    ("passive", LivenessMethod::Passive),
    ("active", LivenessMethod::Active),
    ("hybrid", LivenessMethod::Hybrid),
];

impl Level {
    /// A tier that is not named after a level gets the one that its score reaches.
    pub(crate) fn of_tier(name: &str, score: i32) -> Self {
        let by_score = match score {
            ..75 => Self::Medium,
            75..90 => Self::High,
            90.. => Self::Critical,
        };
        LEVELS
            .iter()
            .find(|(known, _)| *known == name)
            .map_or(by_score, |(_, level)| *level)
    }
}

/// Each value that is set replaces a default.
#[derive(Debug, Default)]
pub(crate) struct Overrides {
    pub(crate) level: Option<Level>,
    pub(crate) pass_from: Option<f64>,
    pub(crate) fail_below: Option<f64>,
    pub(crate) threshold: Option<f64>,
    pub(crate) grey_zone: Option<f64>,
    pub(crate) method: Option<LivenessMethod>,
    pub(crate) retries: Option<usize>,
    pub(crate) escalate_after: Option<usize>,
}

impl Overrides {
    pub(crate) fn parse(item: Item<'_>) -> Option<Self> {
        let keys = [
            "level",
            "pass_from",
            "fail_below",
            "match",
            "grey_zone",
            "method",
            "retries",
            "escalate_after",
        ];
        let section = item.section(&keys)?;
        let up_to = |key, max: f64| section.optional(key, |item| item.number(0.0..=max));
        let overrides = Self {
            level: section.optional("level", |item| item.choice(&LEVELS)),
            pass_from: up_to("pass_from", 100.0),
            fail_below: up_to("fail_below", 100.0),
            threshold: up_to("match", 1.0),
            grey_zone: up_to("grey_zone", 1.0),
            method: section.optional("method", |item| item.choice(&METHODS)),
            retries: section.optional("retries", |item| item.number(0..=10)),
            escalate_after: section.optional("escalate_after", |item| item.number(1..=100)),
        };
        let is_ordered = overrides
            .fail_below
            .zip(overrides.pass_from)
            .is_none_or(|(fail, pass)| fail <= pass);
        item.require(
            is_ordered,
            "`fail_below` is above `pass_from`",
            "the band between them is the uncertain one",
        )?;
        Some(overrides)
    }
}
