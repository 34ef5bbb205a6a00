//! Tells engines what became of a request, through the outbox.

use std::net::IpAddr;

use bytes::Bytes;
use http::Request;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::vendor::{Kind, Topic};
use super::{Engine, NOTE, disclosure};
use crate::domain::hold::{self, Hold};
use crate::domain::risk::{Advice, Flag};
use crate::policy::App;
use crate::policy::item::Section;
use crate::service::outbox::{Destination, Entry};
use crate::store::ledger::attempts::{Attempt, AttemptResult};
use crate::store::{StoreError, Tx};
use crate::util::clock::Time;
use crate::util::crypto;

const OFF: &str = "off";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Event {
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

impl Event {
    pub(super) const NAMES: [(Self, &str); 7] = [
        (Self::Passed, "passed"),
        (Self::Undecided, "undecided"),
        (Self::Missed, "missed"),
        (Self::Failed, "failed"),
        (Self::Ok, "ok"),
        (Self::PossiblyFraudulent, "possibly_fraudulent"),
        (Self::Fraudulent, "fraudulent"),
    ];

    pub(super) fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(event, _)| *event == self).map_or("", |(_, name)| name)
    }
}

/// The payload of an entry in the outbox.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Feedback {
    pub(super) id: String,
    pub(super) time: Time,
    pub(super) event: Event,
    pub(super) app: String,
    pub(super) action: String,
    pub(super) decision: String,
    pub(super) reference: Option<String>,
    pub(super) attempt: Option<Tried>,
    pub(super) user: Option<String>,
    pub(super) address: Option<IpAddr>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Tried {
    method: String,
    result: AttemptResult,
}

pub(crate) struct Judgement<'a> {
    pub(crate) decision: &'a str,
    pub(crate) user: &'a str,
    pub(crate) action: &'a str,
    pub(crate) address: Option<IpAddr>,
    pub(crate) advice: &'a [Advice],
    pub(crate) flag: Flag,
}

/// Reads an engine's `feedback`: its word for each event that it is told of.
pub(super) fn words(section: &Section<'_>, kind: &Kind) -> Vec<(Event, String)> {
    let item = section.get("feedback");
    if item.is_some_and(|item| !item.is_map() && item.choice(&[(OFF, ()), ("false", ())]).is_some()) {
        return Vec::new();
    }
    let given = item.filter(|item| item.is_map());
    let Some(listener) = &kind.feedback else {
        given.and_then(|item| item.wrong::<()>(format!("`{}` takes no feedback", kind.name), "remove this section"));
        return Vec::new();
    };
    let given = given.and_then(|item| item.section(&Event::NAMES.map(|(_, name)| name)));
    let check = |word: &str| if word == OFF { Ok(()) } else { (listener.check)(word) };
    let words = Event::NAMES.into_iter().filter_map(|(event, name)| {
        let word = match given.as_ref().and_then(|given| given.get(name)) {
            Some(item) => item.parse(|word| check(word).map(|()| word.to_owned()))?,
            None => listener.words.iter().find(|(it, _)| *it == event)?.1.to_owned(),
        };
        (word != OFF).then_some((event, word))
    });
    words.collect()
}

/// Called in the transaction that records a step-up attempt.
pub(crate) fn attempted(tx: &mut Tx<'_>, app: &App, hold: &Hold, attempt: &Attempt) -> Result<(), StoreError> {
    let about = &hold.about;
    if about.kind == hold::Kind::Account
        || about.kind == hold::Kind::SignIn
        || listeners(app, &about.action).count() == 0
    {
        return Ok(());
    }
    let is_locked = tx.standing(&about.app, &about.account())?.marks.lockout(tx.now).is_some();
    let event = match attempt.result {
        AttemptResult::Passed if hold.is_proven() => Event::Passed,
        AttemptResult::Failed if is_locked || !hold.state(tx.now).is_open() => Event::Failed,
        AttemptResult::Failed => Event::Missed,
        AttemptResult::Passed | AttemptResult::Retry | AttemptResult::Review => Event::Undecided,
    };
    let feedback = Feedback {
        attempt: Some(Tried { method: attempt.method.clone(), result: attempt.result }),
        address: about.address,
        ..Feedback::new(event, app, &about.action, &about.decision, tx.now)
    };
    queue(tx, app, &feedback, &about.user, &about.advice)
}

/// Called in the transaction in which an analyst, or the user, says whether a decision was fraud.
pub(crate) fn judged(tx: &mut Tx<'_>, app: &App, judgement: &Judgement<'_>) -> Result<(), StoreError> {
    let Judgement { decision, user, action, address, advice, flag } = *judgement;
    if listeners(app, action).count() == 0 {
        return Ok(());
    }
    let event = match flag {
        Flag::Ok => Event::Ok,
        Flag::PossiblyFraudulent => Event::PossiblyFraudulent,
        Flag::Fraudulent => Event::Fraudulent,
    };
    let late: Vec<Advice> = tx.hold_of_decision(decision)?.and_then(|hold| hold.note(NOTE)).unwrap_or_default();
    let feedback = Feedback { address, ..Feedback::new(event, app, action, decision, tx.now) };
    queue(tx, app, &feedback, user, &[&late, advice].concat())
}

impl Feedback {
    fn new(event: Event, app: &App, action: &str, decision: &str, time: Time) -> Self {
        let (id, app, action, decision) = (crypto::random_id(), app.name.clone(), action.into(), decision.into());
        Self { id, time, event, app, action, decision, reference: None, attempt: None, user: None, address: None }
    }
}

fn listeners<'a>(app: &'a App, action: &'a str) -> impl Iterator<Item = &'a Engine> {
    let is_routed = app.routes.iter().any(|route| route.action == action);
    app.engines.0.iter().filter(move |engine| is_routed && !engine.words.is_empty() && engine.covers(action))
}

fn queue(tx: &mut Tx<'_>, app: &App, feedback: &Feedback, user: &str, advice: &[Advice]) -> Result<(), StoreError> {
    let is_claimed = app.routes.iter().any(|route| route.action == feedback.action && route.user_field.is_some());
    for engine in listeners(app, &feedback.action).filter(|engine| engine.word(feedback.event).is_some()) {
        let reference = advice.iter().filter(|it| it.name == engine.name).find_map(|it| it.reference.clone());
        match engine.kind.feedback.as_ref().map(|listener| listener.about) {
            Some(Topic::Answer) if reference.is_none() => continue,
            Some(Topic::User) if is_claimed => continue,
            _ => {}
        }
        let payload = serde_json::to_value(Feedback { reference, user: Some(user.to_owned()), ..feedback.clone() })?;
        let to = Destination::Engine(engine.name.clone());
        tx.add_to_outbox(&Entry { app: app.name.clone(), user: Some(user.to_owned()), to, payload })?;
    }
    Ok(())
}

impl Engine {
    fn word(&self, event: Event) -> Option<&str> {
        self.words.iter().find(|(it, _)| *it == event).map(|(_, word)| word.as_str())
    }

    /// The request for an entry of the outbox, unless the policy no longer wants it sent.
    pub(crate) fn feedback_request(&self, payload: &Value, now: Time) -> Option<http::Result<Request<Bytes>>> {
        let mut feedback = Feedback::deserialize(payload).ok()?;
        feedback.user.take_if(|_| !self.send.has_fact(disclosure::USER));
        feedback.address.take_if(|_| !self.send.has_fact(disclosure::ADDRESS));
        self.vendor.tell(&self.base_url, &feedback, self.word(feedback.event)?, now)
    }

    /// Whether the body of a 2xx agrees that feedback has arrived.
    pub(crate) fn has_heard(&self, body: &[u8]) -> bool {
        self.vendor.has_heard(&serde_json::from_slice(body).unwrap_or_default())
    }
}
