//! An engine's `answers` and `scores`: the points or the outcome that each answer stands for.

use super::vendor::Spec;
use crate::policy::item::{Item, Section};

/// The mildest outcome that an answer leaves a request, from the mildest to the strictest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum MinOutcome {
    Allow,
    StepUp,
    Review,
    Deny,
}

/// What an answer does to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Effect {
    pub(crate) points: i32,
    pub(crate) at_least: MinOutcome,
}

impl Effect {
    pub(crate) const ALLOW: Self = Self::points(0);
    pub(crate) const STEP_UP: Self = Self {
        points: 0,
        at_least: MinOutcome::StepUp,
    };
    pub(crate) const REVIEW: Self = Self {
        points: 0,
        at_least: MinOutcome::Review,
    };
    pub(crate) const DENY: Self = Self {
        points: 0,
        at_least: MinOutcome::Deny,
    };

    pub(crate) const fn points(points: i32) -> Self {
        Self {
            points,
            at_least: MinOutcome::Allow,
        }
    }

    /// The stricter in each respect.
    pub(crate) fn strictest(self, other: Self) -> Self {
        Self {
            points: self.points.max(other.points),
            at_least: self.at_least.max(other.at_least),
        }
    }

    /// Points, an outcome, or a list of both.
    pub(super) fn parse(item: Item<'_>) -> Option<Self> {
        let one = |text: &str| match (text, text.parse()) {
            ("allow", _) => Ok(Self::ALLOW),
            ("step_up", _) => Ok(Self::STEP_UP),
            ("review", _) => Ok(Self::REVIEW),
            ("deny", _) => Ok(Self::DENY),
            (_, Ok(points @ 0..=100)) => Ok(Self::points(points)),
            _ => Err("expected points from 0 to 100, `allow`, `step_up`, `review` or `deny`"),
        };
        item.non_empty_list(|item| item.parse(one))?
            .into_iter()
            .reduce(Self::strictest)
    }
}

/// What a vendor's score means until the policy gives `scores`.
#[derive(Clone, Copy)]
pub(super) enum DefaultScale {
    /// The vendor gives no score.
    Absent,
    Points,
    Bands(&'static [(f64, Effect)]),
}

/// What an engine's score means.
pub(crate) enum Scale {
    Ignored,
    Points,
    /// Each applies from its score upwards. By rising score, and never empty.
    Bands(Vec<(f64, Effect)>),
}

pub(crate) struct Mapping {
    /// The policy's come first, then the vendor's defaults.
    answers: Vec<(String, Effect)>,
    pub(crate) scale: Scale,
}

impl Mapping {
    pub(super) fn parse(section: &Section<'_>, vendor: &Spec) -> Self {
        let given = section
            .entries("answers")
            .into_iter()
            .filter_map(|(label, item)| Some((label, Effect::parse(item)?)));
        let answers = given.chain(vendor.answers.iter().copied());
        let answers = answers
            .map(|(label, effect)| (normalise(label), effect))
            .collect();
        let bands = section.optional("scores", |item| parse_bands(item, vendor));
        let scale = match (bands, vendor.scale) {
            (Some(bands), _) => Scale::from_bands(bands),
            (None, DefaultScale::Bands(bands)) => Scale::from_bands(bands.to_vec()),
            (None, DefaultScale::Points) => Scale::Points,
            (None, DefaultScale::Absent) => Scale::Ignored,
        };
        Self { answers, scale }
    }

    pub(crate) fn effect_of(&self, label: &str) -> Option<Effect> {
        let label = normalise(label);
        self.answers
            .iter()
            .find(|(known, _)| *known == label)
            .map(|(_, effect)| *effect)
    }
}

impl Scale {
    fn from_bands(bands: Vec<(f64, Effect)>) -> Self {
        if bands.is_empty() {
            Self::Ignored
        } else {
            Self::Bands(bands)
        }
    }
}

fn parse_bands(item: Item<'_>, vendor: &Spec) -> Option<Vec<(f64, Effect)>> {
    let message = format!("`{}` gives levels or outcomes, and no score", vendor.name);
    item.require(
        !matches!(vendor.scale, DefaultScale::Absent),
        message,
        "map them under `answers`",
    )?;
    let entries = item.entries();
    item.require(
        !entries.is_empty() || !item.is_map(),
        "there are no bands",
        "add one, such as `50: step_up`",
    );
    let bands = entries
        .into_iter()
        .filter_map(|(_, item)| item.key().number(0.0..=100.0).zip(Effect::parse(item)));
    let mut bands: Vec<(f64, Effect)> = bands.collect();
    bands.sort_by(|a, b| a.0.total_cmp(&b.0));
    Some(bands)
}

/// `Manual Review` and `manual_review` are one label.
fn normalise(label: &str) -> String {
    label.to_lowercase().replace([' ', '-'], "_")
}
