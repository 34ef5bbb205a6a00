//! From an engine's answer to points or an outcome.

use super::Failure;
use super::vendor::{Kind, Scale, Verdict};
use crate::domain::risk::Outcome;
use crate::policy::item::{Item, Section};
use crate::util::text::printable;

/// What an answer does to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Effect {
    pub(super) points: i32,
    pub(super) at_least: Outcome,
}

impl Effect {
    pub(super) const ALLOW: Self = Self::points(0);
    pub(super) const STEP_UP: Self = Self { points: 0, at_least: Outcome::StepUp };
    pub(super) const REVIEW: Self = Self { points: 0, at_least: Outcome::Review };
    pub(super) const DENY: Self = Self { points: 0, at_least: Outcome::Deny };

    pub(super) const fn points(points: i32) -> Self {
        Self { points, at_least: Outcome::Allow }
    }

    /// The stricter in each respect.
    pub(super) fn and(self, other: Self) -> Self {
        Self { points: self.points.max(other.points), at_least: self.at_least.max(other.at_least) }
    }

    /// Points, an outcome, or a list of both.
    pub(super) fn read(item: Item<'_>) -> Option<Self> {
        let one = |text: &str| match (text, text.parse()) {
            ("allow", _) => Ok(Self::ALLOW),
            ("step_up", _) => Ok(Self::STEP_UP),
            ("review", _) => Ok(Self::REVIEW),
            ("deny", _) => Ok(Self::DENY),
            (_, Ok(points @ 0..=100)) => Ok(Self::points(points)),
            _ => Err("expected points from 0 to 100, `allow`, `step_up`, `review` or `deny`"),
        };
        item.some(|item| item.parse(one))?.into_iter().reduce(Self::and)
    }
}

pub(super) struct Mapping {
    /// The policy's come first.
    answers: Vec<(String, Effect)>,
    /// Each applies from its score upwards. By rising score.
    bands: Vec<(f64, Effect)>,
    score_is_points: bool,
}

impl Mapping {
    pub(super) fn read(section: &Section<'_>, kind: &Kind) -> Self {
        let own = section.entries("answers").into_iter().filter_map(|(word, item)| Some((word, Effect::read(item)?)));
        let answers = own.chain(kind.answers.iter().copied()).map(|(word, effect)| (spelling(word), effect)).collect();
        let bands = section.maybe("scores", |item| {
            let message = format!("`{}` gives levels or outcomes, and no score", kind.name);
            item.require(!matches!(kind.scale, Scale::Absent), message, "map them under `answers`")?;
            let entries = item.entries();
            item.require(!entries.is_empty() || !item.is_map(), "there are no bands", "add one, such as `50: step_up`");
            let bands = entries.into_iter().map(|(_, item)| item.key().number(0.0..=100.0).zip(Effect::read(item)));
            let mut bands: Vec<(f64, Effect)> = bands.flatten().collect();
            bands.sort_by(|a, b| a.0.total_cmp(&b.0));
            Some(bands)
        });
        match (bands, kind.scale) {
            (Some(bands), _) => Self { answers, bands, score_is_points: false },
            (None, Scale::Bands(bands)) => Self { answers, bands: bands.to_vec(), score_is_points: false },
            (None, scale) => Self { answers, bands: Vec::new(), score_is_points: matches!(scale, Scale::Points) },
        }
    }

    /// Where there is both a word and a score, neither softens the other.
    pub(super) fn effect(&self, verdict: &Verdict) -> Result<Effect, Failure> {
        let by_word = verdict.word.as_deref().map(|word| {
            let spelt = spelling(word);
            let known = self.answers.iter().find(|(known, _)| *known == spelt);
            known.map(|(_, effect)| *effect).ok_or_else(|| Failure::Unmapped(printable(word, 40)))
        });
        let by_score = match verdict.score {
            Some(score) if self.score_is_points => Some(Effect::points(score.ceil() as i32)),
            _ if self.bands.is_empty() => None,
            Some(score) => Some(self.bands.iter().rfind(|band| band.0 <= score).map_or(Effect::ALLOW, |band| band.1)),
            None => return Err(Failure::Lacks("score")),
        };
        by_word.transpose()?.into_iter().chain(by_score).reduce(Effect::and).ok_or(Failure::Lacks("score or outcome"))
    }
}

/// `Manual Review` and `manual_review` are one word.
fn spelling(word: &str) -> String {
    word.to_lowercase().replace([' ', '-'], "_")
}
