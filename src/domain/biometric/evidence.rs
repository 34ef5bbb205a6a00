//! What a provider found, in terms that are the same for all of them. None of it is an image.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::policy::biometric::overrides::LivenessMethod;
use crate::util::text::printable;

/// The default is that nothing is known, which never passes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Evidence {
    pub(crate) quality: Quality,
    pub(crate) liveness: Liveness,
    #[serde(rename = "match")]
    pub(crate) face: Match,
    pub(crate) method: Option<LivenessMethod>,
    pub(crate) concern: Option<Concern>,
    pub(crate) flags: Vec<Flag>,
    pub(crate) model: Option<String>,
    /// The vendor's own words and figures, for the analyst.
    pub(crate) details: Value,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Quality {
    #[default]
    Good,
    Poor,
    NoFace,
    /// The check did not run to its end, which says nothing about the person.
    Interrupted,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Liveness {
    /// From 0 to 100.
    Score(f64),
    Live,
    Unclear,
    Spoof,
    #[default]
    Unknown,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Match {
    /// From 0 to 1.
    Similarity(f64),
    Strong,
    Grey,
    Other,
    /// There was no reference to compare with.
    NotAsked,
    #[default]
    Unknown,
}

/// What a vendor says besides liveness and match. Each is more severe than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Concern {
    Review,
    Refused,
    /// The vendor took this face as the user's reference, in a check that was to compare with it.
    Enrolled,
    /// The person said that the request is not theirs.
    Denied,
    Block,
    Deepfake,
}

/// Something that the vendor noticed about the device.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Flag {
    pub(crate) code: String,
    pub(crate) meaning: Option<String>,
    /// It points to an emulator, a virtual camera or a driven browser.
    pub(crate) is_emulator: bool,
}

pub(crate) const MAX_FLAGS: usize = 32;

/// A finished check.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Finding {
    pub(crate) evidence: Evidence,
    /// The vendor's id for the person, which an enrolment keeps.
    pub(crate) subject: Option<String>,
    /// The vendor's id for the verification, where that is not the session's.
    pub(crate) verification: Option<String>,
    /// A code sent by e-mail was entered too.
    pub(crate) has_code: bool,
    /// An analysis is still running, and may turn out bad.
    pub(crate) is_provisional: bool,
}

impl From<Evidence> for Finding {
    fn from(evidence: Evidence) -> Self {
        Self {
            evidence,
            ..Self::default()
        }
    }
}

/// A vendor's value, reduced to what is safe to store: no long text, and so no image.
pub(crate) fn excerpt(value: &Value) -> Value {
    fn truncate(value: &Value, depth: u8, budget: &mut usize) -> Value {
        *budget = budget.saturating_sub(1);
        match value {
            _ if depth == 0 || *budget == 0 => Value::Null,
            Value::String(text) if text.len() > 400 => Value::Null,
            Value::String(text) => printable(text, 400).into(),
            Value::Array(items) => items
                .iter()
                .take(32)
                .map(|item| truncate(item, depth - 1, budget))
                .collect(),
            Value::Object(members) => members
                .iter()
                .take(32)
                .map(|(name, item)| (printable(name, 64), truncate(item, depth - 1, budget)))
                .collect(),
            plain => plain.clone(),
        }
    }
    truncate(value, 5, &mut 256)
}
