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

use self::event::{Conduct, Event};
use crate::cli::Failure;
use crate::domain::hold;
use crate::domain::risk::profile::Profile;
use crate::domain::risk::unfamiliar::Population;
use crate::domain::risk::{self, Ask, Case, Decision, Fresh, Outcome};
use crate::policy::route::SIGN_IN;
use crate::policy::{App, Loader};
use crate::util::clock::Time;

/// For each user. Those with no verification are forgotten first.
const MAX_SESSIONS: usize = 64;

/// The policy of one app at `path`, which has to be named if there are several.
pub(crate) fn load(path: &Path, name: Option<&str>) -> Result<App, Failure> {
    let mut apps = Loader::open(path).map_err(Failure::Mistakes)?.1.apps.clone();
    let names = apps.iter().map(|app| app.name.as_str()).collect::<Vec<_>>().join(", ");
    apps.retain(|app| name.is_none_or(|name| app.name == name));
    let only = apps.pop().filter(|_| apps.is_empty()).and_then(Arc::into_inner);
    only.ok_or_else(|| Failure::Failed(format!("say which app of {} with --app: {names}", path.display())))
}

/// Takes every route out of shadow mode, since the question is what enforcing would do.
pub(crate) fn enforce(app: &mut App, sign_ins_too: bool) {
    app.routes.iter_mut().for_each(|route| route.is_shadow = false);
    app.sign_in.is_shadow &= !sign_ins_too;
}

/// What a gateway and its users' browsers would remember.
pub(crate) struct World<'a> {
    app: &'a App,
    users: HashMap<Rc<str>, User>,
    population: Population,
}

#[derive(Default)]
struct User {
    profile: Profile,
    /// The most recently used last.
    sessions: Vec<Session>,
}

#[derive(Clone, Copy)]
struct Session {
    /// The event's own session, or else its device.
    key: u64,
    id: u64,
    /// The latest verification, and when it was.
    verified: Option<(Time, Fresh)>,
}

impl<'a> World<'a> {
    pub(crate) fn new(app: &'a App) -> Self {
        Self { app, users: HashMap::default(), population: Population::default() }
    }

    /// Takes an event as the gateway would. `before` sees the case ahead of any change, and `after`
    /// the decision, of which there is none for a failed sign-in or a request that is not guarded.
    pub(crate) fn play<T>(
        &mut self,
        event: &Event,
        asks: &[Ask<'_>],
        before: impl FnOnce(&Case<'_>, &Profile),
        after: impl FnOnce(Option<&Decision<'_>>) -> T,
    ) -> T {
        let is_anonymous = asks.iter().any(|ask| ask.route.user_field.is_some());
        let is_sign_in = asks.iter().any(|ask| ask.route.action == SIGN_IN);
        let name = if is_anonymous { hold::strangers(&event.user).into() } else { Rc::clone(&event.user) };
        let user = self.users.entry(name).or_default();
        if event.conduct == Conduct::WrongPassword {
            user.profile.note_failure(self.app, risk::Failure::SignIn, event.time);
            return after(None);
        }
        let mut session = user.take_session(event, is_sign_in && self.app.identity.login().is_some());
        let presented = session.verified.filter(|_| !is_anonymous && !is_sign_in);
        let case = Case {
            app: self.app,
            asks,
            now: event.time,
            user: &event.user,
            session: session.id,
            device: event.device,
            address: event.address,
            place: &event.place,
            agent: &event.agent,
            confirmed_fraud: 0,
            fresh: presented.map(|(time, fresh)| Fresh { age: event.time.since(time), ..fresh }),
            advice: &event.advice,
            population: &self.population,
        };
        before(&case, &user.profile);
        let decision = risk::decide(&case, &mut user.profile).map(|(decision, _)| decision);
        if let Some(held) = decision.as_ref().filter(|it| it.outcome == Outcome::StepUp && !it.passes()) {
            if event.conduct == Conduct::Fails {
                user.profile.note_failure(self.app, risk::Failure::StepUp, event.time);
            } else if event.conduct == Conduct::Passes && risk::settle(&case, &mut user.profile, true, false).is_ok() {
                let earned = |tier| Fresh { tier, age: Default::default(), signals: held.signals };
                session.verified = held.tier.map(|tier| (event.time, earned(tier.score)));
            }
        }
        user.sessions.push(session);
        after(decision.as_ref())
    }
}

impl User {
    /// With `begins`, the app gives the device a new session, for which nothing is fresh yet.
    fn take_session(&mut self, event: &Event, begins: bool) -> Session {
        let key = event.session.unwrap_or(event.device);
        let place = self.sessions.iter().rposition(|session| session.key == key);
        let known = place.map(|place| self.sessions.remove(place));
        if self.sessions.len() >= MAX_SESSIONS {
            self.sessions.remove(self.sessions.iter().position(|session| session.verified.is_none()).unwrap_or(0));
        }
        match known {
            _ if begins && event.session.is_none() => {
                Session { key, id: key.wrapping_add(event.time.0.cast_unsigned()), verified: None }
            }
            known => known.unwrap_or(Session { key, id: key, verified: None }),
        }
    }
}
