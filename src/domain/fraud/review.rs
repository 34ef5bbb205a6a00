//! An analyst's review of a decision.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::event::{Event, Request, Status, joined};
use crate::domain::risk::Flag;
use crate::util::clock::{Time, rfc3339};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    ConfirmFraud,
    Dismiss,
    Escalate,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Review {
    pub(crate) action: Action,
    pub(crate) by: String,
    pub(crate) note: String,
    #[serde(with = "rfc3339")]
    pub(crate) time: Time,
}

/// The latest review of a decision. It outranks whatever the detectors made of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Verdict {
    pub(crate) id: i64,
    pub(crate) time: Time,
    pub(crate) flag: Flag,
    pub(crate) request: Request,
    pub(crate) review: Review,
    /// It is for an event's first request, or was set by hand. A repeat is no second fraud.
    pub(crate) is_counted: bool,
}

impl Flag {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::PossiblyFraudulent => "possibly_fraudulent",
            Self::Fraudulent => "fraudulent",
        }
    }
}

impl Action {
    pub(crate) const NAMES: [(&str, Self); 3] = [
        ("confirm_fraud", Self::ConfirmFraud),
        ("dismiss", Self::Dismiss),
        ("escalate", Self::Escalate),
    ];

    pub(crate) fn flag(self) -> Flag {
        match self {
            Self::ConfirmFraud => Flag::Fraudulent,
            Self::Dismiss => Flag::Ok,
            Self::Escalate => Flag::PossiblyFraudulent,
        }
    }

    fn status(self) -> Status {
        match self {
            Self::ConfirmFraud => Status::Confirmed,
            Self::Dismiss => Status::Dismissed,
            Self::Escalate => Status::Escalated,
        }
    }
}

impl Verdict {
    pub(crate) fn frauds(&self) -> i32 {
        i32::from(self.is_counted && self.flag == Flag::Fraudulent)
    }

    pub(crate) fn view(&self) -> Value {
        joined(
            self.request.view(),
            json!({"flag": self.flag, "review": self.review}),
        )
    }

    /// As `backtest` reads it. A decision that is still in doubt has no label.
    pub(crate) fn label(&self) -> Option<Value> {
        let label = match self.flag {
            Flag::Ok => "legit",
            Flag::Fraudulent => "fraud",
            Flag::PossiblyFraudulent => return None,
        };
        Some(json!({"decision": self.request.decision, "label": label}))
    }
}

impl Review {
    /// Changes the event and nothing else, as a dry run shows it.
    pub(crate) fn mark(&self, event: &mut Event) {
        event.status = self.action.status();
        event.flag = self.action.flag();
        event.review = Some(self.clone());
    }
}
