//! A fraud event, and the request that it is about.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::review::Review;
use crate::domain::hold::Hold;
use crate::domain::risk::agent::Agent;
use crate::domain::risk::{Advice, Flag, Outcome, Reason};
use crate::domain::token::device::Device;
use crate::policy::App;
use crate::policy::signals::Severity;
use crate::providers::geoip::Place;
use crate::store::decision_log::record::Record;
use crate::store::ledger::fraud::{NEWEST_FIRST, Query};
use crate::store::sql::Page;
use crate::store::{StoreError, Tx};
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
    pub(super) evidence: Value,
    /// The first request. It is a copy, since the decision log is kept for less long.
    pub(crate) request: Request,
    /// The last repeat from the same device. A thief's first event is often the sign-in, and this
    /// is what they came for.
    pub(crate) latest: Option<Request>,
    count: u64,
    last: Time,
    /// The other devices and countries that repeats came from.
    pub(super) origins: Vec<Origin>,
    pub(super) review: Option<Review>,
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
    time: Time,
    pub(super) action: String,
    outcome: Outcome,
    shadow: bool,
    score: i32,
    tier: Option<String>,
    pub(super) reasons: Vec<Reason>,
    pub(super) policy: String,
    pub(super) advice: Vec<Advice>,
    pub(super) origin: Origin,
}

/// Where a request came from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub(super) device: Device,
    pub(super) address: Option<IpAddr>,
    pub(super) place: Place,
    pub(super) user_agent: String,
}

impl Status {
    pub(crate) const ALL: [Self; 4] = [Self::Open, Self::Confirmed, Self::Dismissed, Self::Escalated];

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
    pub(super) fn new(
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
            evidence: if evidence.is_null() { json!({}) } else { evidence },
            request,
            latest: None,
            count: 1,
            last: time,
            origins: Vec::new(),
            review: None,
        }
    }

    pub(super) fn absorb(&mut self, repeat: &Self) {
        self.count += repeat.count;
        self.last = self.last.max(repeat.last);
        let last = repeat.latest.as_ref().unwrap_or(&repeat.request);
        if last.origin.device == self.request.origin.device && last.decision != self.request.decision {
            self.latest = Some(last.clone());
        }
        for origin in std::iter::once(&repeat.request.origin).chain(&repeat.origins) {
            let is_same = |known: &Origin| known.device == origin.device && known.place.country == origin.place.country;
            if self.origins.len() < MAX_ORIGINS && !is_same(&self.request.origin) && !self.origins.iter().any(is_same) {
                self.origins.push(origin.clone());
            }
        }
    }

    /// Adds it to its user's open event of the same rule, or else stores it and queues its alerts.
    pub(super) fn store(mut self, tx: &mut Tx<'_>, app: Option<&App>) -> Result<(), StoreError> {
        let alike = Query::about(&self.request.app, &self.request.user)
            .with_text("rule", Some(&self.rule))
            .with_number("severity", Some(self.severity as i64));
        let latest = tx.page_of::<Self>(&alike, NEWEST_FIRST, Page { offset: 0, size: 1 })?.pop();
        if let Some(open) = latest.filter(|it| it.status == Status::Open && self.time.since(it.last) < COALESCE) {
            return tx.change_event(&open, |event| event.absorb(&self)).map(drop);
        }
        let decision = self.request.decision.clone();
        let siblings = tx.events_of_decision(&decision)?;
        let worst = siblings.iter().map(|event| event.flag).fold(self.flag, Flag::max);
        self.flag = tx.verdict(&decision)?.map_or(worst, |verdict| verdict.flag);
        set_flag(tx, &siblings, self.flag)?;
        tx.add_event(&mut self)?;
        app.map_or(Ok(()), |app| super::alerts::queue(tx, app, &self))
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

pub(super) fn set_flag(tx: &mut Tx<'_>, events: &[Event], flag: Flag) -> Result<(), StoreError> {
    let mut others = events.iter().filter(|event| event.flag != flag);
    others.try_for_each(|event| tx.change_event(event, |event| event.flag = flag).map(drop))
}

impl Request {
    pub(crate) fn of_record(record: &Record<'_>) -> Self {
        Self {
            decision: record.id.to_string(),
            app: record.app.to_string(),
            user: record.user.to_string(),
            time: record.time,
            action: record.action.to_string(),
            outcome: record.outcome,
            shadow: record.shadow,
            score: record.score,
            tier: record.tier.as_deref().map(str::to_owned),
            reasons: record.reasons.to_vec(),
            policy: record.policy.to_string(),
            advice: record.advice.to_vec(),
            origin: Origin {
                device: Device(record.device),
                address: Some(record.ip),
                place: Place::clone(&record.place),
                user_agent: record.user_agent.to_string(),
            },
        }
    }

    pub(crate) fn of_hold(hold: &Hold) -> Self {
        let about = hold.about.clone();
        Self {
            decision: about.decision,
            app: about.app,
            user: about.user,
            time: hold.created,
            action: about.action,
            outcome: if about.require == 0 { Outcome::Review } else { Outcome::StepUp },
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
