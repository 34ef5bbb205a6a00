//! The bands, thresholds and retries under which a check is judged.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::domain::hold::Subject;
use crate::policy::App;
use crate::policy::biometric::overrides::{Level, LivenessMethod, Overrides};
use crate::util::crypto;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rules {
    pub(crate) level: Level,
    /// The bands of liveness, on a scale of 0 to 100.
    pub(crate) pass_from: f64,
    pub(crate) fail_below: f64,
    /// The similarity of a strong match, and how far below it a match is grey rather than none.
    pub(crate) threshold: f64,
    pub(crate) grey_zone: f64,
    pub(crate) method: LivenessMethod,
    pub(crate) retries: usize,
    /// Uncertain results in a day that make a fraud event.
    pub(crate) escalate_after: usize,
}

impl Rules {
    pub(crate) fn of(app: &App, about: &Subject) -> Self {
        let tier = about.tier.as_deref().and_then(|name| app.tier(name));
        let route = app
            .routes
            .iter()
            .chain([&app.sign_in])
            .find(|route| route.action == about.action);
        let layers = [
            route.and_then(|it| it.biometric.as_ref()),
            tier.and_then(|it| it.biometric.as_ref()),
        ];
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
            threshold: layers
                .iter()
                .find_map(|it| it.threshold)
                .unwrap_or(threshold),
            grey_zone: layers.iter().find_map(|it| it.grey_zone).unwrap_or(0.1),
            method: layers
                .iter()
                .find_map(|it| it.method)
                .unwrap_or(LivenessMethod::Passive),
            retries: layers.iter().find_map(|it| it.retries).unwrap_or(1),
            escalate_after: layers.iter().find_map(|it| it.escalate_after).unwrap_or(3),
        }
    }

    /// Hashes that change exactly when their part of the policy does. `fallback` is the other methods.
    pub(crate) fn versions(&self, model: Option<&str>, fallback: &[&str]) -> Value {
        let version = |part: Value| {
            format!(
                "{:016x}",
                crypto::stable_hash(&[part.to_string().as_bytes()])
            )
        };
        let thresholds = json!([
            self.level,
            self.pass_from,
            self.fail_below,
            self.threshold,
            self.grey_zone,
            self.method
        ]);
        json!({
            "model": model,
            "thresholds": version(thresholds),
            "retry_policy": version(json!([self.retries, self.escalate_after])),
            "fallback": version(json!(fallback)),
        })
    }
}
