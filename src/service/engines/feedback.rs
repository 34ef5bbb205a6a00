//! Tells engines what became of a request, through the outbox.

use std::net::IpAddr;

use crate::domain::engines::{Feedback, FeedbackAttempt};
use crate::domain::hold::{Hold, Kind};
use crate::domain::outbox::{Destination, OutboxMessage};
use crate::domain::risk::{EngineVerdict, Flag};
use crate::policy::App;
use crate::policy::engines::Engine;
use crate::policy::engines::feedback::{FeedbackEvent, FeedbackSettings, Topic};
use crate::store::ledger::attempts::{Attempt, AttemptResult};
use crate::store::{StoreError, Tx};
use crate::util::clock::Time;
use crate::util::crypto;

/// Whether a decision turned out to be fraud.
pub(crate) struct Judgement<'a> {
    pub(crate) decision: &'a str,
    pub(crate) user: &'a str,
    pub(crate) action: &'a str,
    pub(crate) address: Option<IpAddr>,
    pub(crate) advice: &'a [EngineVerdict],
    pub(crate) flag: Flag,
}

/// Called in the transaction that records a step-up attempt.
pub(crate) fn attempted(
    tx: &mut Tx<'_>,
    app: &App,
    hold: &Hold,
    attempt: &Attempt,
) -> Result<(), StoreError> {
    let about = &hold.about;
    if matches!(about.kind, Kind::Account | Kind::SignIn)
        || recipients(app, &about.action).next().is_none()
    {
        return Ok(());
    }
    let is_locked = tx
        .lockout_state(&about.app, &about.account())?
        .flags
        .lockout(tx.now)
        .is_some();
    let event = match attempt.result {
        AttemptResult::Passed if hold.is_proven() => FeedbackEvent::Passed,
        AttemptResult::Failed if is_locked || !hold.state(tx.now).is_open() => {
            FeedbackEvent::Failed
        }
        AttemptResult::Failed => FeedbackEvent::Missed,
        AttemptResult::Passed | AttemptResult::Retry | AttemptResult::Review => {
            FeedbackEvent::Undecided
        }
    };
    let feedback = Feedback {
        attempt: Some(FeedbackAttempt {
            method: attempt.method.clone(),
            result: attempt.result.name().to_owned(),
        }),
        address: about.address,
        ..new_feedback(event, app, &about.action, &about.decision, tx.now)
    };
    queue(tx, app, &feedback, &about.user, &about.advice)
}

/// Called in the transaction in which an analyst, or the user, says whether a decision was fraud.
pub(crate) fn judged(
    tx: &mut Tx<'_>,
    app: &App,
    judgement: &Judgement<'_>,
) -> Result<(), StoreError> {
    let Judgement {
        decision,
        user,
        action,
        address,
        advice,
        flag,
    } = *judgement;
    if recipients(app, action).next().is_none() {
        return Ok(());
    }
    let event = match flag {
        Flag::Ok => FeedbackEvent::Ok,
        Flag::PossiblyFraudulent => FeedbackEvent::PossiblyFraudulent,
        Flag::Fraudulent => FeedbackEvent::Fraudulent,
    };
    let after_step_up: Vec<EngineVerdict> = tx
        .hold_of_decision(decision)?
        .map(|hold| hold.notes.engines)
        .unwrap_or_default();
    let feedback = Feedback {
        address,
        ..new_feedback(event, app, action, decision, tx.now)
    };
    queue(tx, app, &feedback, user, &[&after_step_up, advice].concat())
}

fn new_feedback(
    event: FeedbackEvent,
    app: &App,
    action: &str,
    decision: &str,
    time: Time,
) -> Feedback {
    Feedback {
        id: crypto::random_id(),
        time,
        event,
        app: app.name.clone(),
        action: action.to_owned(),
        decision: decision.to_owned(),
        reference: None,
        attempt: None,
        user: None,
        address: None,
    }
}

/// The engines that take feedback about an action.
fn recipients<'a>(
    app: &'a App,
    action: &'a str,
) -> impl Iterator<Item = (&'a Engine, &'a FeedbackSettings)> {
    let is_routed = app.routes.iter().any(|route| route.action == action);
    let engines = app
        .engines
        .iter()
        .filter(move |engine| is_routed && engine.covers(action));
    engines.filter_map(|engine| Some((engine, engine.feedback.as_ref()?)))
}

fn queue(
    tx: &mut Tx<'_>,
    app: &App,
    feedback: &Feedback,
    user: &str,
    advice: &[EngineVerdict],
) -> Result<(), StoreError> {
    let is_claimed = app
        .routes
        .iter()
        .any(|route| route.action == feedback.action && route.user_field.is_some());
    for (engine, settings) in recipients(app, &feedback.action) {
        let reference = advice
            .iter()
            .filter(|it| it.name == engine.name)
            .find_map(|it| it.reference.clone());
        let has_topic = match settings.topic {
            Topic::Answer => reference.is_some(),
            Topic::User => !is_claimed,
            Topic::Anything => true,
        };
        if !has_topic || settings.label(feedback.event).is_none() {
            continue;
        }
        let payload = serde_json::to_value(Feedback {
            reference,
            user: Some(user.to_owned()),
            ..feedback.clone()
        })?;
        let to = Destination::Engine(engine.name.clone());
        tx.add_to_outbox(&OutboxMessage {
            app: app.name.clone(),
            user: Some(user.to_owned()),
            to,
            payload,
        })?;
    }
    Ok(())
}
