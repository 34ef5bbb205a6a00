//! A fraud event, and the request that it is about.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::review::Review;
use crate::domain::hold::Hold;
use crate::domain::place::Place;
use crate::domain::risk::agent::Agent;
use crate::domain::risk::{EngineVerdict, Flag, Outcome, Reason};
use crate::domain::token::device::Device;
use crate::policy::signals::Severity;
use crate::util::clock::{HOUR, Time};

/// A repeat joins an open event that was last seen within this time.
const COALESCE: Duration = HOUR;
const MAX_ORIGINS: usize = 8;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Event {
    pub(crate) id: i64,
    pub(crate) time: Time,
    pub(crate) rule: String,
    pub(crate) severity: Severity,
    pub(crate) status: Status,
    /// The flag of its decision.
    pub(crate) flag: Flag,
    pub(crate) evidence: Value,
    /// The first request. It is a copy, since the decision log is kept for less long.
    pub(crate) request: Request,
    /// The last repeat from the same device. A thief's first event is often the sign-in, and this
    /// is what they came for.
    pub(crate) latest: Option<Request>,
    count: u64,
    last: Time,
    /// The other devices and countries that repeats came from.
    pub(crate) origins: Vec<Origin>,
    pub(crate) review: Option<Review>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Status {
    Open,
    Confirmed,
    Dismissed,
    Escalated,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Request {
    pub(crate) decision: String,
    pub(crate) app: String,
    pub(crate) user: String,
    pub(crate) time: Time,
    pub(crate) action: String,
    pub(crate) outcome: Outcome,
    pub(crate) shadow: bool,
    pub(crate) score: i32,
    pub(crate) tier: Option<String>,
    pub(crate) reasons: Vec<Reason>,
    pub(crate) policy: String,
    pub(crate) advice: Vec<EngineVerdict>,
    pub(crate) origin: Origin,
}

/// Where a request came from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub(crate) device: Device,
    pub(crate) address: Option<IpAddr>,
    pub(crate) place: Place,
    pub(crate) user_agent: String,
}

impl Status {
    pub(crate) const ALL: [Self; 4] = [
        Self::Open,
        Self::Confirmed,
        Self::Dismissed,
        Self::Escalated,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Confirmed => "confirmed",
            Self::Dismissed => "dismissed",
            Self::Escalated => "escalated",
        }
    }
}

impl Event {
    pub(crate) fn new(
        request: Request,
        rule: &str,
        severity: Severity,
        flag: Flag,
        evidence: Value,
        time: Time,
    ) -> Self {
        Self {
            id: 0,
            time,
            rule: rule.to_owned(),
            severity,
            status: Status::Open,
            flag,
            evidence: if evidence.is_null() {
                json!({})
            } else {
                evidence
            },
            request,
            latest: None,
            count: 1,
            last: time,
            origins: Vec::new(),
            review: None,
        }
    }

    pub(crate) fn absorb(&mut self, repeat: &Self) {
        self.count += repeat.count;
        self.last = self.last.max(repeat.last);
        let last = repeat.latest.as_ref().unwrap_or(&repeat.request);
        if last.origin.device == self.request.origin.device
            && last.decision != self.request.decision
        {
            self.latest = Some(last.clone());
        }
        for origin in std::iter::once(&repeat.request.origin).chain(&repeat.origins) {
            let is_same = |known: &Origin| {
                known.device == origin.device && known.place.country == origin.place.country
            };
            if self.origins.len() < MAX_ORIGINS
                && !is_same(&self.request.origin)
                && !self.origins.iter().any(is_same)
            {
                self.origins.push(origin.clone());
            }
        }
    }

    /// Whether a later event of the same user and rule is only a repeat of this one.
    pub(crate) fn is_repeated_by(&self, later: &Self) -> bool {
        self.status == Status::Open && later.time.since(self.last) < COALESCE
    }

    pub(crate) fn view(&self) -> Value {
        json!({
            "id": self.id.to_string(),
            "time": self.time.to_string(),
            "last_seen": self.last.to_string(),
            "count": self.count,
            "app": self.request.app,
            "user": self.request.user,
            "rule": self.rule,
            "severity": self.severity,
            "status": self.status,
            "flag": self.flag,
            "evidence": self.evidence,
            "decision": self.request.decision,
            "request": self.request.view(),
            "latest": self.latest.as_ref().map(Request::view),
            "also_from": self.origins.iter().map(Origin::view).collect::<Vec<_>>(),
            "review": self.review,
        })
    }
}

impl Request {
    pub(crate) fn of_hold(hold: &Hold) -> Self {
        let about = hold.about.clone();
        Self {
            decision: about.decision,
            app: about.app,
            user: about.user,
            time: hold.created,
            action: about.action,
            outcome: if about.require == 0 {
                Outcome::Review
            } else {
                Outcome::StepUp
            },
            shadow: false,
            score: about.score,
            tier: about.tier,
            reasons: about.reasons,
            policy: about.policy,
            advice: about.advice,
            origin: Origin {
                device: about.device,
                address: about.address,
                place: about.place,
                user_agent: about.agent.text,
            },
        }
    }

    pub(crate) fn view(&self) -> Value {
        let own = json!({
            "id": self.decision,
            "time": self.time.to_string(),
            "app": self.app,
            "user": self.user,
            "action": self.action,
            "outcome": self.outcome,
            "shadow": self.shadow,
            "score": self.score,
            "tier": self.tier,
            "reasons": self.reasons,
            "policy": self.policy,
        });
        joined(own, self.origin.view())
    }
}

impl Origin {
    fn view(&self) -> Value {
        json!({
            "device": self.device.to_string(),
            "device_name": Agent::parse(&self.user_agent, "").name(),
            "ip": self.address,
            "place": self.place.name(),
            "user_agent": self.user_agent,
        })
    }
}

/// One object with the members of two.
pub(crate) fn joined(mut object: Value, more: Value) -> Value {
    if let (Some(members), Value::Object(more)) = (object.as_object_mut(), more) {
        members.extend(more);
    }
    object
}
