//! Counts what a policy did with some events.

use std::collections::BTreeMap;
use std::rc::Rc;

use foldhash::HashMap;

use super::event::{Event, Label, UserBehaviour};
use crate::domain::risk::{Decision, Outcome};
use crate::policy::App;
use crate::util::clock::Time;

/// A count for each of [`Outcome::ALL`].
pub(super) type Outcomes = [u64; 5];

#[derive(Default)]
pub(crate) struct Tally {
    pub(super) span: Option<(Time, Time)>,
    pub(super) failed_sign_ins: u64,
    pub(super) all: Counts,
    pub(super) routes: BTreeMap<String, Route>,
    /// For each user: whether they made a good request, and whether one was stopped.
    pub(super) users: HashMap<Rc<str>, (bool, bool)>,
    pub(super) scores: BTreeMap<i32, Counts>,
    /// The scores of those requests that the lowest tier's score decides.
    open: BTreeMap<i32, Counts>,
    /// Requests that are stopped whatever their score.
    forced: Counts,
    /// By the hour since 1970.
    pub(super) hours: BTreeMap<i64, Outcomes>,
}

#[derive(Default)]
pub(super) struct Route {
    pub(super) counts: Counts,
    pub(super) reasons: BTreeMap<String, Counts>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub(super) outcomes: Outcomes,
    pub(super) fraud: Share,
    pub(super) legit: Share,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Share {
    pub(super) stopped: u64,
    pub(super) total: u64,
}

/// What a lowest tier at some score would stop.
pub(super) struct Threshold {
    pub(super) score: i32,
    pub(super) requests: u64,
    pub(super) fraud: u64,
    pub(super) legit: u64,
}

impl Counts {
    fn add(&mut self, outcome: Outcome, label: Option<Label>) {
        if let Some(count) = self.outcomes.get_mut(outcome as usize) {
            *count += 1;
        }
        let share = match label {
            Some(Label::Fraud) => &mut self.fraud,
            Some(Label::Legit) => &mut self.legit,
            None => return,
        };
        share.total += 1;
        share.stopped += u64::from(outcome >= Outcome::StepUp);
    }

    pub(super) fn total(&self) -> u64 {
        self.outcomes.iter().sum()
    }

    pub(super) fn stopped(&self) -> u64 {
        self.outcomes.iter().skip(Outcome::StepUp as usize).sum()
    }
}

impl Tally {
    /// Starts with every rule, so that one which never fires is seen not to.
    pub(crate) fn new(app: &App) -> Self {
        let mut tally = Self::default();
        for route in app
            .routes
            .iter()
            .chain(Some(&app.sign_in).filter(|route| !route.rules.is_empty()))
        {
            let rules = route
                .rules
                .iter()
                .map(|rule| (rule.name.clone(), Counts::default()));
            update_entry(&mut tally.routes, &route.action, |counted| {
                counted.reasons.extend(rules)
            });
        }
        tally
    }

    /// Events come in the order of their times. Gives the outcome that was counted.
    pub(crate) fn add(&mut self, event: &Event, decision: Option<&Decision<'_>>) -> Outcome {
        self.span = Some((self.span.map_or(event.time, |(first, _)| first), event.time));
        if event.behaviour == UserBehaviour::WrongPassword {
            self.failed_sign_ins += 1;
            return Outcome::Deny;
        }
        let (outcome, score) = decision.map_or((Outcome::Allow, 0), |it| (it.outcome, it.score));
        let add = |counts: &mut Counts| counts.add(outcome, event.label);
        add(&mut self.all);
        add(self.scores.entry(score).or_default());
        update_entry(
            &mut self.routes,
            decision.map_or(&event.action, |it| &it.route.action),
            |route| {
                add(&mut route.counts);
                for reason in decision.iter().flat_map(|it| &it.reasons) {
                    update_entry(&mut route.reasons, &reason.name, add);
                }
            },
        );
        match decision {
            Some(it)
                if outcome > Outcome::StepUp
                    || (outcome == Outcome::StepUp && it.route.at_least.is_some()) =>
            {
                add(&mut self.forced);
            }
            Some(_) if outcome != Outcome::Fresh => add(self.open.entry(score).or_default()),
            _ => {}
        }
        let hour = self
            .hours
            .entry(event.time.seconds().div_euclid(3600))
            .or_default();
        if let Some(count) = hour.get_mut(outcome as usize) {
            *count += 1;
        }
        let (is_good, was_stopped) = self.users.entry(Rc::clone(&event.user)).or_default();
        *is_good |= event.label == Some(Label::Legit);
        *was_stopped |= event.label == Some(Label::Legit) && outcome >= Outcome::StepUp;
        outcome
    }

    /// From 101, which no score reaches, down through each score that occurred.
    pub(super) fn thresholds(&self) -> Vec<Threshold> {
        let Counts { fraud, legit, .. } = self.forced;
        let mut requests = self.forced.total();
        let mut fraud = fraud.total;
        let mut legit = legit.total;
        let mut all = vec![Threshold {
            score: 101,
            requests,
            fraud,
            legit,
        }];
        for (&score, counts) in self.open.iter().rev() {
            requests += counts.total();
            fraud += counts.fraud.total;
            legit += counts.legit.total;
            all.push(Threshold {
                score,
                requests,
                fraud,
                legit,
            });
        }
        all
    }
}

/// Changes an entry, and copies its name only if it is new.
fn update_entry<T: Default>(
    all: &mut BTreeMap<String, T>,
    name: &str,
    change: impl FnOnce(&mut T),
) {
    match all.get_mut(name) {
        Some(entry) => change(entry),
        None => change(all.entry(name.to_owned()).or_default()),
    }
}

/// How another policy did with the same events.
pub(crate) struct Comparison {
    pub(crate) tally: Tally,
    /// By action, the other policy's outcome and this one's, where they differ.
    pub(crate) changes: BTreeMap<(Rc<str>, Outcome, Outcome), u64>,
}
