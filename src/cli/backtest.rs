//! Runs a policy with no gateway: on past events, on a team's test cases, or on one request.

pub(crate) mod cases;
mod chart;
pub(crate) mod event;
pub(crate) mod events;
pub(crate) mod explain;
pub(crate) mod log;
pub(crate) mod progress;
pub(crate) mod report;
pub(crate) mod request;
pub(crate) mod tally;

use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;
use futures_util::FutureExt;

use self::event::{Event, UserBehaviour};
use crate::cli::CommandError;
use crate::domain::risk::{self, Decision, Outcome, RouteMatch};
use crate::domain::token::device::Device;
use crate::domain::token::freshness::Freshness;
use crate::policy::route::SIGN_IN;
use crate::policy::{App, Loader};
use crate::service::decide::{Approval, Decider, Recheck, RequestFacts, Verdict};
use crate::service::identity::Caller;

/// For each user. Those with no verification are forgotten first.
const MAX_SESSIONS: usize = 64;

/// The policy of one app at `path`, which has to be named if there are several.
pub(crate) fn load(path: &Path, name: Option<&str>) -> Result<App, CommandError> {
    let mut apps = Loader::open(path)
        .map_err(CommandError::InvalidPolicy)?
        .1
        .apps
        .clone();
    let names = apps
        .iter()
        .map(|app| app.name.as_str())
        .collect::<Vec<_>>()
        .join(", ");
    apps.retain(|app| name.is_none_or(|name| app.name == name));
    let only = if apps.len() == 1 {
        apps.pop().and_then(Arc::into_inner)
    } else {
        None
    };
    only.ok_or_else(|| {
        CommandError::Failed(format!(
            "say which app of {} with --app: {names}",
            path.display()
        ))
    })
}

/// Takes every route out of shadow mode, since the question is what enforcing would do.
pub(crate) fn enforce(app: &mut App, sign_ins_too: bool) {
    for route in &mut app.routes {
        route.is_shadow = false;
    }
    if sign_ins_too {
        app.sign_in.is_shadow = false;
    }
}

/// Runs events through the decision path, keeping the state that a gateway and its users' browsers
/// would keep.
pub(crate) struct Simulator<'a> {
    app: &'a Arc<App>,
    decider: Decider,
    /// By name, and whether the name is only claimed.
    users: HashMap<(Rc<str>, bool), User>,
}

#[derive(Default)]
struct User {
    /// The most recently used last.
    sessions: Vec<Session>,
}

struct Session {
    /// The event's own session, or else its device.
    key: u64,
    id: u64,
    /// The latest verification.
    verified: Option<Freshness>,
}

impl<'a> Simulator<'a> {
    pub(crate) fn new(app: &'a Arc<App>) -> Self {
        Self {
            app,
            decider: Decider::offline(),
            users: HashMap::default(),
        }
    }

    /// Takes an event as the gateway would. `report` sees the decision, of which there is none for
    /// a failed sign-in or a request that is not guarded.
    pub(crate) fn simulate<T>(
        &mut self,
        event: &Event,
        matches: &[RouteMatch<'_>],
        report: impl FnOnce(Option<&Decision<'_>>) -> T,
    ) -> T {
        if event.behaviour == UserBehaviour::WrongPassword {
            run_now(self.decider.note_failure(
                self.app,
                &event.user,
                risk::FailedAttempt::SignIn,
                event.time,
            ));
            return report(None);
        }
        let (mut session, facts) = self.take_facts(event, matches);
        let verdict = run_now(self.decider.decide(self.app, &facts, matches));
        if let Some(Verdict::Hold(decision)) = &verdict
            && decision.outcome == Outcome::StepUp
        {
            session.verified = self
                .step_up(event, &facts, matches, decision)
                .or(session.verified);
        }
        let reported = report(verdict.as_ref().map(Verdict::decision));
        self.user(event, matches).sessions.push(session);
        reported
    }

    /// How each rule of each route would come out for an event. It does not change the history.
    pub(crate) fn trace(
        &mut self,
        event: &Event,
        matches: &[RouteMatch<'_>],
    ) -> Vec<Vec<Option<bool>>> {
        let (session, facts) = self.take_facts(event, matches);
        self.user(event, matches).sessions.push(session);
        run_now(self.decider.trace(self.app, &facts, matches)).unwrap_or_default()
    }

    fn user(&mut self, event: &Event, matches: &[RouteMatch<'_>]) -> &mut User {
        self.users
            .entry((Rc::clone(&event.user), is_anonymous(matches)))
            .or_default()
    }

    /// The caller puts the session back.
    fn take_facts(&mut self, event: &Event, matches: &[RouteMatch<'_>]) -> (Session, RequestFacts) {
        let is_sign_in = matches
            .iter()
            .any(|matched| matched.route.action == SIGN_IN);
        let begins_session = is_sign_in && self.app.identity.login().is_some();
        let session = self
            .user(event, matches)
            .take_session(event, begins_session);
        let mut caller = Caller::named(&event.user, session.id);
        caller.credentials = event.credentials;
        if caller.credentials.is_empty() && !is_sign_in && !is_anonymous(matches) {
            caller.credentials.add(self.app.identity.usual_credential());
        }
        let place = Arc::clone(&event.place);
        let agent = Arc::clone(&event.agent);
        let mut facts = RequestFacts::new(
            event.time,
            caller,
            Device(event.device),
            event.address,
            place,
            agent,
        );
        facts.is_anonymous = is_anonymous(matches);
        facts.engine_verdicts = event.engine_verdicts.to_vec();
        if !is_sign_in {
            facts.verification.clone_from(&session.verified);
        }
        (session, facts)
    }

    /// Simulates the user's response to a step-up. Returns the verification that it earns, if any.
    fn step_up(
        &self,
        event: &Event,
        facts: &RequestFacts,
        matches: &[RouteMatch<'_>],
        decision: &Decision<'_>,
    ) -> Option<Freshness> {
        if event.behaviour == UserBehaviour::Fails && !facts.is_anonymous {
            run_now(self.decider.note_failure(
                self.app,
                &event.user,
                risk::FailedAttempt::StepUp,
                event.time,
            ));
        }
        if event.behaviour != UserBehaviour::Passes {
            return None;
        }
        let approval = Approval {
            by_owner: true,
            by_analyst: false,
        };
        let Recheck::Send(_) = run_now(self.decider.recheck(self.app, facts, matches, approval))?
        else {
            return None;
        };
        Some(Freshness {
            verification: facts.id_text.clone(),
            time: event.time,
            tier: decision.tier?.name.clone(),
            signals: decision.signals,
            amr: Vec::new(),
            last_revocation: Some(Default::default()),
        })
    }
}

fn is_anonymous(matches: &[RouteMatch<'_>]) -> bool {
    matches
        .iter()
        .any(|matched| matched.route.user_field.is_some())
}

/// An offline decider never waits, and fails only for a request with no route.
fn run_now<T, E>(call: impl Future<Output = Result<T, E>>) -> Option<T> {
    call.now_or_never()?.ok()
}

impl User {
    /// With `begins`, the app gives the device a new session, for which nothing is fresh yet.
    fn take_session(&mut self, event: &Event, begins: bool) -> Session {
        let key = event.session.unwrap_or(event.device);
        let index = self.sessions.iter().rposition(|session| session.key == key);
        let known = index.map(|index| self.sessions.remove(index));
        if self.sessions.len() >= MAX_SESSIONS {
            let unverified = self
                .sessions
                .iter()
                .position(|session| session.verified.is_none());
            self.sessions.remove(unverified.unwrap_or(0));
        }
        if begins && event.session.is_none() {
            return Session {
                key,
                id: key.wrapping_add(event.time.0.cast_unsigned()),
                verified: None,
            };
        }
        known.unwrap_or(Session {
            key,
            id: key,
            verified: None,
        })
    }
}
