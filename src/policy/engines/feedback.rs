//! An engine's `feedback` key: which events it is told of, and under what labels.

use serde::{Deserialize, Serialize};

use super::vendor::Spec;
use crate::policy::item::Section;

const OFF: &str = "off";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum FeedbackEvent {
    /// The step-up is complete.
    Passed,
    /// One of several methods passed, or a provider could not tell.
    Undecided,
    /// An attempt failed, and the person may try again.
    Missed,
    /// An attempt failed, and locked the person out or ended the hold.
    Failed,
    Ok,
    PossiblyFraudulent,
    Fraudulent,
}

impl FeedbackEvent {
    pub(crate) const NAMES: [(Self, &str); 7] = [
        (Self::Passed, "passed"),
        (Self::Undecided, "undecided"),
        (Self::Missed, "missed"),
        (Self::Failed, "failed"),
        (Self::Ok, "ok"),
        (Self::PossiblyFraudulent, "possibly_fraudulent"),
        (Self::Fraudulent, "fraudulent"),
    ];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES
            .iter()
            .find(|(event, _)| *event == self)
            .map_or("", |(_, name)| name)
    }
}

/// What a vendor's feedback is about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Topic {
    /// An answer that it gave, so there has to be a reference.
    Answer,
    /// The user, so it has to be more than a name that an unauthenticated caller typed.
    User,
    Anything,
}

/// How a vendor takes feedback.
pub(super) struct FeedbackSpec {
    /// Its label for each event that it is told of by default.
    pub(super) labels: &'static [(FeedbackEvent, &'static str)],
    pub(super) format: LabelFormat,
    pub(super) topic: Topic,
}

/// The labels that a vendor accepts.
pub(super) enum LabelFormat {
    Any,
    OneOf {
        labels: &'static [&'static str],
        help: &'static str,
    },
    /// Sardine's `type/status`.
    TypeAndStatus,
}

pub(crate) struct FeedbackSettings {
    pub(crate) topic: Topic,
    /// Never empty.
    labels: Vec<(FeedbackEvent, String)>,
}

impl FeedbackSettings {
    pub(super) fn parse(section: &Section<'_>, vendor: &Spec) -> Option<Self> {
        let item = section.get("feedback");
        let is_off = item.is_some_and(|item| {
            !item.is_map() && item.choice(&[(OFF, ()), ("false", ())]).is_some()
        });
        if is_off {
            return None;
        }
        let overrides = item.filter(|item| item.is_map());
        let Some(spec) = &vendor.feedback else {
            return overrides?.error(
                format!("`{}` takes no feedback", vendor.name),
                "remove this section",
            );
        };
        let overrides =
            overrides.and_then(|item| item.section(&FeedbackEvent::NAMES.map(|(_, name)| name)));
        let labels = FeedbackEvent::NAMES
            .into_iter()
            .filter_map(|(event, name)| {
                let label = match overrides.as_ref().and_then(|overrides| overrides.get(name)) {
                    Some(item) => item.parse(|label| spec.format.parse(label))?,
                    None => spec
                        .labels
                        .iter()
                        .find(|(it, _)| *it == event)?
                        .1
                        .to_owned(),
                };
                (label != OFF).then_some((event, label))
            });
        let labels: Vec<_> = labels.collect();
        (!labels.is_empty()).then_some(Self {
            topic: spec.topic,
            labels,
        })
    }

    /// The engine's own label for an event, if it is told of it.
    pub(crate) fn label(&self, event: FeedbackEvent) -> Option<&str> {
        self.labels
            .iter()
            .find(|(it, _)| *it == event)
            .map(|(_, label)| label.as_str())
    }
}

impl LabelFormat {
    fn parse(&self, label: &str) -> Result<String, &'static str> {
        match self {
            _ if label == OFF => Ok(label.to_owned()),
            Self::OneOf { labels, help } if !labels.contains(&label) => Err(help),
            Self::TypeAndStatus if !label.contains('/') => {
                Err("expected Sardine's type and status, as `type/status`")
            }
            _ => Ok(label.to_owned()),
        }
    }
}
